//! `tidecache sim`, on files and against servers.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::time::Duration;

use serde_json::Value;

use crate::support::Server;
use crate::support::server::{Memcached, command, output_of};

/// Reads, writes and deletes of a few hot keys, which all fit in any server.
const BUSY: &str = "--workload twitter14 --keys 2000 --requests 20000";

pub fn sim(flags: &str) -> Command {
    let mut command = command();
    command.arg("sim").args(flags.split_whitespace());
    command
}

pub fn rows(flags: &str) -> Vec<Value> {
    serde_json::from_str(&output_of(sim(flags).arg("--json"))).unwrap()
}

#[track_caller]
pub fn fails(flags: &str, cause: &str) {
    let output = sim(flags).output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && output.stdout.is_empty(), "{flags}");
    assert!(message.starts_with("error: ") && message.contains(cause), "{flags}: {message}");
}

pub fn file(directory: &tempfile::TempDir, name: &str, text: &str) -> String {
    let path = directory.path().join(name);
    std::fs::write(&path, text).unwrap();
    path.display().to_string()
}

#[test]
fn json_has_exactly_the_policies_and_capacities_asked_for() {
    let directory = tempfile::tempdir().unwrap();
    let trace = file(&directory, "t.txt", "a\na\nb\na\n");
    let rows = rows(&format!("{trace} --policy our,lru --capacity-items 1,2"));
    let fields = ["policy", "capacity_items", "miss_ratio", "belady_miss_ratio"];
    let shown = rows.iter().map(|row| fields.map(|field| row[field].to_string()).join(" "));
    let expected = ["our 1 0.75 0.75", "lru 1 0.75 0.75", "our 2 0.5 0.5", "lru 2 0.5 0.5"];
    assert_eq!(shown.map(|row| row.replace('"', "")).collect::<Vec<_>>(), expected);

    let mut piped = sim("- --policy belady --capacity-items 2");
    let output = piped.stdin(std::fs::File::open(trace).unwrap()).output().unwrap();
    assert!(output.stdout.ends_with(b" 0.5000\n"), "{output:?}");
    let note = "note: standard input: read as keys: each line is one key \
                (reads 4, writes 0, deletes 0)\n";
    assert_eq!(String::from_utf8_lossy(&output.stderr), note);
}

#[test]
fn standard_error_tells_how_a_trace_was_read_in_every_kind_of_run() {
    let directory = tempfile::tempdir().unwrap();
    let text = "ts,id,item_key,op,ttl\n1700000000000,1,a,set,60\n1700000001000,2,a,get,0\n";
    let trace = file(&directory, "t.txt", text);
    let note = format!(
        "note: {trace}: read as csv, comma-separated: key `item_key`, operation `op`, time `ts` in \
         milliseconds, TTL `ttl` in seconds (reads 1, writes 1, deletes 0)\n"
    );
    for flags in ["", "--coded --scheme lru", "--copies", "--cooperative --warm-up-requests 0"] {
        let output = sim(&format!("{trace} --json {flags}")).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stderr), note, "{flags}");
        serde_json::from_slice::<Vec<Value>>(&output.stdout).unwrap();
    }
    assert_eq!(rows(&format!("{trace} --policy lru"))[0]["misses"], 0);

    let output = sim(&file(&directory, "unique.txt", "1\n2\n3\n")).output().unwrap();
    let told = String::from_utf8_lossy(&output.stderr);
    assert!(told.contains("\nwarning: ") && told.contains("repeat a key"), "{told}");
}

#[test]
fn samplex_is_not_credited_with_what_our_did() {
    let flags = "--workload zipf --keys 100 --requests 500 --capacity-items 9";
    assert!(rows(flags).iter().all(|row| row["policy"] != "samplex"));
    let flags = format!("{flags} --policy our,samplex");
    let named = rows(&flags);
    assert!(named[0]["ran_as"].is_null() && named[1]["ran_as"] == "our", "{named:?}");
    assert!(output_of(&mut sim(&flags)).contains(" samplex=our "));
}

#[test]
fn the_default_policy_is_drawn_last_and_any_file_name_fits_the_title() {
    let directory = tempfile::tempdir().unwrap();
    let (trace, chart) = (file(&directory, "<a\x1b&.txt", "a\na\n"), file(&directory, "c.svg", ""));
    output_of(&mut sim(&format!("{trace} --policy lru,our --capacity-items 1,2 --chart {chart}")));
    let svg = std::fs::read_to_string(chart).unwrap();
    assert!(svg.contains("&lt;a\u{fffd}&amp;.txt"), "{svg}");
    let colour = |line: &str| line.split_once("fill=\"").unwrap().1[..7].to_owned();
    let last_line = |text: &str, tag| colour(text.lines().rfind(|it| it.starts_with(tag)).unwrap());
    let up_to_our = svg.split_once("\nour\n").unwrap().0;
    assert_eq!(last_line(&svg, "<circle"), last_line(up_to_our, "<rect"));
}

#[test]
fn memcacheds_watch_log_gives_the_requests_that_were_made() {
    let memcached = Memcached::start("");
    let connect = || {
        let stream = TcpStream::connect(memcached.address).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        (BufReader::new(stream.try_clone().unwrap()).lines().map(Result::unwrap), stream)
    };
    let ((mut entries, mut watcher), (_replies, mut client)) = (connect(), connect());
    watcher.write_all(b"watch fetchers mutations\r\n").unwrap();
    assert_eq!(entries.next().unwrap(), "OK");
    let requests = "get a\r\nset a 0 0 1\r\nv\r\nget a\r\nset b 0 0 1\r\nv\r\nget b\r\nget end\r\n";
    client.write_all(requests.as_bytes()).unwrap();
    let log: String =
        entries.take_while(|it| !it.contains("key=end")).map(|it| it + "\n").collect();

    let directory = tempfile::tempdir().unwrap();
    let row = &rows(&format!("{} --capacity-items 9", file(&directory, "watch.log", &log)))[0];
    assert!(row["requests"] == 3 && row["misses"] == 1, "{row}: {log}");
}

#[test]
fn the_default_is_a_table_and_curves_of_every_policy() {
    let directory = tempfile::tempdir().unwrap();
    let chart = file(&directory, "curves.svg", "");
    let table = output_of(&mut sim(&format!("{BUSY} --chart {chart}")));
    let svg = std::fs::read_to_string(chart).unwrap();
    for name in ["our", "lru", "s3fifo", "belady"] {
        assert!(table.contains(name) && svg.contains(name), "{name}: {table}");
    }
    assert_eq!(table.lines().count(), 8);
}

#[test]
fn the_bound_gives_way_to_its_memory_limit() {
    let rows = rows(&format!("{BUSY} --capacity-items 9 --belady-memory 1k"));
    assert!(rows.iter().all(|row| row["policy"] != "belady" && row["belady_miss_ratio"].is_null()));
    fails(&format!("{BUSY} --policy belady --belady-memory 1k"), "raise --belady-memory");
}

#[test]
fn mistakes_are_explained() {
    let directory = tempfile::tempdir().unwrap();
    let keys = file(&directory, "t.txt", "a\n");
    fails(&file(&directory, "t.csv", "key,size\na,1\nb,x\n"), "t.csv: line 3: `x`");
    fails(&format!("{keys}.gone"), "t.txt.gone: No such file");
    fails(&format!("{keys} --capacity-bytes 1m"), "no sizes");
    fails(&format!("{keys} --capacity-items 0"), "at least 1");
    fails(&format!("{keys} --policy fifo"), "s3fifo");
    fails(&format!("{keys} --flush"), "--server");
    fails("-", "--capacity-items");
    fails("--workload zipf --exponent nan", "from 0 to 10");
    fails("--workload zipf --update-ratio 1 --requests 9", "no reads");
}

fn replays_like_the_simulator(address: &str) {
    let simulated = &rows(&format!("{BUSY} --policy lru --capacity-items 2000"))[0];
    for flags in ["--window 1", "--flush", "--seed 0 --flush --window 4096"] {
        let replayed = &rows(&format!("{BUSY} --server {address} {flags}"))[0];
        for field in ["requests", "misses", "miss_ratio"] {
            assert_eq!(replayed[field], simulated[field], "{flags}: {field}");
        }
    }
    fails(&format!("{BUSY} --server {address}"), "--flush");

    let large = "--workload zipf --keys 30 --requests 200 --value-bytes 200k..4m --flush";
    let replayed = &rows(&format!("{large} --update-ratio 0.3 --server {address}"))[0];
    assert!(replayed["refused_writes"].as_u64() > Some(0), "{replayed}");
    assert!(replayed["miss_ratio"].as_f64() < Some(1.0), "{replayed}");
}

#[test]
fn tidecache_replays_like_the_simulator() {
    replays_like_the_simulator(&Server::start("").address().to_string());
}

#[test]
fn memcached_replays_like_the_simulator() {
    replays_like_the_simulator(&Memcached::start("").address.to_string());
}

/// Replays two reads of one key against a server that `serve` plays.
fn fails_against(serve: fn(TcpStream), timeout_seconds: u32, cause: &str) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || serve(listener.accept().unwrap().0));
    let flags = "--workload zipf --keys 1 --requests 2 --value-bytes 3";
    fails(&format!("{flags} --timeout {timeout_seconds} --server {address}"), cause);
}

#[test]
fn a_silent_server_is_given_up_on() {
    fails_against(|stream| _ = std::io::copy(&mut &stream, &mut std::io::sink()), 1, "no reply");
}

#[test]
fn a_wrong_value_is_caught() {
    let serve = |stream: TcpStream| {
        let mut first = String::new();
        BufReader::new(&stream).read_line(&mut first).unwrap();
        let key = first.trim().strip_prefix("get ").unwrap();
        write!(&stream, "END\r\nSTORED\r\nVALUE {key} 0 3\r\nbad\r\nEND\r\n").unwrap();
        _ = std::io::copy(&mut &stream, &mut std::io::sink());
    };
    fails_against(serve, 120, "other than the last one written");
}

#[test]
fn copies_and_cooperation_are_compared_with_their_rivals() {
    let rows = |arguments: &str| -> Vec<serde_json::Value> {
        let mut sim = crate::support::server::command();
        sim.args(["sim", "--json", "--requests", "60000"]).args(arguments.split(' '));
        serde_json::from_str(&crate::support::server::output_of(&mut sim)).unwrap()
    };
    let copies = rows("--copies --capacity-items 50 --peers 3");
    assert!(copies[2]["policy"] == "our" && copies[3]["policy"] == "lfu");
    assert!(copies[2]["cost_per_read"].as_f64() < copies[3]["cost_per_read"].as_f64());
    for busy in [8, 2] {
        let flags = "--cooperative --peers 8 --keys 4000 --capacity-items 200 --gossip-every 100";
        let rows = rows(&format!("{flags} --busy-peers {busy}"));
        let [ideal, space, _, alone] =
            [0, 1, 2, 3].map(|it| rows[it]["hit_ratio"].as_f64().unwrap());
        assert!(space > 0.95 * ideal && space > 4.0 * alone, "{rows:?}");
    }
}
