//! Odd numbers, and what a failed write leaves behind. The expected replies are memcached 1.6.45's.

use crate::support::Server;
use crate::support::packet::{Packet, status};

const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format";

#[test]
fn the_flags_and_lifetime_of_a_write_are_read_as_c_reads_them() {
    let server = Server::start("");
    let mut client = server.client();
    for (numbers, reply, afterwards) in [
        ("0 9999999999", "STORED", "EN"),
        ("0 4294967296", "STORED", "HD f0 s3 t-1"),
        ("0 8589934591", "STORED", "EN"),
        ("0 9223372036854775807", "STORED", "EN"),
        ("0 -4294967296", "STORED", "HD f0 s3 t-1"),
        ("0 -9223372036854775808", "STORED", "HD f0 s3 t-1"),
        ("+7 +0", "STORED", "HD f7 s3 t-1"),
        ("-0 -0", "STORED", "HD f0 s3 t-1"),
        ("\t7\tx 0\t", "STORED", "HD f7 s3 t-1"),
        ("4294967303 0000000000000000000000000", "STORED", "HD f7 s3 t-1"),
        ("0 9223372036854775808", BAD_FORMAT, "HD f0 s1 t-1"),
        ("-1 0", BAD_FORMAT, "HD f0 s1 t-1"),
        ("0 1.5", BAD_FORMAT, "HD f0 s1 t-1"),
        ("0 -", BAD_FORMAT, "HD f0 s1 t-1"),
    ] {
        for verb in ["set", "replace"] {
            client.set("k", "x");
            assert_eq!(client.store(&format!("{verb} k {numbers}"), "new"), reply, "{numbers}");
            assert_eq!(client.ask("mg k f s t"), afterwards, "{numbers}");
        }
    }
    assert_eq!(client.store(&format!("set k 0 {}", (1u64 << 32) + 9000), "x"), "STORED");
    let left: u32 = client.ask("mg k t").strip_prefix("HD t").unwrap().parse().unwrap();
    assert!((8000..=9000).contains(&left), "{left}");
}

#[test]
fn other_numbers_are_read_strictly() {
    let server = Server::start("");
    let mut client = server.client();
    client.set("k", "5");
    for (command, reply) in [
        ("touch k 9999999999", "CLIENT_ERROR invalid exptime argument"),
        ("ms k 1 T9999999999\r\nx", "CLIENT_ERROR bad token in command line format"),
        ("incr k +1", "CLIENT_ERROR invalid numeric delta argument"),
        ("touch k -", "TOUCHED"),
        ("incr k 01", "6"),
        ("set k 0 0 -0\r\n", "STORED"),
    ] {
        assert_eq!(client.ask(command), reply, "{command}");
    }
}

#[test]
fn a_stored_counter_is_read_as_c_reads_it() {
    let server = Server::start("");
    let mut client = server.client();
    let refusal = "CLIENT_ERROR cannot increment or decrement non-numeric value";
    for (value, reply) in [("-0", "1"), ("\x0b+4\x0bx", "5"), ("-1", refusal), ("4x", refusal)] {
        client.set("k", value);
        assert_eq!(client.ask("incr k 1"), reply, "{value}");
    }
}

#[test]
fn a_write_that_fails_removes_the_old_value_where_memcached_does() {
    let server = Server::start("-M -m 8 -I 1m");
    let (mut client, mut binary) = (server.client(), server.client());
    // Each is tried with a value that is too large, and with one that finds no memory.
    let writes = [
        ("set K 0 0 LEN", false),
        ("replace K 0 0 LEN", true),
        ("append K 0 0 LEN", true),
        ("cas K 0 0 LEN CAS", true),
        ("ms K LEN", false),
        ("ms K LEN MR", false),
        ("ms K LEN MA", false),
        ("ms K LEN MP", false),
        ("ms K LEN CCAS", false),
        ("binary", false),
    ];
    client.set_many("k", 0..2 * writes.len(), 0, 1);
    let mut fillers = (0..).map(|n| format!("set filler{n} 0 0"));
    for (number, (write, stays)) in writes.iter().flat_map(|it| [it, it]).enumerate() {
        while client.store(&fillers.next().unwrap(), [0; 4000]) == "STORED" {}
        let (key, value) = (format!("k{number}"), "v".repeat([2 << 20, 15_000][number % 2]));
        let cas = client.retrieve(&format!("gets {key}"))[0].cas.unwrap();
        if *write == "binary" {
            let packet = Packet { cas, ..Packet::set(&key, value) };
            assert_ne!(binary.call(&packet).status, status::OK);
        } else {
            let line = write.replace('K', &key).replace("LEN", &value.len().to_string());
            let line = line.replace("CAS", &cas.to_string());
            assert!(
                client.ask(&format!("{line}\r\n{value}")).starts_with("SERVER_ERROR"),
                "{line}"
            );
        }
        assert_eq!(client.get(&key).is_some(), *stays, "{write}, case {number}");
    }
}
