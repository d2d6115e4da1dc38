//! A cluster of one for the fuzzer to be a peer of.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use crate::base::{BootInstant, Clock, Count, Delete, Expiry, Get, Marks, Meta, Op, Put};
use crate::cluster::map::{Map, Move, Profile};
use crate::cluster::{Cluster, Features, Message, Options};
use crate::cooperation::node::Question;
use crate::cooperation::{Cooperation, News};
use crate::copies;
use crate::peer::{Borrow, Change, Envelope, Kind, Network, Sender, Stream, codec};
use crate::protocol::Output;
use crate::store::{Store, partition_of};

const PARTITIONS: usize = 2;

struct Unplugged;

#[async_trait]
impl Network for Unplugged {
    async fn connect(&self, _: &str) -> io::Result<Box<dyn Stream>> {
        Err(io::ErrorKind::ConnectionRefused.into())
    }
}

fn profile(process: u64) -> Profile {
    Profile {
        process,
        name: process.to_string(),
        address: format!("node:{process}"),
        client_address: None,
        memory_bytes: 1,
        network_bytes_per_second: 1,
        lends: true,
        prefixes: vec!["b".to_owned()],
        ..Profile::default()
    }
}

/// The fuzzer is member 2, which owns partition 0.
fn first_map() -> Map {
    let mut map = Map::found(1, profile(1), PARTITIONS, true);
    map.join(profile(2), None).expect("there is room");
    map.owners[0] = 2;
    map
}

/// Answers the frames of a peer that has proved the secret.
pub(crate) async fn serve(store: Arc<Store>, clock: Clock, stream: impl Stream) -> io::Result<()> {
    let (profile, mut features) = (profile(1), Features::default());
    copies::install(&mut features, &store, clock, profile.lends, None);
    let cooperation = Cooperation::install(&mut features, &store, clock, &profile, Duration::MAX);
    let options = Options::plain(profile, PARTITIONS, Arc::new(Unplugged));
    let cluster = Cluster::new(options, store, clock, Arc::new(features));
    cluster.membership.learn_or_switch(first_map(), |_| true);
    cooperation.on(&cluster).start_serving().await;
    cluster.serve_frames(stream, &|_| Err("it takes no questions".to_owned())).await
}

fn frame(kind: Kind, write: impl FnOnce(&mut Output)) -> Vec<u8> {
    let mut out = Output::default();
    let start = out.begin_frame();
    out.put(&[kind as u8]);
    write(&mut out);
    out.end_frame(start);
    out.into_bytes().into()
}

fn message(json: serde_json::Value) -> Vec<u8> {
    frame(Kind::Message, |out| out.put(json.to_string().as_bytes()))
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    use serde_json::json;
    let operations = frame(Kind::Operations, |out| {
        codec::put(&Sender { cluster: 1, epoch: 1 }, out);
        let put = Op::Put(Put { value: b"12"[..].into(), ..Put::default() });
        let (count, delete) = (Op::Count(Count::default()), Op::Delete(Delete::default()));
        for op in [put, Op::Get(Get::default()), count, delete] {
            codec::put_borrow(Borrow { lease_to: Some(1), stamp: None }, out);
            codec::put_operation(b"k", &op, out);
        }
    });
    let mut map = first_map();
    map.epoch = 2;
    map.start_plan(String::new(), vec![Move::new(0, 2, 1, 0)]);
    let begin = json!({"map": map, "from": 2, "to": 1, "partitions": [0], "recent_flushes": []});
    let meta = Meta { flags: 0, cas: 1, expiry: Expiry::NEVER, accessed: 0, marks: Marks::NONE };
    let items = frame(Kind::Items, |out| {
        codec::put(&0u32, out);
        let mut keys = (b'c'..=b'z').map(|it| [it]).filter(|it| partition_of(it, PARTITIONS) == 0);
        let put = Change::Put { meta, popularity: Some(1), value_bytes: 0 };
        for (change, key) in [put, Change::Forget].iter().zip(&mut keys) {
            codec::put_key(&key, out);
            codec::put(change, out);
        }
    });
    let hand_over = json!({"HandOver": {"last_cas": 5, "bytes_per_second": [1.5]}});
    let heartbeat = json!({"Heartbeat":
        {"cluster": 1, "epoch": 2, "from": 2, "to": 1, "serving": true, "leased": true, "map": map}});
    let others = [
        json!(Message::Map),
        json!(Message::Report),
        json!(Message::Hello),
        json!(Message::MemberMap),
        json!(Message::Fence(1, 1)),
        json!(Message::FailedWrites { seconds: 1 }),
        json!(Message::Commit(Box::new(map.clone()))),
        json!({"Notice": {"cluster": 1, "epoch": 1, "event": {"Flush": {"id": 1, "delay": 0, "quiet": true}}}}),
        json!({"Notice": {"cluster": 1, "epoch": 1, "event": {"DeleteBlock": [98]}}}),
        json!({"Settle": {"cluster": 1, "to": 1, "partition": 0, "term": 1}}),
        heartbeat,
    ];
    let copy = [message(json!({"Begin": begin})), items, message(hand_over)].concat();
    let questions = [
        Question::Host { as_of: 0 },
        Question::Gossip { news: News::default(), clock: 1 },
        Question::Fetch { take_mark: true },
        Question::Mark,
        Question::Contest,
    ];
    let blocks = questions.map(|question| {
        frame(Kind::Blocks, |out| {
            codec::put(&(1u64, 1u32, question), out);
            codec::put_key(b"b", out);
            codec::put(&(0u32, meta), out);
        })
    });
    let recalls = frame(Kind::Recalls, |out| codec::put(&1u64, out));
    let lent = [&recalls[..], &operations, &recalls, &recalls].concat();
    let enveloped = [0, u64::MAX].map(|deadline| {
        let envelope = Envelope { deadline: Some(BootInstant(deadline)), value_bytes: Some(1) };
        frame(Kind::Envelope, |out| {
            codec::put(&envelope, out);
            out.put(&operations[4..]);
        })
    });
    let each =
        others.into_iter().map(message).chain([copy, blocks.concat(), lent, enveloped.concat()]);
    each.map(|frames| [&operations[..], &frames, &operations].concat()).collect()
}
