//! Strangers and broken peers on the cluster port.

use hmac::{Hmac, Mac};
use sha2::Sha256;

use super::harness::{BALLAST_ITEMS, Cluster, MapStore, SECRET};
use crate::support::{Client, Server, noise, seeds};

const GREETING: &[u8; 32] = b"tidepeer\x01\x00twenty-two nonce bytes";
const MESSAGE: u8 = 1;
const OPERATIONS: u8 = 2;
const ITEMS: u8 = 3;

/// Does the caller's half of the handshake.
fn call(node: &Server, secret: &str) -> Client {
    let mut link = Client::connect(node.listener("cluster"));
    link.send(GREETING);
    let proof = Hmac::<Sha256>::new_from_slice(secret.as_bytes()).unwrap();
    let proof = proof.chain_update("caller").chain_update(GREETING).chain_update(link.bytes(32));
    link.send(proof.finalize().into_bytes());
    link
}

fn trusted_link(node: &Server) -> Client {
    let mut link = call(node, SECRET);
    link.bytes(32);
    link
}

fn frame(kind: u8, body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32 + 1).to_le_bytes()[..], &[kind], body].concat()
}

#[track_caller]
fn assert_answers(link: &mut Client) {
    link.send(frame(MESSAGE, b"\"Map\""));
    let length = u32::from_le_bytes(link.bytes(4).try_into().unwrap());
    assert!(link.bytes(length as usize).starts_with(b"{\"Ok\":{"));
}

#[test]
fn a_wrong_secret_cannot_join_or_read() {
    let cluster = Cluster::start(MapStore::Embedded, &["a"], "");
    cluster.client("a").set("key", "private");
    assert_eq!(call(cluster.node("a"), "a-guess-at-the-secret").until_closed(), b"");

    let flags = format!("{} --cluster-secret a-guess-at-the-secret", cluster.way_in());
    let stranger = cluster.spawn("stranger", 0, &flags);
    // Each of these waits for a map, while the node tries again and again to join.
    assert_eq!(stranger.client().get("key"), None);
    assert!(stranger.client().store("set key 0 0", "forged").starts_with("SERVER_ERROR "));
    assert_eq!(cluster.status("a").nodes.len(), 1);
    assert_eq!(cluster.client("a").get("key").unwrap(), b"private");
}

#[test]
fn garbage_and_malformed_frames_close_only_their_own_link() {
    let cluster = Cluster::with_entry("");
    cluster.store_ballast("entry");
    let (node, epoch) = (cluster.node("a"), cluster.status("a").epoch);
    let mut bystander = trusted_link(node);

    for garbage in [b"get some key\r\n".to_vec(), vec![0; 64], noise(1, 4096)] {
        let mut link = Client::connect(node.listener("cluster"));
        link.send(garbage);
        assert_eq!(link.until_closed(), b"");
    }
    for malformed in [
        0u32.to_le_bytes().to_vec(),
        u32::MAX.to_le_bytes().to_vec(),
        frame(99, b"an unknown kind"),
        frame(MESSAGE, b""),
        frame(MESSAGE, b"{\"Heartbeat\":"),
        frame(OPERATIONS, b""),
        frame(OPERATIONS, b"\x01\x01\xf0a key that ends early"),
        frame(OPERATIONS, b"\x01\x01\x03key\x7f"),
        frame(ITEMS, b"\x01outside a copy"),
    ] {
        let mut link = trusted_link(node);
        assert_answers(&mut link);
        link.send(&malformed);
        assert_eq!(link.until_closed(), b"", "{}", malformed.escape_ascii());
    }
    // A random frame may happen to be sound, so all that is asked is that the node survives it.
    for seed in seeds().flat_map(|seed| seed * 30..(seed + 1) * 30) {
        let mut link = trusted_link(node);
        let kind = [MESSAGE, OPERATIONS, ITEMS][seed as usize % 3];
        let frames = [frame(kind, &noise(seed, seed as usize % 300)), frame(99, b"")].concat();
        link.send(frames);
        link.until_closed();
    }

    assert_answers(&mut bystander);
    assert_eq!((cluster.ballast("entry"), cluster.status("a").epoch), (BALLAST_ITEMS, epoch));
}
