//! Exact replies of the text and meta protocols, as memcached 1.6.45 gives them.

use std::net::SocketAddr;

use crate::support::{Client, MIB, Server, show};

/// A name, the bytes sent to an empty server, and the bytes it answers.
///
/// `|` stands for CR LF, `<250>` and `<251>` for keys that long, and `<bad>` for [`BAD_FORMAT`].
type Case = (&'static str, &'static str, &'static str);

const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format";

#[rustfmt::skip]
const CLASSIC: &[Case] = &[
    ("the version is a bare number", "version|", "VERSION 1.6.45|"),
    ("verbosity", "verbosity 0|verbosity 0 noreply|", "OK|"),
    ("spaces may trail or repeat", "add  tea 3  0 2  |ok|get tea   cup  |", "STORED|VALUE tea 3 2|ok|END|"),
    ("LF alone ends a line", "set tea 0 0 2\nok|get tea\ndelete tea\n", "STORED|VALUE tea 0 2|ok|END|DELETED|"),
    ("a key may hold control bytes", "set \x02t\ta\x7f 0 0 2|ok|get \x02t\ta\x7f|", "STORED|VALUE \x02t\ta\x7f 0 2|ok|END|"),
    ("the longest key", "set <250> 0 0 2|ok|get <250>|", "STORED|VALUE <250> 0 2|ok|END|"),
    ("an empty value", "set tea 0 0 0||get tea|", "STORED|VALUE tea 0 0||END|"),
    ("a value may look like a reply", "set tea 0 0 7||END||get tea|", "STORED|VALUE tea 0 7||END||END|"),
    ("flags have 32 bits", "add tea 4294967295 0 2|ok|get tea|", "STORED|VALUE tea 4294967295 2|ok|END|"),
    ("a multi-get keeps order and repeats", "set x 0 0 1|X|set y 0 0 1|Y|get y y gap x y|",
     "STORED|STORED|VALUE y 0 1|Y|VALUE y 0 1|Y|VALUE x 0 1|X|VALUE y 0 1|Y|END|"),
    ("append and prepend keep the flags", "set tea 5 0 1|b|append tea 6 0 1|c|prepend tea 7 -1 1|a|get tea|",
     "STORED|STORED|STORED|VALUE tea 5 3|abc|END|"),
    ("delete takes an obsolete time", "add tea 0 0 2|ok|delete tea 0|delete tea 0 noreply|delete tea 0|", "STORED|DELETED|NOT_FOUND|"),
    ("30 days is the longest relative expiry", "set near 0 2592000 1|n|set far 0 2592001 1|f|get near far|",
     "STORED|STORED|VALUE near 0 1|n|END|"),
    ("a write may expire at once", "set tea 0 0 2|ok|set tea 0 -5 2|no|get tea|", "STORED|STORED|END|"),
    ("a touch may expire at once", "add tea 0 0 2|ok|touch tea -5|touch tea 50|get tea|", "STORED|TOUCHED|NOT_FOUND|END|"),
    ("gat returns what it expires", "add tea 0 0 2|ok|gat -1 tea|get tea|", "STORED|VALUE tea 0 2|ok|END|END|"),
    ("incr wraps", "set sum 0 0 20|18446744073709551610|incr sum 5|incr sum 8|", "STORED|18446744073709551615|7|"),
    ("decr stops at zero", "set sum 0 0 1|4|decr sum 9|get sum|", "STORED|0|VALUE sum 0 1|0|END|"),
    ("a counter grows and keeps its flags", "set sum 8 0 2|99|incr sum 1|get sum|", "STORED|100|VALUE sum 8 3|100|END|"),
    ("digits are stored as written", "set sum 0 0 4|0042|get sum|incr sum 1|", "STORED|VALUE sum 0 4|0042|END|43|"),
    ("a padded counter still counts", "set sum 0 0 4|41  |incr sum 1|", "STORED|42|"),
    ("only numbers count", "set tea 0 0 2|ok|incr tea 1|", "STORED|CLIENT_ERROR cannot increment or decrement non-numeric value|"),
    ("flush_all takes a delay", "set tea 0 0 2|ok|flush_all 900|get tea|flush_all 0|get tea|flush_all|",
     "STORED|OK|VALUE tea 0 2|ok|END|OK|END|OK|"),
    ("noreply hides success", "add sum 0 0 1 noreply|1|incr sum 2 noreply|touch sum 0 noreply|get sum|", "VALUE sum 0 1|3|END|"),
    ("noreply hides refusals", "replace tea 0 0 2 noreply|no|cas tea 0 0 2 9 noreply|no|delete tea noreply|", ""),
    ("noreply hides errors", "set tea 0 0 2|ok|decr tea 1 noreply|incr tea x noreply|set <251> 0 0 2 noreply|no|", "STORED|"),
];

#[rustfmt::skip]
const FAULTS: &[Case] = &[
    ("an unknown command", "brew tea|Get tea|", "ERROR|ERROR|"),
    ("an empty line", "|", "<bad>|"),
    ("a missing argument", "get|set tea 0 0|incr sum|touch tea|delete|gat 5|mg|ms tea|", "<bad>|<bad>|<bad>|<bad>|<bad>|<bad>|<bad>|<bad>|"),
    ("a length that is no length", "set tea 0 0 -2|set tea 0 0 two|set tea 0 0 2147483648|", "<bad>|<bad>|<bad>|"),
    ("a malformed write swallows its data", "set tea x 0 7|version|set tea 0 x 7|version|cas tea 0 0 7 x|version|", "<bad>|<bad>|<bad>|"),
    ("a write of a long key swallows its data", "set <251> 0 0 7|version|ms <251> 7|version|", "<bad>|<bad>|"),
    ("a long key elsewhere", "delete <251>|incr <251> 1|touch <251> 1|mg <251>|md <251>|", "<bad>|<bad>|<bad>|<bad>|<bad>|"),
    ("too much data keeps the old value", "set tea 0 0 2|ok|set tea 0 0 2|overflowing|get tea|",
     "STORED|CLIENT_ERROR bad data chunk|ERROR|VALUE tea 0 2|ok|END|"),
    ("too little data eats the next line", "set tea 0 0 6|no|version|get tea|", "CLIENT_ERROR bad data chunk|ERROR|END|"),
    ("too much data for ms", "ms tea 2 q|overflowing|mg tea|", "CLIENT_ERROR bad data chunk|ERROR|EN|"),
    ("a bad flag of md", "md tea Cx|md tea Y|", "CLIENT_ERROR bad token in command line format|CLIENT_ERROR invalid flag|"),
    ("q hides no meta error", "ms tea 2 q MX|no|mg tea q v v|", "CLIENT_ERROR invalid mode for ms M token|CLIENT_ERROR duplicate flag|"),
];

#[rustfmt::skip]
const META: &[Case] = &[
    ("flags come back in order", "ms tea 2 F3|ok|mg tea t k v O7 s f|", "HD|VA 2 t-1 ktea O7 s2 f3|ok|"),
    ("a miss echoes the key and opaque", "mg tea s k v Oabc|", "EN ktea Oabc|"),
    ("q hides only the usual answer", "mg tea v q|ms tea 2 q|ok|ms tea 2 q ME|no|mg tea v q|md tea q|md tea q|", "NS|VA 2|ok|NF|"),
    ("u does not count as a hit", "ms tea 2|ok|mg tea h u|mg tea h|mg tea h|", "HD|HD h0|HD h0|HD h1|"),
    ("base64 names the same item", "ms dGVh 2 b k|ok|get tea|mg dGVh b k v|", "HD kdGVh b|VALUE tea 0 2|ok|END|VA 2 kdGVh b|ok|"),
    ("the first to miss wins", "mg tea s N600|mg tea s N600|ms tea 2|ok|mg tea s N600|", "HD s0 W|HD s0 Z|HD|HD s2|"),
    ("the first to see a short life wins", "ms tea 2 T600|ok|mg tea R60|mg tea R900|mg tea R900|", "HD|HD|HD W|HD Z|"),
    ("stale while revalidating", "ms tea 3|old|md tea I T600|mg tea v|mg tea v|ms tea 3|new|mg tea v|",
     "HD|HD|VA 3 X W|old|VA 3 Z X|old|HD|VA 3|new|"),
    ("a late write is stored as stale", "ms tea 1 E50|a|ms tea 1 I C60|b|ms tea 1 I C40|c|mg tea v|", "HD|EX|HD|VA 1 X W|c|"),
    ("E chooses the token", "ms sum 1 E70 c|1|gets sum|ma sum C70 E71 c|md sum I E72|mg sum c|mg new N600 E73 c|",
     "HD c70|VALUE sum 0 1 70|1|END|HD c71|HD|HD c72 X W|HD c73 W|"),
    ("C withholds a value already known", "ms tea 2 E50|ok|mg tea v C50|mg tea v C49|", "HD|HD|VA 2|ok|"),
    ("N lets an append create", "ms log 1 MA|a|ms log 1 MA N600 s|b|ms log 2 MP N600 s|cd|mg log v|", "NS|HD s1|HD s3|VA 3|cdb|"),
    ("x leaves an empty item", "ms tea 2 F3|ok|md tea x|mg tea v f|md tea x I|mg tea s|", "HD|HD|VA 0 f0||HD|HD s0 X W|"),
    ("ma creates, adds and subtracts", "ma sum|ma sum N0 J8 v|ma sum D4 v|ma sum MD D20 v|", "NF|VA 1|8|VA 2|12|VA 1|0|"),
    ("q hides a counter's creation", "ma sum q N0 J8|mg sum v|", "VA 1|8|"),
    ("ma sets the expiry", "ms sum 1 T900|1|ma sum T0 t|mg sum t|", "HD|HD t-1|HD t-1|"),
    ("me misses", "me tea|", "EN|"),
];

fn expand(script: &str) -> String {
    script
        .replace('|', "\r\n")
        .replace("<250>", &"k".repeat(250))
        .replace("<251>", &"k".repeat(251))
        .replace("<bad>", BAD_FORMAT)
}

/// Runs each case whole and then a byte at a time. The no-op after it shows that nothing more was
/// sent and that the connection is still open.
fn check(address: SocketAddr, cases: &[Case]) {
    let mut failures = Vec::new();
    for (name, send, expect) in cases {
        println!("{name}");
        let (send, expect) = (expand(&format!("{send}mn|")), expand(expect));
        for cuts in [Vec::new(), (1..send.len()).collect()] {
            let mut client = Client::connect(address);
            assert_eq!(client.ask("flush_all"), "OK");
            let reply = client.send_in_pieces(send.as_bytes(), &cuts, |client| {
                let lines = std::iter::repeat_with(|| client.raw_line());
                lines.take_while(|line| line != b"MN\r\n").collect::<Vec<_>>().concat()
            });
            if reply != expect.as_bytes() {
                let (expect, reply) = (show(expect.as_bytes()), show(&reply));
                failures
                    .push(format!("{name}, {} cuts\n  want {expect}\n  got  {reply}", cuts.len()));
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn classic_commands() {
    check(Server::start("").address(), CLASSIC);
}

#[test]
fn faults_get_their_error_and_keep_the_connection() {
    check(Server::start("").address(), FAULTS);
}

#[test]
fn meta_commands() {
    check(Server::start("").address(), META);
}

#[test]
fn a_get_of_a_long_key_keeps_the_connection() {
    let server = Server::start("");
    let mut client = server.client();
    assert_eq!(client.ask(&expand("get <251>")), BAD_FORMAT);
    // memcached 1.6.45 follows the error with an empty line, which no client expects.
    let next = client.ask("mn");
    assert_eq!(if next.is_empty() { client.line() } else { next }, "MN");
}

#[test]
fn a_set_that_is_too_large_removes_the_old_value_and_swallows_its_data() {
    let server = Server::start("");
    let mut client = server.client();
    client.set("page", "old");
    client.set("bystander", "safe");
    let commands = "flush_all\r\n".repeat(MIB / 4);
    let refusal = "SERVER_ERROR object too large for cache";
    assert_eq!(client.store("add page 0 0", &commands), refusal);
    assert_eq!(client.get("page").unwrap(), b"old");
    assert_eq!(client.store("set page 0 0", &commands), refusal);
    assert_eq!(client.get("page"), None);
    assert_eq!(client.get("bystander").unwrap(), b"safe");
}

#[test]
fn a_shrunken_counter_is_not_padded() {
    let server = Server::start("");
    let mut client = server.client();
    client.set("sum", "1000");
    assert_eq!(client.ask("decr sum 993"), "7");
    assert_eq!(client.get("sum").unwrap(), b"7");
}

#[test]
fn cas_tokens_are_small_and_never_repeat_for_a_key() {
    let server = Server::start("");
    let mut client = server.client();
    let mut last = 0;
    for between in ["mn", "incr sum 1", "delete sum", "flush_all", "touch sum -1", "mn"] {
        client.set("sum", "1");
        let token = client.retrieve("gets sum")[0].cas.unwrap();
        assert!(last < token && token < 1 << 31, "{token} after {last}");
        last = token;
        client.ask(between);
    }
}

#[test]
fn me_describes_an_item() {
    let server = Server::start("");
    let mut client = server.client();
    assert_eq!(client.store("set tea 0 0", "ok"), "STORED");
    let token = client.retrieve("gets tea")[0].cas.unwrap();
    let line = client.ask("me tea");
    assert!(line.starts_with("ME tea exp=-1 la="), "{line}");
    assert!(line.contains(&format!(" cas={token} fetch=yes cls=1 size=")), "{line}");
}

#[test]
fn quit_answers_what_came_before_it_and_closes() {
    let server = Server::start("");
    let mut client = server.client();
    client.send("mn\r\nquit\r\nset late 0 0 1\r\nx\r\n");
    assert_eq!(client.until_closed(), b"MN\r\n");
    assert_eq!(server.client().get("late"), None);
}
