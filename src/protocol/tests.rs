use bytes::Buf;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;
use crate::base::Value;
use crate::memory::Budget;

const LIMIT: ItemLimit = ItemLimit { bytes: 1024, cas: true };

/// Every request decoded when the stream arrives `step` bytes at a time.
fn decode_all(stream: &[u8], step: usize, short_path: bool) -> Vec<String> {
    let mut decoder = Decoder::new(Protocol::Auto);
    let (mut requests, mut buffer) = (Vec::new(), Vec::new());
    for piece in stream.chunks(step) {
        buffer.extend_from_slice(piece);
        let mut input = &buffer[..];
        loop {
            if short_path && let Some(Read { key, style }) = decoder.plain_read(&mut input) {
                let op = Op::Get(Default::default());
                requests.push(format!("{:?}", Request::item(key, op, Style::TextValue(style))));
                continue;
            }
            match decoder.decode(&mut input, &Received::Nothing, LIMIT) {
                Ok(request) => requests.push(format!("{request:?}")),
                Err(Stop::Close) => return requests,
                Err(_) => break,
            }
        }
        buffer = input.to_vec();
    }
    requests
}

fn text_streams() -> impl Strategy<Value = Vec<u8>> {
    let verbs = ["get ", "gets ", "gats ", "set k 0 0 ", "cas ", "ms k ", "mg ", "ma ", "md "];
    let rare_verbs = ["me ", "incr ", "touch ", "stats ", "lru_crawler "];
    let arguments = ["k ", "1", "0 ", "-1 ", "2000", "noreply"];
    let separators = [" ", "\r\n", "\r\n", "\n", "\r"];
    let flags = ["T", "N5 ", "b ", "v ", "M", "O", "\u{e9}"];
    let words = [&verbs[..], &rare_verbs, &arguments, &separators, &flags].concat();
    prop::collection::vec(prop::sample::select(words), 0..60)
        .prop_map(|words| words.concat().into_bytes())
}

fn binary_streams() -> impl Strategy<Value = Vec<u8>> {
    let extras = prop::sample::select(vec![0u8, 0, 4, 8, 20]);
    let packet = (0u8..0x26, extras, 0u8..3, 0u8..2, any::<u8>()).prop_map(
        |(opcode, extras, key, value, fill)| {
            let body = extras + key + value;
            let mut packet = vec![0x80, opcode, 0, key, extras, 0, 0, 0, 0, 0, 0, body];
            packet.resize(24 + usize::from(body), fill);
            packet
        },
    );
    prop::collection::vec(packet, 0..10).prop_map(|packets| packets.concat())
}

proptest! {
    #![proptest_config(Config { cases: 3000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn requests_do_not_depend_on_the_path_or_on_how_the_stream_is_split(
        stream in prop_oneof![text_streams(), binary_streams()],
        step in 1usize..9,
    ) {
        prop_assert_eq!(decode_all(&stream, step, true), decode_all(&stream, usize::MAX, false));
    }
}

#[test]
fn output_keeps_its_order_however_much_each_write_takes() {
    let mut random = fastrand::Rng::with_seed(5);
    let budget = Budget::new(usize::MAX / 2);
    let mut out = Output::default();
    for _ in 0..50 {
        let mut expected = Vec::new();
        for _ in 0..random.usize(1..5) {
            let mut bytes = vec![0; [3, PAGE_BYTES, 3 * PAGE_BYTES + 5][random.usize(..3)]];
            random.fill(&mut bytes);
            let mut blob = Blob::new(&budget);
            let tail = blob.absorb(&bytes);
            let (len, blob) = (bytes.len(), (blob.len() > 0).then(|| Arc::new(blob)));
            out.put_value(&Value { len, blob: blob.as_ref(), tail, ..Value::default() });
            expected.extend_from_slice(&bytes);
        }
        let mut sent = Vec::new();
        while out.has_remaining() {
            let mut slices = [std::io::IoSlice::new(b""); 3];
            let filled = out.chunks_vectored(&mut slices);
            let offered = slices[..filled].iter().flat_map(|slice| slice.iter().copied());
            let taken: Vec<u8> = offered.take(random.usize(1..20_000)).collect();
            assert_eq!(out.chunk()[0], taken[0]);
            out.advance(taken.len());
            sent.extend(taken);
        }
        assert_eq!(sent, expected);
        assert_eq!(budget.used(), 0);
    }
}
