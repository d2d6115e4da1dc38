//! Items that end with time.

use std::time::{Duration, Instant};

use crate::support::{Server, eventually, unix_time};

#[test]
fn expired_items_give_their_memory_back_unread() {
    let server = Server::start("");
    let mut client = server.client();
    client.set_many("lasting", 0..100, 0, 100);
    let bytes = client.stat("bytes");
    client.set_many("brief", 0..5000, 2, 100);
    client.set_many("large", 0..5, 2, 600_000);
    eventually("only the lasting items are counted", || {
        let stats = client.stats("");
        (stats.number("curr_items"), stats.number("bytes")) == (100, bytes)
    });
    client.stats("").expect("total_items=5105 cmd_get=0 evictions=0");
    assert_eq!(client.get_many("lasting", 0..100).len(), 100);
}

/// Waits for `key` to go. A clock of whole seconds may take it up to two early.
#[track_caller]
fn expect_gone_after(server: &Server, key: &str, start: Instant, seconds: u64) {
    let mut client = server.client();
    eventually("the item goes", || client.get(key).is_none());
    assert!(start.elapsed() >= Duration::from_secs(seconds - 2), "{key} went early");
}

#[test]
fn an_item_lives_until_its_time() {
    let server = Server::start("");
    let mut client = server.client();
    let start = Instant::now();
    client.set("lasting", "x");
    client.set("shortened", "x");
    assert_eq!(client.ask("touch shortened 4"), "TOUCHED");
    assert_eq!(client.store("set relative 0 4", "x"), "STORED");
    assert_eq!(client.store(&format!("set dated 0 {}", unix_time() + 5), "x"), "STORED");
    assert_eq!(client.ask("set extended 0 4 1 noreply\r\nx\r\ntouch extended 900"), "TOUCHED");
    std::thread::scope(|scope| {
        for key in ["shortened", "relative", "dated"] {
            let server = &server;
            scope.spawn(move || expect_gone_after(server, key, start, 4));
        }
    });
    assert_eq!(client.retrieve("get lasting extended").len(), 2);
}

#[test]
fn a_delayed_flush_takes_what_was_written_before_it_fell_due() {
    let server = Server::start("");
    let mut client = server.client();
    let start = Instant::now();
    client.set("before", "x");
    assert_eq!(client.ask("flush_all 4\r\nset meanwhile 0 0 1 noreply\r\nx"), "OK");
    expect_gone_after(&server, "before", start, 4);
    assert_eq!(client.get("meanwhile"), None);
    // memcached goes on flushing for the rest of that second.
    eventually("a new item stays", || {
        client.set("after", "x");
        client.get("after").is_some()
    });
    eventually("flushed items are no longer counted", || client.stat("curr_items") == 1);
}
