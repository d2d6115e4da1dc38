//! Odd numbers, and what a failed write leaves behind. The expected replies are memcached 1.6.45's.

use crate::support::Server;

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
