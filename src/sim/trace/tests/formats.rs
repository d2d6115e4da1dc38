//! Which format and which columns are chosen.

use super::*;

fn keys(requests: &[Request]) -> Vec<u64> {
    requests.iter().map(|request| request.key).collect()
}

fn hashes<const N: usize>(keys: [&str; N]) -> [u64; N] {
    keys.map(|key| xxh3_64(key.as_bytes()))
}

#[test]
fn every_kvcache_layout_is_read_with_or_without_its_header() {
    let names = "op_time key key_size op op_count size cache_hits ttl usecase sub_usecase";
    let rows = [
        "564000001 9f3a 40 GET_LEASE 2 0 0 0 11 12",
        "564000002 9f3a 40 SET_LEASE 1 90 0 60 11 12",
        "564000003 9f3a 40 GET 3 90 3 0 11 12",
        "564000004 9f3a 40 SET 1 95 0 30 11 12",
        "564000005 9f3a 40 DELETE 1 0 0 0 11 12",
    ];
    let layouts: [&[usize]; 5] = [
        &[1, 3, 5, 4, 2],
        &[1, 3, 5, 4, 2, 7],
        &[0, 1, 2, 3, 4, 5, 6],
        &[0, 1, 2, 3, 4, 5, 6, 7],
        &[0, 1, 2, 3, 4, 5, 6, 7, 8, 9],
    ];
    for layout in layouts {
        let line = |row: &str| {
            let fields: Vec<_> = row.split(' ').collect();
            layout.iter().map(|&it| fields[it]).collect::<Vec<_>>().join(",") + "\n"
        };
        let (has_ttls, has_both) = (layout.contains(&7), layout.len() >= 8);
        let script = [
            (Read, 0, 0, 2),
            (Store, 90, 60, 1),
            (Read, 90, 0, 3),
            (Store, 95, 30, 1),
            (Delete, 0, 0, 1),
        ];
        let mut expected = Vec::new();
        for (time, (action, size, ttl, count)) in (564_000_001..).zip(script) {
            let (time, ttl) = (time * u64::from(has_both), ttl * u32::from(has_ttls));
            let one = Request { key_bytes: 40, ..request(action, "9f3a", size, time, ttl) };
            expected.extend(vec![one; count]);
        }
        let body = rows.map(line).concat();
        assert_eq!(requests(line(names) + &body, "t.csv"), expected);
        assert_eq!(flagged(&body, "--format kvcache"), expected);
        if has_both {
            assert_eq!(requests(&body, ""), expected);
        } else {
            refused(&body, "", "", &["--format kvcache"]);
        }
    }
    for count in ["0", "1000001", "1.5", "x"] {
        refused(&format!("key,op_count\na,{count}\n"), "", "", &["line 2", "from 1 to 1000000"]);
    }
}

#[test]
fn time_id_size_lines_are_read_under_any_name() {
    let expected =
        [("7", 100), ("x", 5), ("7", 100)].map(|(id, size)| request(Read, id, size, 0, 0));
    let plain = "1 7 100\n2 x 5\n2 7 100\n";
    let texts = [
        plain.to_owned(),
        plain.replace(' ', "\t"),
        " 0.5\t7   100\n1.25 x\t5 \n10.0 7 100\n".to_owned(),
        format!("time id size\n{plain}"),
        format!("# recorded on day 2\nA trace of the key server\n{plain}"),
    ];
    for text in texts {
        for name in ["", "t.tr", "t.txt"] {
            assert_eq!(requests(&text, name), expected, "{name}: {text:?}");
        }
    }
    for text in [plain.replace('\n', " 0 9\n"), plain.replace(' ', ",")] {
        refused(&text, "t.txt", "", &["--format time-id-size"]);
        assert_eq!(flagged(&text, "--format time-id-size"), expected);
    }
    refused(&format!("{plain}3 100\n"), "", "", &["line 4: it has 2 fields, not 3"]);
}

#[test]
fn a_table_of_unknown_columns_is_not_taken_for_keys() {
    let texts = [
        "1,a\n2,a\n3,b\n",
        "1;a;100\n2;a;100\n",
        "a\tx\na\tx\n",
        "get a\nset a 0 0 5\nget a\n",
        "9 100 1\n3 100 2\n7 100 3\n2 100 4\n",
        "1 get 7\n2 get 7\n",
        "2024-03-01T10:00:00Z|a\n2024-03-01T10:00:01Z|a\n",
        "who,weight\na,5\na,5\na,5\n",
        "when who weight\n1 7 100\n2 7 100\n",
    ];
    for text in texts {
        for name in ["", "t.txt"] {
            refused(text, name, "", &["line 1", "--key-column", "--format keys"]);
        }
        assert_eq!(flagged(text, "--format keys").len(), text.lines().count());
    }
}

#[test]
fn keys_that_hold_separators_are_still_keys() {
    for [a, b] in
        [["user 9", "user 2"], ["tile,4,1", "tile,2,7"], ["GET /a", "GET /b"], ["u|5", "u|1"]]
    {
        let text = format!("{a}\n{b}\n{a}\n{b}\n");
        assert_eq!(keys(&requests(&text, "t.txt")), hashes([a, b, a, b]));
        assert!(warnings(&text, "t.txt", "").contains("was read as one key"));
        assert_eq!(warnings(&text, "t.txt", "--format keys"), "");
    }
}

#[test]
fn a_row_number_is_not_taken_for_the_key() {
    let table = |header: &str| format!("{header}\n1,a\n2,b\n3,a\n");
    for header in ["id,item_key", "id,url", "ID,Key"] {
        assert_eq!(keys(&requests(table(header), "")), hashes(["a", "b", "a"]), "{header}");
    }
    for rival in ["session_key", "sku"] {
        let text = table(&format!("id,{rival}"));
        refused(&text, "", "", &["`id` never repeats", rival, "--key-column"]);
        assert_eq!(
            keys(&flagged(&text, &format!("--key-column {rival}"))),
            hashes(["a", "b", "a"])
        );
    }
    refused(&table("key,Key"), "", "", &["--key-column 1 or --key-column 2"]);
    refused(&table("user_key,page_key"), "t.txt", "", &["--key-column"]);
    assert_eq!(keys(&requests("id,client\n1,a\n1,a\n", "")), hashes(["1", "1"]));
}

#[test]
fn several_columns_can_make_the_key() {
    let read = flagged("disk,offset\n1,0\n2,0\n1,0\n", "--key-column disk,offset");
    assert!(read[0] == read[2] && read[0] != read[1]);
}

#[test]
fn no_first_row_of_a_twitter_trace_is_taken_for_a_title() {
    let rest = "6,b,1,2,7,get,0\n7,b,1,2,7,get,0\n";
    assert_eq!(requests(format!("5,n:a,b,1,2,7,get,0\n{rest}"), "t.txt").len(), 3);
    refused(&format!("5,a,1,2,7,jump,0\n{rest}"), "", "", &["line 1: `jump`"]);
}

#[test]
fn a_watch_log_is_read_without_the_fetches_that_writes_make() {
    let entries = [
        "item_get key=a%20b status=not_found cfd=9 size=0",
        "item_get key=a%20b status=not_found cfd=9 size=0",
        "item_store key=a%20b status=stored cmd=set ttl=60 cfd=9 size=5",
        "eviction key=z fetch=no ttl=-1 size=1",
        "item_get key=a%20b status=found cfd=9 size=5",
        "item_store key=a%20b status=not_stored cmd=add ttl=0 cfd=9 size=7",
        "item_get key=a%20b status=found cfd=8 size=5",
        "item_store key=a%20b status=stored cmd=set ttl=4294967234 cfd=9 size=1",
        "item_get key=a%20b status=found cfd=9 size=5",
        "deleted key=a%20b cmd=delete size=5",
    ];
    let log = entries.map(|entry| format!("ts=70.5 gid=1 type={entry}\n")).concat();
    let log = format!("OK\r\n{log}skipped=4\nts=70.5 gid=1 type=item_get key=a");
    let expected = [(Read, 0, 0), (Store, 5, 60), (Read, 5, 0), (Delete, 1, 0), (Delete, 5, 0)]
        .map(|(action, size, ttl)| Request {
            key_bytes: 3,
            ..request(action, "a%20b", size, 70, ttl)
        });
    assert_eq!(requests(&log, "t.txt"), expected);
    let told = warnings(&log, "", "");
    assert!(told.contains("line 12: the server dropped") && told.contains("line 13: left out"));
    let fetches = "ts=1.0 gid=1 type=item_get key=a\n".repeat(2);
    assert!(warnings(&fetches, "", "").contains("only fetches"));
    refused(&format!("{fetches}hello\n"), "", "", &["line 3: `hello` is not an entry"]);
}
