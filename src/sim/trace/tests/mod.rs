mod formats;
mod values;

use std::io::Write;

use clap::Parser;
use proptest::prelude::*;

use super::*;
use crate::sim::Action::{self, Delete, Read, Write as Store};

const CSV: &str = "time,op,size,key,ttl\n1,get,10,a,\n2,SET,20,b,60\n3,delete,,a,0\n";

fn read_with(bytes: &[u8], name: &str, options: &Options) -> Result<Vec<Request>, String> {
    read(bytes, name, options).and_then(Iterator::collect).map_err(|fault| fault.to_string())
}

/// The requests and notes of a trace, read with `flags` as on the command line.
fn with_flags(text: &str, name: &str, flags: &str) -> Result<(Vec<Request>, Notes), String> {
    #[derive(Parser)]
    struct Flags {
        #[arg(long)]
        format: Option<Format>,
        #[arg(long)]
        no_ttl: bool,
        /// The flags for tables name this one.
        #[arg(long)]
        workload: bool,
        #[command(flatten)]
        table: TableFlags,
    }
    let Flags { format, no_ttl, table, .. } =
        Flags::parse_from(["sim"].into_iter().chain(flags.split_whitespace()));
    let read_all = || {
        let mut trace = read(text.as_bytes(), name, &Options { format, table, no_ttl })?;
        Ok((trace.by_ref().collect::<Result<_, Fault>>()?, trace.notes))
    };
    read_all().map_err(|fault: Fault| fault.to_string())
}

#[track_caller]
fn flagged(text: &str, flags: &str) -> Vec<Request> {
    with_flags(text, "", flags).unwrap().0
}

#[track_caller]
fn refused(text: &str, name: &str, flags: &str, expected: &[&str]) {
    let fault = with_flags(text, name, flags).unwrap_err();
    assert!(expected.iter().all(|part| fault.contains(part)), "{text:?}: {fault}");
}

#[track_caller]
fn warnings(text: &str, name: &str, flags: &str) -> String {
    with_flags(text, name, flags).unwrap().1.warnings(true).join("\n")
}

#[track_caller]
fn requests(bytes: impl AsRef<[u8]>, name: &str) -> Vec<Request> {
    read_with(bytes.as_ref(), name, &Options::default()).unwrap()
}

fn fault(bytes: impl AsRef<[u8]>, name: &str) -> String {
    read_with(bytes.as_ref(), name, &Options::default()).unwrap_err()
}

fn request(action: Action, key: &str, value_bytes: u32, time: u64, ttl: u32) -> Request {
    let (key, value_bytes) = (xxh3_64(key.as_bytes()), Some(value_bytes));
    Request { action, key, key_bytes: 0, value_bytes, time, ttl }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_list_has_one_key_a_line_though_a_few_hold_separators() {
    let keys: Vec<_> =
        requests("key\n\n a,b \r\nkey", "t.TXT.gz").iter().map(|it| it.key).collect();
    assert_eq!(keys, [&b"key"[..], b"a,b", b"key"].map(xxh3_64));
    assert_eq!(requests("id\n2\n", "").len(), 2);
}

#[test]
fn csv_reads_alike_however_it_was_saved() {
    let expected = [
        request(Read, "a", 10, 1, 0),
        request(Store, "b", 20, 2, 60),
        request(Delete, "a", 0, 3, 0),
    ];
    let texts = [
        CSV.to_owned(),
        CSV.replace(',', ";"),
        CSV.replace(',', "\t"),
        CSV.replace(',', " , "),
        CSV.replace(',', " | ").replacen('\n', "\n---+----+---\n", 1),
        CSV.replace(",,", ",0,").replace(",\n", ",0\n").replace(',', "  \t "),
        format!("# {}", CSV.replace(",,", ",0,").replace(",\n", ",0\n").replace(',', " ")),
        CSV.replace(",op,", ",kind,"),
        CSV.replace("\n2", "\n# the second hour\n2"),
        format!("Key\nBy key, then by day\n{CSV}"),
        CSV.replace('\n', "\r"),
        CSV.replace('\n', "\r\n\r\n,,,,\r\n"),
        CSV.replace(",a,", ",\"a\",").replace("size,key", "Value Size,Cache_Key"),
        format!("\u{feff}Exported on Monday\n\n{CSV}"),
    ];
    for text in texts {
        let utf16 = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let zstd = zstd::encode_all(text.as_bytes(), 1).unwrap();
        for bytes in [utf16, gzip(&zstd), zstd, gzip(text.as_bytes()), text.clone().into_bytes()] {
            for name in ["", "t.txt", "t.csv", "t.log"] {
                assert_eq!(requests(&bytes, name), expected, "{name}: {text:?}");
            }
        }
    }
}

#[test]
fn columns_can_be_named_or_numbered() {
    let read = |text: &str, key: &str, size: &str| {
        let [key_column, size_column] = [key, size].map(|name| Some(name.to_owned()));
        let table = TableFlags { key_column, size_column, ..TableFlags::default() };
        read_with(text.as_bytes(), "", &Options { table, ..Options::default() })
    };
    let expected = Ok(vec![request(Read, "a", 7, 0, 0)]);
    assert_eq!(read("n,page name\n7,a\n", "Page name", "n"), expected);
    for text in ["7,a\n", "7 a\n", "how big,who\n7,a\n", "Monday\n7;a\n"] {
        assert_eq!(read(text, "2", "1"), expected, "{text:?}");
    }
    assert_eq!(read("n,k\n7,a\n", "k", "m"), Err("line 1: there is no column `m`".to_owned()));
}

#[test]
fn twitter_rows_have_key_sizes_and_may_have_commas_in_keys() {
    let read = requests("5,n:a,12,300,7,add,60\n6,n:a,b,14,28,7,get,0\n", "cluster1");
    assert_eq!(read[0], Request { key_bytes: 12, ..request(Store, "n:a", 300, 5, 60) });
    assert_eq!(read[1], Request { key_bytes: 14, key: read[1].key, ..request(Read, "", 28, 6, 0) });
    assert_ne!(read[0].key, read[1].key);
}

#[test]
fn an_msr_key_includes_the_disk() {
    let rows = "1,hm,0,Read,4096,512,9\n2,hm,1,Write,4096,1024,9\n3,hm,0,Read,4096,512,28\n";
    let read = requests(rows, "hm.csv");
    assert!(read[0] == read[2] && read[0].key != read[1].key);
    assert_eq!((read[1].action, read[1].value_bytes), (Store, Some(1024)));
    let header = "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime";
    assert_eq!(requests(format!("{header}\n{rows}"), ""), read);
}

#[test]
fn oracle_general_is_known_by_its_content() {
    let record = [&3u32.to_le_bytes()[..], &42u64.to_le_bytes(), &[0, 2, 0, 0], &[255; 8]].concat();
    assert_eq!(requests(record.repeat(2), ""), [request(Read, "42", 512, 3, 0); 2]);
    assert!(fault(&record.repeat(2)[..30], "").starts_with("record 2: the file is truncated"));
    assert!(fault(CSV, "x.oracleGeneral").contains("not an oracleGeneral record"));
}

#[test]
fn faults_name_their_line() {
    let cases = [
        ("key,size\r\n\r\na,1\r\nb,1.000\r\n", "line 4: `1.000` is not a size"),
        ("key,op\na,jump\n", "line 2: `jump` is not an operation"),
        ("key,size\n,1\n", "line 2: the key is missing"),
        ("key,size\na,1,024\n", "line 2: it has 3 fields, not 2"),
        ("key,size\na,1\nb", "line 3: it has 1 fields, not 2; the file may be truncated"),
        ("key,size\n\"a,1\nb,2\n", "line 2: a quote is never closed"),
        ("x,y\n1,2\n", "line 1: `x`, `y` names no key column"),
        ("abcd\nb\0\n", "line 2: it is binary"),
        ("key,size\n", "it holds no requests"),
        ("", "it holds no requests"),
    ];
    for (text, expected) in cases {
        assert!(fault(text, "").starts_with(expected), "{text:?}: {}", fault(text, ""));
    }
    assert_eq!(fault("k".repeat(70_000), ""), "line 1: it is longer than 64 KiB");
}

#[test]
fn what_is_not_a_trace_is_named() {
    let mut rng = fastrand::Rng::with_seed(1);
    let no_zeros: Vec<_> = (0..4000).map(|_| rng.u8(1..)).collect();
    let ids = || (0..600u32).map(|nth| nth * 7919 % 1000);
    let tar = [&[b'a'; 257][..], b"ustar\0"].concat();
    let cases: [(&[u8], _); 9] = [
        (&no_zeros, "it is binary"),
        (&[0; 4800], "it is binary"),
        (&ids().flat_map(u32::to_le_bytes).collect::<Vec<_>>(), "not text"),
        (&ids().flat_map(|id| u64::from(id).to_le_bytes()).collect::<Vec<_>>(), "not text"),
        (&gzip(&tar), "packed with tar"),
        (b"\x04\x22\x4d\x18abc", "packed with lz4"),
        (b"PAR1\x15\x04", "Parquet"),
        (b"{\"key\":\"a\"}\n{\"key\":\"b\"}\n", "it is JSON"),
        (b"<!DOCTYPE html>\n<p>\nGone\n", "a web page"),
    ];
    for (bytes, expected) in cases {
        for name in ["", "t.txt"] {
            assert!(fault(bytes, name).contains(expected), "{expected}: {}", fault(bytes, name));
        }
    }
}

#[test]
fn what_may_be_misread_is_warned_of() {
    let cases = [
        ("key,size\na,100\na,1", "line 3: the last line has no line end"),
        ("key,ttl,time\na,1,1\na,1,2\n", "seconds are a guess; give --time-unit"),
        ("key,ttl\na,1\na,1\n", "TTLs but no times"),
        ("key,note\na,x\na,x\nTotal\n", "line 4: the row is short"),
        ("key,count\na,5\na,2\n", "`count` was not read; if it holds counts of requests"),
        ("key,expires_in\na,5\na,2\n", "give --ttl-column"),
        ("key,size\na,0\na,2\n", "the size is 0 in 1 of the reads"),
        ("time,key\n9,a\n8,a\n7,b\n6,a\n5,a\n", "sort it oldest first"),
        ("device,offset\n1,0\n2,0\n", "`device` may be the key or a part of it"),
        ("a\nb\nc\n", "0 of the first 3 requests repeat a key"),
        ("key\na\na\n", "line 1: `key` was read as a key"),
        ("Keys of Monday\na\na\nb\n", "line 1: all of `Keys of Monday` was read as one key"),
    ];
    for (text, expected) in cases {
        let all = warnings(text, "", "");
        assert!(all.contains(expected) && all.lines().count() == 1, "{text:?}: {all}");
    }
    for text in ["a\nb\na\n", "key,country,account\na,x,1\na,y,2\n"] {
        assert_eq!(warnings(text, "", ""), "");
    }
}

#[test]
fn cut_archives_are_called_truncated() {
    let text: String = (0..100_000).map(|key| format!("{key}\n")).collect();
    for packed in [gzip(text.as_bytes()), zstd::encode_all(text.as_bytes(), 1).unwrap()] {
        for kept in [8, packed.len() / 2, packed.len() - 1] {
            assert!(fault(&packed[..kept], "").contains("truncated"), "{kept}");
        }
    }
}

proptest! {
    #[test]
    fn a_damaged_trace_ends_at_its_first_fault(
        edits in prop::collection::vec((0..CSV.len(), prop::sample::select(&b",; #|.\"\n\r\0\xff1"[..])), 0..12),
    ) {
        let mut bytes = CSV.as_bytes().to_vec();
        edits.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        if let Ok(trace) = read(&bytes[..], "", &Options::default()) {
            prop_assert!(trace.skip_while(Result::is_ok).count() <= 1);
        }
    }
}
