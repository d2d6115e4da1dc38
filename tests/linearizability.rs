//! The linearizability checker, on histories whose verdicts are known.

use std::time::Duration;

use tidecache::testkit::linearizability::{Call, Mode, Operation, Reply, check};

fn during(invoked: u64, returned: u64, (call, reply): (Call, Reply)) -> Operation {
    let (connection, time) = (invoked as usize, Duration::from_millis);
    Operation { connection, invoked: time(invoked), returned: time(returned), call, reply }
}

fn in_turn(steps: &[(Call, Reply)]) -> Vec<Operation> {
    (0..).zip(steps).map(|(at, step)| during(at * 2, at * 2 + 1, step.clone())).collect()
}

/// Whether it passes strictly, and with losses.
fn verdicts(history: &[Operation]) -> (bool, bool) {
    (check(history, Mode::Strict).is_ok(), check(history, Mode::Lossy).is_ok())
}

fn set(value: &str) -> (Call, Reply) {
    (Call::Set(value.into()), Reply::Done)
}

fn get(value: &str) -> (Call, Reply) {
    (Call::Get, Reply::Value(value.into(), None))
}

fn gets(value: &str, token: u64) -> (Call, Reply) {
    (Call::Get, Reply::Value(value.into(), Some(token)))
}

fn cas(token: u64, value: &str) -> (Call, Reply) {
    (Call::Cas(token, value.into()), Reply::Done)
}

fn append(text: &str) -> (Call, Reply) {
    (Call::Append(text.into()), Reply::Done)
}

fn incr(result: u64) -> (Call, Reply) {
    (Call::Incr(1), Reply::Number(result))
}

fn unanswered((call, _): (Call, Reply)) -> (Call, Reply) {
    (call, Reply::Unknown)
}

const MISS: (Call, Reply) = (Call::Get, Reply::NotFound);
const DELETE: (Call, Reply) = (Call::Delete, Reply::Done);
const FLUSH: (Call, Reply) = (Call::Flush, Reply::Done);

#[test]
fn wrong_values_fail_in_both_modes() {
    let gone = (Call::Incr(1), Reply::NotFound);
    let cases: &[(&str, &[_])] = &[
        ("stale", &[set("a"), set("b"), get("a")]),
        ("resurrected", &[set("a"), DELETE, get("a")]),
        ("back after a loss", &[set("1"), gone, get("1")]),
        ("back after a flush", &[set("a"), FLUSH, get("a")]),
        ("invented", &[set("a"), get("b")]),
        ("read before it was written", &[get("a"), unanswered(set("a"))]),
        ("doubled increment", &[set("1"), incr(3)]),
        ("lost increment", &[set("1"), incr(2), incr(2)]),
        ("doubled unanswered increment", &[set("1"), unanswered(incr(0)), incr(4)]),
        ("unanswered set made twice", &[unanswered(set("a")), get("a"), set("b"), get("a")]),
        ("doubled append", &[set("a"), unanswered(append("b")), get("abb")]),
        ("lost append", &[set("a"), append("b"), append("c"), get("ac")]),
        ("one token for two values", &[set("a"), gets("a", 1), set("b"), gets("b", 1)]),
        ("one token for two writes", &[set("a"), gets("a", 1), set("a"), gets("a", 1)]),
        ("a token that changed", &[set("a"), gets("a", 1), gets("a", 2)]),
        ("cas over a later write", &[set("a"), gets("a", 1), set("b"), cas(1, "c")]),
        ("two winners of a cas", &[set("a"), gets("a", 1), cas(1, "b"), cas(1, "c")]),
        ("cas refused", &[set("a"), gets("a", 1), (Call::Cas(1, "b".into()), Reply::Exists)]),
        ("add refused", &[(Call::Add("a".into()), Reply::NotStored)]),
    ];
    for (name, steps) in cases {
        assert_eq!(verdicts(&in_turn(steps)), (false, false), "{name}");
    }
}

#[test]
fn losses_fail_only_strictly() {
    let add = (Call::Add("b".into()), Reply::Done);
    let cases: [&[_]; 4] = [
        &[set("a"), MISS],
        &[set("a"), MISS, get("a")],
        &[set("a"), add, get("b")],
        &[unanswered(DELETE), set("a"), MISS, set("b"), MISS],
    ];
    for steps in cases {
        assert_eq!(verdicts(&in_turn(steps)), (false, true), "{steps:?}");
    }
}

#[test]
fn an_unanswered_write_takes_effect_at_any_later_time_or_never() {
    let cases: [&[_]; 6] = [
        &[set("a"), unanswered(set("b")), get("a")],
        &[unanswered(set("b")), set("a"), get("a"), append("c"), get("bc")],
        &[set("1"), unanswered(incr(0)), unanswered(incr(0)), incr(2), incr(5)],
        &[unanswered(set("7")), unanswered(incr(0)), append("x"), get("8x")],
        &[unanswered(set("7")), append("0"), incr(71)],
        &[set("a"), gets("a", 4), unanswered(cas(4, "b")), get("a"), gets("b", 5)],
    ];
    for steps in cases {
        assert_eq!(verdicts(&in_turn(steps)), (true, true), "{steps:?}");
    }
}

#[test]
fn overlapping_operations_take_any_one_order_unless_they_share_a_connection() {
    let mut history =
        vec![during(0, 9, set("a")), during(1, 9, set("b")), during(10, 11, get("a"))];
    assert_eq!(verdicts(&history), (true, true));
    assert_eq!(verdicts(&[&history[..], &[during(12, 13, get("b"))]].concat()), (false, false));
    history[1].connection = history[0].connection;
    assert_eq!(verdicts(&history), (false, false));
}

/// Eight connections, whose operations overlap and take effect in the order listed.
fn long_history() -> Vec<Operation> {
    let (mut history, mut count) = (Vec::new(), 0);
    for at in 0..5000u64 {
        let step = match at.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 61 {
            0 => {
                count = at * 10_000;
                set(&count.to_string())
            }
            1..=3 => {
                count += 1;
                if at % 50 == 0 { unanswered(incr(count)) } else { incr(count) }
            }
            4 if at % 10 == 0 => unanswered(set(&format!("never-{at}"))),
            _ => gets(&count.to_string(), count),
        };
        let operation = during(at + 3 - at % 4, at + 3 + at % 5, step);
        history.push(Operation { connection: at as usize % 8, ..operation });
    }
    history
}

#[test]
fn one_stale_read_among_thousands_is_found_and_shown() {
    let mut history = long_history();
    assert_eq!(verdicts(&history), (true, true));
    let read_from = |from| (from..).find(|&at: &usize| history[at].call == Call::Get).unwrap();
    let (early, late): (usize, usize) = (read_from(3900), read_from(4000));
    let Reply::Value(value, _) = history[early].reply.clone() else { panic!("a read missed") };
    history[late].reply = Reply::Value(value, None);
    let problem = check(&history, Mode::Lossy).unwrap_err();
    assert!(problem.starts_with("no order") && problem.lines().count() < 40, "{problem}");
    assert!(problem.contains(&format!("> {}", history[late])), "{problem}");
}

#[test]
fn a_hopeless_search_ends_and_says_so() {
    let sets = (0..40).map(|at| during(at, 100, set(&format!("v{at}"))));
    let problem = check(&sets.collect::<Vec<_>>(), Mode::Strict).unwrap_err();
    assert!(problem.starts_with("undecided"), "{problem}");
}

#[test]
fn a_failed_write_may_take_effect_until_it_is_reported_and_no_later() {
    let failed = || (Call::Set("b".into()), Reply::Failed);
    assert_eq!(verdicts(&in_turn(&[set("a"), failed(), get("a")])), (true, true));
    assert_eq!(verdicts(&in_turn(&[set("a"), failed(), get("b")])), (true, true));
    assert_eq!(verdicts(&in_turn(&[failed(), set("c"), get("b")])), (false, false));
    assert_eq!(verdicts(&in_turn(&[failed(), DELETE, get("b")])), (false, false));
}
