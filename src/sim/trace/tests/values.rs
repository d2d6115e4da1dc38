//! Times, TTLs, sizes and operations in their many spellings.

use super::*;

/// 2023-11-14 22:13:20 UTC.
const NOW: u64 = 1_700_000_000;

#[test]
fn times_are_read_in_any_unit() {
    let cases = [
        ("time", "1700000000", ""),
        ("time", "1700000000.999", ""),
        ("time", "1700000000,25", ""),
        ("time", "1700000000999", ""),
        ("time", "1.7e12", ""),
        ("time", "1700000000999999", ""),
        ("time", "1700000000999999999", ""),
        ("time", "17000000009999999", "--time-unit 100ns"),
        ("time", "2023-11-14T22:13:20Z", ""),
        ("time", "2023-11-14T23:13:20.5+01:00", ""),
        ("time", "2023-11-14 17:13:20 -0500", ""),
        ("time", "2023-11-14 22:13:20+00", ""),
        ("time", "2023/11/14 22:13:20,120 UTC", ""),
        ("Time (ms)", "1700000000000", ""),
    ];
    for (heading, time, flags) in cases {
        let text = format!("{heading};key;ttl\n{time};a;5\n");
        assert_eq!(flagged(&text, flags)[0].time, NOW, "{time}");
    }
    for (heading, flags) in [("time_ms", ""), ("timeMs", ""), ("time", "--time-unit ms")] {
        let text = format!("{heading},key,ttl\n0,a,5\n7500,a,5\n");
        assert_eq!(flagged(&text, flags)[1].time, 7);
        assert_eq!(warnings(&text, "", flags), "");
    }
    assert_eq!(flagged("time,key,ttl\n12.345,a,5\n", "")[0].time, 12);
}

#[test]
fn times_of_no_clear_unit_are_refused() {
    let cases = [
        ("86400000000", "86400000001", "line 2", "--time-unit"),
        ("0", "5000000000", "line 3", "--time-unit"),
        ("1700000000", "1700000000000", "line 3", "--time-unit"),
        ("1700000000000", "1700000000", "line 3", "--time-unit"),
        ("01/02/2024 10:00", "01/02/2024 10:01", "line 2", "2024-03-01T12:00:00Z"),
        ("2024-02-29 10:00", "2024-02-30 10:00", "line 3", "--no-ttl"),
    ];
    for (first, second, line, fix) in cases {
        let text = format!("time,key,ttl\n{first},a,5\n{second},a,5\n");
        refused(&text, "", "", &[line, fix]);
        assert_eq!(flagged(&text, "--no-ttl").len(), 2);
    }
}

#[test]
fn ttls_are_read_in_any_unit_or_as_a_deadline() {
    let cases = [
        ("ttl", "120", ""),
        ("ttl", "2m", ""),
        ("ttl", "119.2", ""),
        ("ttl_ms", "120000", ""),
        ("ttl", "120000", "--ttl-unit ms"),
        ("exptime", "1700000120", ""),
    ];
    for (heading, ttl, flags) in cases {
        let text = format!("time,key,{heading}\n{NOW},a,{ttl}\n");
        assert_eq!(flagged(&text, flags)[0].ttl, 120, "{ttl}");
    }
    refused("time,key,ttl\n1,a,-1\n", "", "", &["`-1` is not a TTL", "--no-ttl"]);
}

#[test]
fn sizes_are_read_with_units_and_either_decimal_mark() {
    let table = |heading: &str, size: &str| format!("key\t{heading}\na\t{size}\n");
    let size = |heading, size, flags| flagged(&table(heading, size), flags)[0].value_bytes.unwrap();
    for text in
        ["1536", "1536.0", "1536,000", "1 536", "1,536.0", "1.536E3", "1536 B", "1,5 KB", "1.5k"]
    {
        assert_eq!(size("size", text, ""), 1536, "{text}");
    }
    assert_eq!(size("Size (KiB)", "1.5", ""), 1536);
    assert_eq!(size("weight_kb", "2", "--size-column weight_kb"), 2048);
    assert_eq!(size("size", "1.234.567", ""), 1_234_567);
    for (text, mark) in [("1,536", "--decimal-mark point"), ("1.536", "--decimal-mark comma")] {
        refused(&table("size", text), "", "", &["line 2", mark]);
        assert_eq!(size("size", text, mark), 1536);
    }
    for text in ["12.5", "-1", "4g", "1,23,4", "5 miles", "nan", "1e999", "é"] {
        refused(&table("size", text), "", "", &["line 2", "--size-column none"]);
        assert_eq!(flagged(&table("size", text), "--size-column none")[0].value_bytes, None);
    }
}

#[test]
fn unknown_operations_are_refused_until_they_are_defined() {
    let text = "key,op\na,0\na,Touch\na,1\na,get\n";
    let actions = |flags| flagged(text, flags).iter().map(|it| it.action).collect::<Vec<_>>();
    refused(text, "", "", &["line 2", "--ops 0=read"]);
    refused(text, "", "--ops 0=read", &["line 3", "--ops Touch=read"]);
    assert_eq!(actions("--ops 0=write,1=delete,touch=skip"), [Store, Delete, Read]);
    assert_eq!(actions("--op-column none"), [Read; 4]);
    refused("key,op\na,get\nTotal,\n", "", "", &["line 3: the operation is missing"]);
}
