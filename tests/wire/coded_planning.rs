//! `tidecache coded plan` and `tidecache sim --coded`.

use std::process::Output;

use serde_json::{Value, json};

use crate::sim::{fails, file, rows, sim};
use crate::support::server::{command, output_of};

const LATENCY: &str = "origin,latency_ms\nnear,100\nmid,300.5\nfar,800\n";
const ITEMS: &str = "item,popularity,origins\na,6,near far near\nb,3,mid mid\nc,1,far\n";

fn plan(items: &str, latency: &str, flags: &str) -> Output {
    let directory = tempfile::tempdir().unwrap();
    let mut plan = command();
    plan.args(["coded", "plan", "--popularity", &file(&directory, "items.csv", items)]);
    plan.args(["--latency", &file(&directory, "origins.csv", latency)]);
    plan.args(flags.split(' ')).output().unwrap()
}

fn planned(items: &str, latency: &str, flags: &str) -> Value {
    let output = plan(items, latency, &format!("{flags} --json"));
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"))
}

#[track_caller]
fn refused(items: &str, latency: &str, flags: &str, cause: &str) {
    let output = plan(items, latency, flags);
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(65) && message.contains(cause), "{output:?}");
}

#[test]
fn each_solver_plans_the_chunks_that_save_most() {
    for solver in ["exact", "market", "samplex"] {
        let plan = planned(ITEMS, LATENCY, &format!("--capacity-chunks 2 --solver {solver}"));
        let keys = [0, 1].map(|item| plan["items"][item]["keys"].clone());
        assert_eq!(keys, [json!(["a#1/3@far"]), json!(["c#0/1@far"])], "{solver}");
        assert!((plan["mean_ms"].as_f64().unwrap() - 150.15).abs() < 1e-9, "{plan}");
    }
    let table = plan(&ITEMS.replace("a,", "a\x1b,"), LATENCY, "--capacity-chunks 99").stdout;
    let table = String::from_utf8(table).unwrap();
    assert!(table.starts_with("Mean wait 0.0 ms with 6 chunks"), "{table}");
    assert!(table.contains("a\\u{1b}: #1/3@far #0/3@near #2/3@near\n"), "{table}");
}

#[test]
fn a_table_saved_by_a_spreadsheet_gives_the_same_plan() {
    let saved =
        "\u{feff}Regions\r\n\r\nLatency (ms);Origin\r\n100;near\r\n300,5;mid\r\n800;far\r\n;\r\n";
    let flags = "--capacity-chunks 2";
    assert_eq!(planned(ITEMS, saved, flags), planned(ITEMS, LATENCY, flags));
}

#[test]
fn bad_rows_are_reported_with_their_line() {
    let flags = "--capacity-chunks 2";
    for (row, cause) in [
        ("d,1,moon", "origin `moon` is not in the latency table"),
        ("d,-1,far", "`-1` is not a popularity"),
        ("d,inf,far", "`inf` is not a popularity"),
        ("d,\"1,234\",far", "`1,234` could be thousands"),
        ("d,1,far,near", "it has 4 fields, not 3"),
        ("d,1", "column `origins` is empty"),
        ("a,1,far", "item `a` is listed twice"),
        (&format!("d,1,{}", "far ".repeat(33)), "an item has 1 to 32 chunks"),
    ] {
        refused(&format!("{ITEMS}{row}\n"), LATENCY, flags, &format!("items.csv: line 5: {cause}"));
    }
    refused(ITEMS, &format!("{LATENCY}far,1\n"), flags, "origins.csv: line 5: origin `far`");
    refused(ITEMS, "", flags, "a header like `origin,latency_ms`");
    refused("item,popularity,origins\na,0,far\n", LATENCY, flags, "every popularity is 0");
}

#[test]
fn too_much_work_is_refused() {
    let rows = (0..20_000).map(|n| format!("i{n},1,far mid near far\n"));
    let items = "item,popularity,origins\n".to_owned() + &rows.collect::<String>();
    refused(&items, LATENCY, "--capacity-chunks 20000", "too much for the exact solver");
    refused(&items, LATENCY, "--capacity-chunks 999 --solver market", "cache partitions");
    let flags = "--capacity-chunks 20000 --solver samplex --samples 1000";
    refused(&items, LATENCY, flags, "too much for SampleX");
}

#[test]
fn the_schemes_rank_as_in_the_papers() {
    for flags in ["", "--failed-server 5", "--data-chunks 15 --capacity-chunks 1000"] {
        let rows = rows(&format!("--coded --requests 20000 {flags}"));
        let mean = |scheme: &str| {
            rows.iter().find(|row| row["policy"] == scheme).unwrap()["mean_ms"].as_f64().unwrap()
        };
        assert!(
            ["none", "lru", "agar", "optimal"].map(mean).is_sorted_by(|a, b| a > b),
            "{rows:?}"
        );
        assert!(mean("offline-samplex") >= mean("optimal") && mean("lfu") > mean("online-exact"));
        assert!(mean("online-samplex") < mean("online-market") * 1.03, "{rows:?}");
        assert!(mean("online-exact") < mean("optimal") * 1.04, "{rows:?}");
    }
}

#[test]
fn a_trace_gives_the_popularity() {
    let directory = tempfile::tempdir().unwrap();
    let trace = file(&directory, "t.txt", "a\na\nb\na\n");
    let flags = format!("{trace} --coded --warm-up 0 --data-chunks 32 --scheme none,lru,lfu");
    let rows = rows(&format!("{flags} --capacity-chunks 32"));
    assert_eq!(rows.iter().map(|row| &row["hit_ratio"]).collect::<Vec<_>>(), [0.0, 0.25, 0.5]);

    let chart = file(&directory, "chart.svg", "");
    for capacities in ["32", "32,64"] {
        let table =
            output_of(&mut sim(&format!("{flags} --capacity-chunks {capacities} --chart {chart}")));
        assert!(table.contains("lfu") && std::fs::read_to_string(&chart).unwrap().contains("lfu"));
    }
}

#[test]
fn mistakes_in_a_coded_workload_are_explained() {
    fails("--coded --failed-server 18", "numbered 0 to 17");
    fails("--coded --failed-server 0 --parity-chunks 0", "needs a parity chunk");
    fails("--coded --data-chunks 33", "1..=32");
    fails("--coded --hold-sets", "--server");
    fails("--coded --policy lru", "cannot be used with");
    fails("--workload zipf --requests 9 --data-chunks 4", "cannot be used with");
    fails("t.txt --data-chunks 4", "--coded");
}
