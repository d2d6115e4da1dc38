//! Checks that what clients saw of one key could have come from one copy of it.
//!
//! The search places answered operations one at a time, in every order that their times allow, and
//! keeps each state that the key could then be in. An unanswered call may take effect between any
//! two of them once it has been invoked. The history fails if no state is left.
//!
//! Two things keep the states few. All values that no reply reveals count as one. And an unanswered
//! write of such a value may take effect any number of times. That can wrongly explain why a key is
//! present, but never a value that was read.
//!
//! It is sharpest and fastest when written values are distinct.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt;
use std::rc::Rc;
use std::time::Duration;

/// The search gives up if it has to weigh more states than this at one point of a history.
const MAX_STATES: usize = 200_000;
/// A counter-example shows this many operations before those that cannot be placed.
const SHOWN_BEFORE: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Call {
    /// `get` or `gets`.
    Get,
    Set(String),
    Add(String),
    Append(String),
    /// With the token to compare.
    Cas(u64, String),
    Incr(u64),
    Delete,
    /// `flush_all`, which belongs in every key's history. It may strike more than once while it runs.
    Flush,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// With its token, for `gets`.
    Value(String, Option<u64>),
    /// A miss, or `NOT_FOUND`.
    NotFound,
    /// `STORED`, `DELETED` or `OK`.
    Done,
    NotStored,
    Exists,
    Number(u64),
    NotNumeric,
    /// An error from the cache. It has taken effect by then, or never will.
    Failed,
    /// No reply. It may take effect at any time after it was invoked, or never.
    Unknown,
}

#[derive(Clone, Debug)]
pub struct Operation {
    /// Answered operations of one connection take effect in order: by `invoked`, and then as listed.
    pub connection: usize,
    pub invoked: Duration,
    pub returned: Duration,
    pub call: Call,
    pub reply: Reply,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Strict,
    /// A read may miss although the item is there, but the item is never lost.
    Durable,
    /// The item may vanish at any moment, and a read may miss although it is there.
    Lossy,
}

/// Checks the history of a key that starts out absent. The error is for people to read.
pub fn check(history: &[Operation], mode: Mode) -> Result<(), String> {
    let mut shown = BTreeMap::new();
    for operation in history {
        if let Reply::Value(value, Some(token)) = &operation.reply {
            let (first_value, first) = *shown.entry(token).or_insert((value, operation));
            if first_value != value {
                return Err(format!("one token for two values:\n  {first}\n  {operation}"));
            }
        }
    }
    Search::new(history, mode).run()
}

impl Operation {
    /// The token that the item must have had.
    fn token(&self) -> Option<u64> {
        match (&self.call, &self.reply) {
            (Call::Cas(token, _), Reply::Done) | (_, Reply::Value(_, Some(token))) => Some(*token),
            _ => None,
        }
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { connection, invoked, returned, call, reply } = self;
        write!(f, "{invoked:.6?} to {returned:.6?}, connection {connection}: {call:?} -> {reply:?}")
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Item {
    /// `None` if no reply reveals it, or anything made from it.
    value: Option<Rc<str>>,
    /// `None` until a reply has shown it.
    token: Option<u64>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct State {
    /// The answered operations that may come next. They and those from `rest` on are still to place.
    open: Vec<usize>,
    rest: usize,
    item: Option<Item>,
}

/// Unanswered calls that are all alike, so that only the number used matters.
struct PendingCalls<'a> {
    call: &'a Call,
    invoked: Vec<Duration>,
    reusable: bool,
}

/// How many of each [`PendingCalls`] have taken effect.
type Used = Rc<[usize]>;

struct Search<'a> {
    mode: Mode,
    history: &'a [Operation],
    answered: Vec<&'a Operation>,
    pending: Vec<PendingCalls<'a>>,
    /// For each token, the last answered operation that needs it.
    last_need: BTreeMap<u64, usize>,
    values_read: BTreeSet<&'a str>,
    numbers_seen: BTreeSet<u64>,
    /// How far increments could take a number. `None` if appends can make numbers too.
    reach: Option<u64>,
}

fn number(text: &str) -> Option<u64> {
    text.split_ascii_whitespace().next()?.parse().ok()
}

impl<'a> Search<'a> {
    fn new(history: &'a [Operation], mode: Mode) -> Self {
        let mut sorted: Vec<_> = history.iter().collect();
        sorted.sort_by_key(|it| it.invoked);
        sorted.retain(|it| match (&it.call, &it.reply) {
            (Call::Get, Reply::Unknown | Reply::Failed) => false,
            (Call::Get, Reply::NotFound) => mode == Mode::Strict,
            (Call::Delete | Call::Flush, Reply::Unknown) => mode != Mode::Lossy,
            _ => true,
        });
        let (unanswered, answered): (Vec<_>, Vec<_>) =
            sorted.into_iter().partition(|it| it.reply == Reply::Unknown);
        let (mut values_read, mut numbers_seen) = (BTreeSet::new(), BTreeSet::new());
        let mut reach = Some(0u64);
        let ends_number = |it: char| it > ' ' && !it.is_numeric();
        for operation in history {
            match &operation.reply {
                Reply::Value(value, _) => {
                    values_read.insert(value.as_str());
                    let digits = value.split(|it: char| !it.is_ascii_digit()).next();
                    numbers_seen.extend(digits.and_then(number));
                }
                Reply::Number(number) => numbers_seen.extend([*number]),
                _ => {}
            }
            match &operation.call {
                Call::Incr(delta) => reach = reach.and_then(|sum| sum.checked_add(*delta)),
                Call::Append(text) if !text.starts_with(ends_number) => reach = None,
                _ => {}
            }
        }
        let last_need =
            (0..).zip(&answered).filter_map(|(at, it)| Some((it.token()?, at))).collect();
        let pending = Vec::new();
        let mut search =
            Self { mode, history, answered, pending, last_need, values_read, numbers_seen, reach };
        search.pending = search.group(&unanswered);
        search
    }

    fn group(&self, pending: &[&'a Operation]) -> Vec<PendingCalls<'a>> {
        let mut groups = BTreeMap::new();
        for Operation { call, invoked, .. } in pending {
            let is_read = |text: &str| self.values_read.iter().any(|it| it.contains(text));
            let hidden = match call {
                Call::Set(value) if !self.matters(value) => Some(Call::Set(String::new())),
                Call::Add(value) if !self.matters(value) => Some(Call::Add(String::new())),
                Call::Cas(token, value) if !self.matters(value) => {
                    Some(Call::Cas(*token, String::new()))
                }
                Call::Append(text) if self.reach.is_some() && !is_read(text) => {
                    Some(Call::Append(String::new()))
                }
                Call::Flush => Some(Call::Flush),
                _ => None,
            };
            let reusable = hidden.is_some();
            let kind = (reusable, hidden.unwrap_or_else(|| call.clone()));
            let calls = PendingCalls { call, invoked: Vec::new(), reusable };
            groups.entry(kind).or_insert(calls).invoked.push(*invoked);
        }
        groups.into_values().collect()
    }

    /// Whether appends and increments could turn `value` into something that a reply shows.
    fn matters(&self, value: &str) -> bool {
        let counts_up = |from: u64| match self.reach.and_then(|reach| from.checked_add(reach)) {
            Some(to) => self.numbers_seen.range(from..=to).next().is_some(),
            None => true,
        };
        self.values_read.range(value..).next().is_some_and(|read| read.starts_with(value))
            || number(value).map_or(value.trim().is_empty(), counts_up)
    }

    /// What `call` answers, and what it leaves if it changes the item. The reply is `Unknown` where it
    /// would show a value that nobody saw.
    fn apply(&self, call: &Call, item: Option<&Item>) -> (Reply, Option<Option<Item>>) {
        let written = |value: Option<&str>| {
            let value = value.filter(|it| self.matters(it)).map(Rc::from);
            Some(Some(Item { value, token: None }))
        };
        match (call, item) {
            (Call::Set(value), _) | (Call::Add(value), None) => (Reply::Done, written(Some(value))),
            (Call::Flush, _) | (Call::Delete, Some(_)) => (Reply::Done, Some(None)),
            (Call::Add(_), Some(_)) | (Call::Append(_), None) => (Reply::NotStored, None),
            (_, None) => (Reply::NotFound, None),
            (Call::Get, Some(Item { value: None, .. })) => (Reply::Unknown, None),
            (Call::Get, Some(Item { value: Some(value), token })) => {
                (Reply::Value(value.to_string(), *token), None)
            }
            (Call::Append(text), Some(Item { value, .. })) => {
                (Reply::Done, written(value.as_ref().map(|it| format!("{it}{text}")).as_deref()))
            }
            (Call::Cas(token, value), Some(item)) if item.token == Some(*token) => {
                (Reply::Done, written(Some(value)))
            }
            (Call::Cas(..), Some(_)) => (Reply::Exists, None),
            (Call::Incr(delta), Some(item)) => match item.value.as_deref().and_then(number) {
                Some(old) => {
                    let new = old.wrapping_add(*delta);
                    (Reply::Number(new), written(Some(&new.to_string())))
                }
                None => (Reply::NotNumeric, None),
            },
        }
    }

    /// Whether the item may go or change: its token, which never comes back, is needed no more.
    fn may_replace(&self, state: &State) -> bool {
        state.item.as_ref().and_then(|it| it.token).is_none_or(|token| {
            self.last_need[&token] < state.rest
                && state.open.iter().all(|&at| self.answered[at].token() != Some(token))
        })
    }

    /// When the first of the open operations returned. Nothing invoked later can come next.
    fn deadline(&self, state: &State) -> Duration {
        state.open.iter().map(|&at| self.answered[at].returned).min().unwrap_or(Duration::MAX)
    }

    fn admit(&self, state: &mut State) {
        while self.answered.get(state.rest).is_some_and(|it| it.invoked <= self.deadline(state)) {
            state.open.push(state.rest);
            state.rest += 1;
        }
    }

    /// The state after an open operation, if it can come next, and whether it only looked. Only one
    /// that failed may be placed without its effect.
    fn place(&self, state: &State, position: usize, takes_effect: bool) -> Option<(State, bool)> {
        let operation = self.answered[state.open[position]];
        let same_connection = |&at: &usize| self.answered[at].connection == operation.connection;
        if state.open[..position].iter().any(same_connection) {
            return None;
        }
        let mut item = state.item.clone();
        if let Some(item) = &mut item {
            item.token = item.token.or(operation.token());
        }
        let (reply, change) = self.apply(&operation.call, item.as_ref());
        let fits = match (&reply, &operation.reply) {
            (Reply::Value(value, _), Reply::Value(read, None)) => value == read,
            (reply, given) => reply == given,
        };
        let failed = operation.reply == Reply::Failed;
        if !fits && !failed {
            return None;
        }
        let change = change.filter(|_| takes_effect);
        let only_looked = !failed && change.is_none() && item == state.item;
        let mut next = State { open: state.open.clone(), rest: state.rest, item };
        next.open.remove(position);
        if let Some(item) = change {
            next.item = self.may_replace(&next).then_some(item)?;
        }
        self.admit(&mut next);
        Some((next, only_looked))
    }

    /// What may become of the item before the next answered operation.
    fn drift(&self, state: &State, used: &Used, mut found: impl FnMut(State, Used)) {
        if !self.may_replace(state) {
            return;
        }
        let with = |item| State { item, ..state.clone() };
        let flushing = state.open.iter().any(|&at| self.answered[at].call == Call::Flush);
        if state.item.is_some() && (self.mode == Mode::Lossy || flushing) {
            found(with(None), Rc::clone(used));
        }
        let deadline = self.deadline(state);
        for (at, calls) in self.pending.iter().enumerate() {
            if calls.invoked.get(used[at]).is_some_and(|&invoked| invoked <= deadline)
                && let (_, Some(item)) = self.apply(calls.call, state.item.as_ref())
                && item != state.item
            {
                let mut used = Rc::clone(used);
                if !calls.reusable {
                    Rc::make_mut(&mut used)[at] += 1;
                }
                found(with(item), used);
            }
        }
    }

    fn run(&self) -> Result<(), String> {
        let mut first = State { open: Vec::new(), rest: 0, item: None };
        self.admit(&mut first);
        let mut queue = vec![(first, Used::from(vec![0; self.pending.len()]))];
        for _ in 0..self.answered.len() {
            queue.sort_by_cached_key(|(_, used)| used.iter().sum::<usize>());
            let mut waiting = VecDeque::from(std::mem::take(&mut queue));
            let (mut seen, mut weighed) = (BTreeMap::<State, Vec<Used>>::new(), 0);
            while let Some((state, used)) = waiting.pop_front() {
                // A state is no better for having used up more unanswered calls.
                let rivals = seen.entry(state.clone()).or_default();
                if rivals.iter().any(|rival| rival.iter().zip(&*used).all(|(a, b)| a <= b)) {
                    continue;
                }
                rivals.push(Rc::clone(&used));
                weighed += rivals.len();
                if weighed + queue.len() > MAX_STATES {
                    return Err(self.explain("undecided: too many orders are possible", &seen));
                }
                let failed = |&at: &usize| self.answered[state.open[at]].reply == Reply::Failed;
                let in_vain = (0..state.open.len()).filter(failed).map(|at| (at, false));
                let ways = (0..state.open.len()).map(|at| (at, true)).chain(in_vain);
                let mut next: Vec<_> =
                    ways.filter_map(|(at, effect)| self.place(&state, at, effect)).collect();
                // An operation that only looks loses nothing by going first.
                match next.iter().position(|(_, only_looked)| *only_looked) {
                    Some(at) => next = vec![next.swap_remove(at)],
                    None => {
                        self.drift(&state, &used, |state, used| waiting.push_back((state, used)))
                    }
                }
                queue.extend(next.into_iter().map(|(state, _)| (state, Rc::clone(&used))));
            }
            if queue.is_empty() {
                return Err(self.explain("no order explains this history", &seen));
            }
        }
        Ok(())
    }

    /// Shows where the search ended.
    fn explain(&self, problem: &str, states: &BTreeMap<State, Vec<Used>>) -> String {
        let Some(state) = states.keys().max_by_key(|it| self.deadline(it)) else {
            return problem.to_owned();
        };
        let stuck: Vec<_> = state.open.iter().map(|&at| self.answered[at]).collect();
        let mut shown: Vec<_> =
            self.history.iter().filter(|it| it.invoked <= self.deadline(state)).collect();
        shown.sort_by_key(|it| it.invoked);
        let recent = shown.len().saturating_sub(SHOWN_BEFORE + stuck.len());
        let mut text = format!("{problem}; none of the operations marked > can come next:");
        for (at, &operation) in shown.iter().enumerate() {
            let is_stuck = stuck.iter().any(|&it| std::ptr::eq(it, operation));
            if is_stuck || at >= recent {
                text += &format!("\n{} {operation}", if is_stuck { '>' } else { ' ' });
            }
        }
        text
    }
}
