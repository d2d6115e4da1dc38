use std::io::Write;

use proptest::prelude::*;

use super::*;
use crate::sim::Action::{self, Delete, Read, Write as Store};

const CSV: &str = "time,op,size,key,ttl\n1,get,10,a,\n2,SET,20,b,60\n3,delete,,a,0\n";

fn read_with(bytes: &[u8], name: &str, options: &Options) -> Result<Vec<Request>, String> {
    read(bytes, name, options).and_then(Iterator::collect).map_err(|fault| fault.to_string())
}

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
fn a_txt_file_has_one_key_a_line_whatever_the_lines_hold() {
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
        CSV.replace('\n', "\r"),
        CSV.replace('\n', "\r\n\r\n,,,,\r\n"),
        CSV.replace(",a,", ",\"a\",").replace("size,key", "Value Size,Cache_Key"),
        format!("\u{feff}Exported on Monday\n\n{CSV}"),
    ];
    for text in texts {
        let utf16 = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let zstd = zstd::encode_all(text.as_bytes(), 1).unwrap();
        for bytes in [utf16, zstd, gzip(text.as_bytes()), text.clone().into_bytes()] {
            assert_eq!(requests(bytes, ""), expected, "{text:?}");
        }
    }
}

#[test]
fn columns_can_be_named_or_numbered() {
    let read = |text: &str, key: &str, size: &str| {
        let [key_column, size_column] = [key, size].map(|name| Some(name.to_owned()));
        let columns = ColumnNames { key_column, size_column, ..ColumnNames::default() };
        read_with(text.as_bytes(), "", &Options { format: None, columns })
    };
    let expected = Ok(vec![request(Read, "a", 7, 0, 0)]);
    assert_eq!(read("n,page name\n7,a\n", "Page name", "n"), expected);
    assert_eq!(read("7,a\n", "2", "1"), expected);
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
        edits in prop::collection::vec((0..CSV.len(), prop::sample::select(&b",;\"\n\r\0\xff1"[..])), 0..12),
    ) {
        let mut bytes = CSV.as_bytes().to_vec();
        edits.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        if let Ok(trace) = read(&bytes[..], "", &Options::default()) {
            prop_assert!(trace.skip_while(Result::is_ok).count() <= 1);
        }
    }
}
