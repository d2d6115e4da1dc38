//! The policies that a server can evict by, and which of them it is using.

use parking_lot::Mutex;

use crate::base::Seconds;
use crate::policy;
use crate::store::{Eviction, Store};

pub(crate) struct Policies {
    /// Those that features provide come first, and hide a built-in one of the same name.
    all: Vec<Eviction>,
    current: Mutex<String>,
}

impl Policies {
    /// Also returns the first policy: an embedding program's `own`, or else the one `named`.
    pub(crate) fn new(
        mut all: Vec<Eviction>,
        own: Option<Eviction>,
        named: &str,
    ) -> (Self, Eviction) {
        all.extend(policy::names().filter_map(Eviction::built_in));
        let first = own.or_else(|| all.iter().find(|it| it.name == named).cloned());
        let first = first.expect("the policy's name was validated");
        (Self { all, current: Mutex::new(first.name.clone()) }, first)
    }

    pub(super) fn current(&self) -> String {
        self.current.lock().clone()
    }

    /// Keeps every item.
    pub(super) fn switch(
        &self,
        name: &str,
        store: &Store,
        now: Seconds,
    ) -> Result<(), &'static str> {
        let eviction = self.all.iter().find(|it| it.name == name).ok_or("it has no such policy")?;
        let mut current = self.current.lock();
        if *current != name {
            if !store.set_policy(eviction, now) {
                return Err("the last switch is still under way; try again in a moment");
            }
            tracing::info!(policy = name, "switched the policy");
            name.clone_into(&mut current);
        }
        Ok(())
    }
}
