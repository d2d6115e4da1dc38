//! Which keys are resident and which should go next: the index, the history and the policy, kept in
//! step. It holds no item bytes, so the server and the simulator share it.

use arrayvec::ArrayVec;

use super::hash::KeyHash;
use super::history::{self, History};
use super::index::table::{Entry, Location};
use super::index::{Index, Keys, Position, Sample};
use crate::policy::{Departure, MAX_SAMPLES, Memo, Policy, State};

/// With fewer items, their records are in the processor's cache anyway.
const LEAST_ITEMS_TO_CHOOSE_AHEAD: usize = 4096;
const VICTIMS_AHEAD: usize = 8;

pub(crate) struct Catalog {
    index: Index,
    history: History,
    policies: Policies,
    history_ratio: f32,
    max_history_entries: usize,
    /// See [`Self::choose_ahead`].
    next_victims: ArrayVec<(Position, Entry), VICTIMS_AHEAD>,
}

/// The policy, and during a switch the old one, whose states the items from some hash up still have.
struct Policies {
    current: Box<dyn Policy>,
    retiring: Option<(KeyHash, Box<dyn Policy>)>,
}

impl Policies {
    #[inline(always)]
    fn of(&mut self, hash: impl FnOnce() -> KeyHash) -> &mut dyn Policy {
        match &mut self.retiring {
            Some((from, old)) if hash() >= *from => &mut **old,
            _ => &mut *self.current,
        }
    }

    fn popularity(&self, hash: KeyHash, state: State) -> Option<Memo> {
        let old = self.retiring.as_ref().filter(|(from, _)| hash >= *from);
        old.map_or(&self.current, |(_, old)| old).popularity(state)
    }
}

/// How an item came to be stored under a key that had none.
#[derive(Clone, Copy)]
pub(super) enum Arrival {
    /// By a plain write, which is a refill if a miss came before it.
    Set,
    /// By a write that may not be a refill even then.
    Protected,
    /// From another node or a snapshot, with its popularity there.
    Adopted(Option<Memo>),
}

/// An item that is out of the index while it is being rewritten.
#[must_use]
pub(super) struct Detached(State);

impl Catalog {
    pub(crate) fn new(policy: Box<dyn Policy>) -> Self {
        Self {
            index: Index::new(),
            history: History::default(),
            history_ratio: policy.history_ratio(),
            policies: Policies { current: policy, retiring: None },
            max_history_entries: 0,
            next_victims: ArrayVec::new(),
        }
    }

    /// Gives the cache's capacity in the unit of item sizes, and the most that history may take.
    pub(crate) fn resize(&mut self, capacity: u64, max_history_bytes: usize) {
        self.policies.current.resize(capacity);
        self.max_history_entries = max_history_bytes / history::ENTRY_BYTES;
    }

    pub(super) fn index_bytes(&self) -> usize {
        self.index.bytes()
    }

    pub(super) fn history_bytes(&self) -> usize {
        self.history.bytes()
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: KeyHash) {
        self.index.prefetch(hash);
    }

    #[inline]
    pub(super) fn prefetch_history(&self, hash: KeyHash) {
        self.history.prefetch(hash);
    }

    #[inline(always)]
    pub(crate) fn find(
        &self,
        hash: KeyHash,
        is_it: impl FnMut(Location) -> bool,
    ) -> Option<(Position, Location)> {
        self.index.find(hash, is_it).map(|(at, entry)| (at, entry.location))
    }

    #[inline]
    pub(crate) fn hit(&mut self, at: Position) {
        let policy = self.policies.of(|| self.index.table_start(at));
        let state = self.index.state_mut(at);
        *state = policy.read(*state);
    }

    #[inline]
    pub(crate) fn missed(&mut self, hash: KeyHash) {
        self.policies.of(|| hash).missed(hash.remixed());
    }

    pub(crate) fn insert(
        &mut self,
        hash: KeyHash,
        location: Location,
        size: u32,
        keys: &impl Keys,
    ) {
        self.insert_as(Arrival::Set, hash, location, size, keys);
    }

    pub(super) fn insert_as(
        &mut self,
        arrival: Arrival,
        hash: KeyHash,
        location: Location,
        size: u32,
        keys: &impl Keys,
    ) {
        let (memo, key) = (self.history.recall(hash), hash.remixed());
        let policy = self.policies.of(|| hash);
        let state = match arrival {
            Arrival::Set => policy.inserted(key, size, memo),
            Arrival::Protected => {
                let state = policy.inserted(key, size, memo);
                policy.protect(state)
            }
            Arrival::Adopted(popularity) => policy.adopted(key, size, popularity.or(memo)),
        };
        self.index.insert(hash, Entry { location, state }, keys);
    }

    #[inline]
    pub(crate) fn updated(&mut self, at: Position, size: u32) {
        let policy = self.policies.of(|| self.index.table_start(at));
        let state = self.index.state_mut(at);
        *state = policy.updated(*state, size);
    }

    pub(crate) fn remove(&mut self, at: Position, hash: KeyHash, why: Departure, keys: &impl Keys) {
        let Detached(state) = self.detach(at, keys);
        self.history.shrink_towards(self.wanted_history());
        if let Some(memo) =
            self.policies.of(|| hash).removed(state, why).filter(|_| why != Departure::Moved)
        {
            self.remember(hash, memo);
        }
    }

    /// Takes an item out of eviction's reach without the policy seeing it leave.
    pub(super) fn detach(&mut self, at: Position, keys: &impl Keys) -> Detached {
        let state = self.index.entry(at).state;
        self.index.remove(at, keys);
        Detached(state)
    }

    pub(super) fn reattach(
        &mut self,
        item: Detached,
        hash: KeyHash,
        location: Location,
        keys: &impl Keys,
    ) {
        self.index.insert(hash, Entry { location, state: item.0 }, keys);
    }

    pub(super) fn moved(&mut self, hash: KeyHash, from: Location, to: Location) {
        let (at, _) = self.find(hash, |it| it == from).expect("every stored item is indexed");
        self.index.set_location(at, to);
    }

    pub(super) fn popularity(&self, at: Position) -> Option<Memo> {
        self.policies.popularity(self.index.table_start(at), self.index.entry(at).state)
    }

    /// Has the next insertion of a key start from `memo`. History takes memory only once it is used.
    fn remember(&mut self, hash: KeyHash, memo: Memo) {
        self.history.grow_towards(self.wanted_history());
        self.history.remember(hash, memo);
    }

    /// See [`Index::trim`].
    pub(super) fn trim(&mut self, hash: KeyHash, keys: &impl Keys) {
        self.index.trim(hash, keys);
    }

    fn wanted_history(&self) -> usize {
        (((self.index.len() + 1) as f32 * self.history_ratio) as usize)
            .min(self.max_history_entries)
    }

    /// The item that the policy would give up, if there is any item.
    pub(crate) fn victim(&mut self) -> Option<(Position, Location)> {
        while let Some((at, entry)) = self.next_victims.pop() {
            // An item that has been used since has another state.
            if self.index.get(at) == Some(entry) {
                return Some((at, entry.location));
            }
        }
        self.choose(None::<fn(Location) -> bool>)
    }

    /// Chooses the next few victims early, unless some are waiting, so that the caller can prefetch
    /// them together. It stops at a sample that has none, and leaves longer searches for later.
    pub(super) fn choose_ahead(&mut self) -> &[(Position, Entry)] {
        if !self.next_victims.is_empty()
            || self.index.len() < LEAST_ITEMS_TO_CHOOSE_AHEAD
            || self.is_switching()
        {
            return &[];
        }
        let (mut positions, mut states) = (ArrayVec::new(), ArrayVec::new());
        while !self.next_victims.is_full() {
            self.index.sample(&mut positions, &mut states);
            let Some(at) = self.show(&positions, &mut states) else { break };
            self.next_victims.push((at, self.index.entry(at)));
        }
        &self.next_victims
    }

    /// Shows the policy a sample that is not empty, and returns its choice.
    #[inline]
    fn show(&mut self, positions: &[Position], states: &mut Sample<State>) -> Option<Position> {
        let before = states.clone();
        let chosen = self.policies.of(|| self.index.table_start(positions[0])).choose(states);
        if *states != before {
            for (&at, &state) in positions.iter().zip(&*states) {
                *self.index.state_mut(at) = state;
            }
        }
        chosen.map(|at| positions[at])
    }

    /// As [`Self::victim`], of the items that `eligible` accepts, if some turn up in the samples.
    pub(super) fn victim_among(
        &mut self,
        eligible: impl Fn(Location) -> bool,
    ) -> Option<(Position, Location)> {
        self.choose(Some(eligible))
    }

    #[inline]
    fn choose(
        &mut self,
        eligible: Option<impl Fn(Location) -> bool>,
    ) -> Option<(Position, Location)> {
        let (mut positions, mut states) = (ArrayVec::new(), ArrayVec::new());
        let (mut chosen, mut any) = (None, None);
        let (mut shown, mut empty) = (0, 0);
        while empty < MAX_SAMPLES {
            self.index.sample(&mut positions, &mut states);
            if eligible.is_some() || self.is_switching() {
                // During a switch, a sample that spans two tables may hold states of both policies.
                let table = positions
                    .first()
                    .map(|&at| self.index.table_start(at))
                    .filter(|_| self.is_switching());
                positions.retain(|&mut at| {
                    table.is_none_or(|table| table == self.index.table_start(at))
                        && eligible
                            .as_ref()
                            .is_none_or(|eligible| eligible(self.index.entry(at).location))
                });
                states = positions.iter().map(|at| self.index.entry(*at).state).collect();
            }
            let Some(&first) = positions.first() else {
                empty += 1;
                continue;
            };
            (any, shown, empty) = (Some(first), shown + 1, 0);
            chosen = self.show(&positions, &mut states);
            let policy = self.policies.of(|| self.index.table_start(first));
            if chosen.is_some() || shown >= policy.max_samples() {
                break;
            }
        }
        chosen.or(any).map(|at| (at, self.index.entry(at).location))
    }

    pub(super) fn is_switching(&self) -> bool {
        self.policies.retiring.is_some()
    }

    /// Starts a switch, while none is under way. Call [`Self::resize`] next.
    pub(super) fn switch_to(&mut self, policy: Box<dyn Policy>) {
        self.history_ratio = policy.history_ratio();
        self.next_victims.clear();
        self.policies.retiring =
            Some((KeyHash(0), std::mem::replace(&mut self.policies.current, policy)));
        self.index.keeps_boundaries = true;
    }

    /// Passes one table's items from the old policy to the new.
    pub(super) fn convert_some(&mut self, size_at: impl Fn(Location) -> u32) {
        let Some((from, mut old)) = self.policies.retiring.take() else { return };
        let next = self.index.convert_table(from, |Entry { location, state }| {
            let popularity = old.popularity(state);
            old.removed(state, Departure::Moved);
            self.policies.current.adopted(0, size_at(location), popularity)
        });
        self.index.keeps_boundaries = next.is_some();
        self.policies.retiring = next.map(|next| (next, old));
    }

    /// Every item, in an order that has nothing to do with its use.
    pub(super) fn locations(&self) -> impl Iterator<Item = Location> {
        self.index.entries().map(|entry| entry.location)
    }

    /// Every item and its popularity, table by table in the order of their hashes.
    pub(super) fn popularities(&self) -> impl Iterator<Item = (Location, Option<Memo>)> {
        self.index.tables_in_order().flat_map(move |(start, table)| {
            table.entries().map(move |it| (it.location, self.policies.popularity(start, it.state)))
        })
    }

    /// See [`Index::scan`].
    pub(super) fn scan(
        &self,
        from: KeyHash,
        most: usize,
        keys: &impl Keys,
    ) -> (impl Iterator<Item = (KeyHash, Location)>, Option<KeyHash>) {
        let (entries, next) = self.index.scan(from, most, keys);
        (entries.into_iter().map(|(hash, entry)| (hash, entry.location)), next)
    }

    #[cfg(test)]
    pub(super) fn validate(&self, keys: &impl Keys) -> Vec<Location> {
        self.index.validate(keys).iter().map(|entry| entry.location).collect()
    }
}
