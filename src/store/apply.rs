//! The meaning of each operation.

use super::catalog::Arrival;
use super::items::record::Layout;
use super::shard::{Gathered, Resident, Shard, Target};
use crate::base::{
    Contest, Count, Counted, Delete, Expiry, Found, Get, Marks, Meta, Mode, Op, Outcome, Payload,
    Put, Refusal, Ttl, Value,
};
use crate::policy::Departure;
use crate::protocol::c_number;

type Attempt<'a> = Result<Outcome<'a>, Refusal>;

impl Shard {
    #[inline(always)]
    pub(super) fn apply(&mut self, target: Target<'_>, op: &Op<'_>) -> Outcome<'_> {
        self.hot_keys.note(target.key, target.now);
        let old = self.find(target);
        if let Some(partitions) = &mut self.partitions {
            let value_bytes = match op {
                Op::Get(_) => old.map_or(0, |old| old.layout.value_len()),
                Op::Put(put) => put.value.len(),
                _ => 0,
            };
            partitions.note_traffic(target.hash, target.key.len() + value_bytes);
            if old.is_none() && op.may_change() {
                self.report_missed_write(target);
            }
        }
        match op {
            Op::Get(get) => return self.get(target, old, get),
            Op::Put(put) => self.put(target, old, put),
            Op::Delete(delete) => self.delete(target, old, delete),
            Op::Count(count) => self.count(target, old, count),
            Op::Reject { reason, invalidate } => {
                if let Some(old) = old.filter(|_| *invalidate) {
                    self.remove(&old, target.hash, Departure::Deleted);
                }
                Err(*reason)
            }
        }
        .unwrap_or_else(Outcome::Refused)
    }

    #[inline]
    fn fresh_meta(&self, target: Target<'_>, flags: u32, ttl: Ttl, new_cas: u64) -> Meta {
        Meta {
            flags,
            cas: self.shared.cas_or_next(new_cas),
            expiry: ttl.expiry(target.now),
            accessed: target.now,
            marks: Marks::NONE,
        }
    }

    #[inline(always)]
    pub(super) fn get(
        &mut self,
        target: Target<'_>,
        old: Option<Resident>,
        get: &Get,
    ) -> Outcome<'_> {
        if !get.peek {
            self.extensions.iter_mut().for_each(|it| it.read(target.key, old.is_some()));
        }
        let Some(mut item) = old else {
            if !get.peek {
                self.catalog.missed(target.hash);
            }
            return match get.contest {
                Some(Contest { vivify: Some(ttl), new_cas, .. }) => {
                    self.vivify(target, ttl, new_cas, get.peek)
                }
                _ => Outcome::Refused(Refusal::NotFound),
            };
        };
        let before = item.meta;
        let expiry = get.touch.map_or(before.expiry, |ttl| ttl.expiry(target.now));
        let won = get.contest.is_some_and(|contest| {
            let compared = if contest.recache_after_touch { expiry } else { before.expiry };
            let due = contest
                .recache
                .is_some_and(|ttl| ttl != Ttl(0) && compared < ttl.expiry(target.now));
            !before.marks.has(Marks::CLAIMED) && (due || before.marks.has(Marks::STALE))
        });
        if won || expiry != before.expiry {
            let marks = if won { before.marks.with(Marks::CLAIMED, true) } else { before.marks };
            item = self.amend(target, item, Meta { expiry, marks, ..before });
        }
        if !get.peek {
            self.catalog.hit(item.position);
            self.items.mark_read(item.location, target.now);
        }
        let value = self.items.value(item.location, item.layout);
        Outcome::Found(Found {
            meta: before,
            value,
            bytes: item.layout.bytes(),
            won,
            created: false,
        })
    }

    fn vivify(
        &mut self,
        target: Target<'_>,
        ttl: Ttl,
        new_cas: u64,
        peek: bool,
    ) -> Outcome<'static> {
        let meta = self.fresh_meta(target, 0, ttl, new_cas);
        let stored = Meta { marks: Marks::CLAIMED.with(Marks::FETCHED, !peek), ..meta };
        if self.store(target, None, &stored, Payload::default()).is_err() {
            return Outcome::Refused(Refusal::NotFound);
        }
        Outcome::Found(Found {
            meta: Meta { expiry: Expiry::NEVER, ..meta },
            value: Value::default(),
            bytes: Layout::new(target.key.len(), &meta, 0).bytes(),
            won: true,
            created: true,
        })
    }

    #[inline(never)]
    fn put(
        &mut self,
        target: Target<'_>,
        old: Option<Resident>,
        put: &Put<'_>,
    ) -> Attempt<'static> {
        let mut stale_over = None;
        match (put.mode, &old, put.compare) {
            (Mode::Set | Mode::Replace, None, Some(_)) => return Err(Refusal::NotFound),
            (Mode::Set | Mode::Replace, Some(old), Some(cas))
                if cas == 0 || cas != old.meta.cas =>
            {
                if !(put.allow_stale && (1..old.meta.cas).contains(&cas)) {
                    return Err(Refusal::Exists);
                }
                stale_over = Some(old.meta);
            }
            (Mode::Add, Some(old), _) => {
                // Whoever tried now relies on the item being there, as on a lock.
                self.catalog.hit(old.position);
                return Err(Refusal::NotStored);
            }
            (Mode::Append | Mode::Prepend, Some(old), _) => return self.extend(target, *old, put),
            (Mode::Append | Mode::Prepend, None, _) if !put.vivify => {
                return Err(Refusal::NotStored);
            }
            (Mode::Replace, None, None) => return Err(Refusal::NotStored),
            _ => {}
        }
        let mut meta = self.fresh_meta(target, put.flags, put.ttl, put.new_cas);
        if let Some(old) = stale_over {
            meta.expiry = old.expiry;
            meta.marks = Marks::STALE.with(Marks::CLAIMED, old.marks.has(Marks::CLAIMED));
        }
        meta.marks = meta.marks.with(Marks::BASE64_KEY, put.base64_key);
        let arrival = if put.mode == Mode::Set { Arrival::Set } else { Arrival::Protected };
        if meta.expiry.has_passed(target.now) {
            if let Some(old) = old {
                self.remove(&old, target.hash, Departure::Deleted);
            }
        } else if let Err(reason) = self.store_as(arrival, target, old, &meta, put.value) {
            return Err(self.refuse(target, put, reason));
        }
        Ok(Outcome::Stored { cas: meta.cas, value_bytes: put.value.len() })
    }

    /// Drops the old value of a write that found no memory, where memcached would.
    fn refuse(&mut self, target: Target<'_>, put: &Put<'_>, reason: Refusal) -> Refusal {
        if let Some(old) = self.find(target).filter(|_| put.invalidates()) {
            self.remove(&old, target.hash, Departure::Deleted);
        }
        reason
    }

    fn extend(&mut self, target: Target<'_>, old: Resident, put: &Put<'_>) -> Attempt<'static> {
        if put.compare.is_some_and(|cas| cas != 0 && cas != old.meta.cas) {
            return Err(Refusal::Exists);
        }
        let value_bytes = old.layout.value_len() + put.value.len();
        if !self.shared.item_limit.allows(target.key.len(), old.meta.flags, value_bytes) {
            return Err(Refusal::NotStored);
        }
        let joined = {
            let (stored, added) = (self.items.value(old.location, old.layout), put.value.chunks());
            match put.mode {
                Mode::Prepend => Gathered::new(&self.shared, added.chain(stored.chunks())),
                _ => Gathered::new(&self.shared, stored.chunks().chain(added)),
            }
        };
        let meta = Meta {
            expiry: old.meta.expiry,
            ..self.fresh_meta(target, old.meta.flags, Ttl(0), put.new_cas)
        };
        self.store(target, Some(old), &meta, joined.payload())
            .map_err(|reason| self.refuse(target, put, reason))?;
        Ok(Outcome::Stored { cas: meta.cas, value_bytes })
    }

    fn delete(
        &mut self,
        target: Target<'_>,
        old: Option<Resident>,
        delete: &Delete,
    ) -> Attempt<'static> {
        let old = old.ok_or(Refusal::NotFound)?;
        if delete.compare.is_some_and(|cas| cas != old.meta.cas) {
            return Err(Refusal::Exists);
        }
        if !delete.mark_stale && delete.empty.is_none() {
            self.remove(&old, target.hash, Departure::Deleted);
            return Ok(Outcome::Deleted);
        }
        let mut meta = self.fresh_meta(
            target,
            delete.empty.unwrap_or(0),
            delete.ttl.unwrap_or_default(),
            delete.new_cas,
        );
        if delete.empty.is_some() {
            meta.marks = Marks::NONE.with(Marks::STALE, delete.mark_stale);
            self.store(target, Some(old), &meta, Payload::default())?;
        } else {
            let expiry = if delete.ttl.is_some() { meta.expiry } else { old.meta.expiry };
            let marks = old.meta.marks.with(Marks::STALE, true).with(Marks::CLAIMED, false);
            self.note_update(&old);
            self.amend(target, old, Meta { cas: meta.cas, expiry, marks, ..old.meta });
        }
        Ok(Outcome::Deleted)
    }

    fn count(
        &mut self,
        target: Target<'_>,
        old: Option<Resident>,
        count: &Count,
    ) -> Attempt<'static> {
        let (value, meta) = match &old {
            Some(old) => {
                let stored = self.items.value(old.location, old.layout);
                if stored.len > 0
                    && count.compare.is_some_and(|cas| cas != 0 && cas != old.meta.cas)
                {
                    return Err(Refusal::Exists);
                }
                let current = stored
                    .chunks()
                    .next()
                    .and_then(c_number::unsigned)
                    .ok_or(Refusal::NotNumeric)?;
                let value = match count.decrement {
                    true => current.saturating_sub(count.delta),
                    false => current.wrapping_add(count.delta),
                };
                let mut meta = self.fresh_meta(
                    target,
                    old.meta.flags,
                    count.touch.unwrap_or_default(),
                    count.new_cas,
                );
                if count.touch.is_none() {
                    meta.expiry = old.meta.expiry;
                }
                // memcached changes a counter in place, marks and all, unless it grows.
                if itoa::Buffer::new().format(value).len() <= stored.len {
                    meta.marks = old.meta.marks;
                }
                drop(stored);
                self.catalog.hit(old.position);
                (value, meta)
            }
            None => {
                self.catalog.missed(target.hash);
                let (initial, ttl) = count.vivify.ok_or(Refusal::NotFound)?;
                (initial, self.fresh_meta(target, 0, ttl, count.new_cas))
            }
        };
        self.store(target, old, &meta, itoa::Buffer::new().format(value).as_bytes().into())?;
        Ok(Outcome::Counted(Counted {
            value,
            cas: meta.cas,
            previous_expiry: old.map_or(Expiry::NEVER, |old| old.meta.expiry),
            created: old.is_none(),
        }))
    }
}
