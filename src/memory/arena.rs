//! The process's pool of pages. All of the store's `unsafe` code is here.
//!
//! Memory is mapped in large regions that are never unmapped, so a [`Page`] can own its bytes like
//! a `Box` without borrowing from anything.

#![allow(unsafe_code)]

use std::alloc::{Layout, handle_alloc_error};
use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::time::Duration;

use nix::sys::mman::{MapFlags, ProtFlags, mmap_anonymous};
use nix::unistd::{SysconfVar, sysconf};
use parking_lot::{Condvar, Mutex};

/// The size of every page.
pub(crate) const PAGE_BYTES: usize = 8192;

const REGION_BYTES: usize = 64 << 20;
const HUGE_PAGE_BYTES: usize = 2 << 20;

type PageBytes = [u8; PAGE_BYTES];

/// The address of one page. Each page has exactly one of these, in the arena or in a [`Page`].
struct Address(NonNull<PageBytes>);

// SAFETY: an `Address` is the only pointer to its plain bytes, so it may move between threads.
unsafe impl Send for Address {}
// SAFETY: a shared `Address` gives out shared references only.
unsafe impl Sync for Address {}

struct Arena {
    /// Pages that are resident: returned ones, and those touched ahead of need. They go first.
    idle: Vec<Address>,
    /// Idle pages by address, each waiting for the rest of its system page to be idle too.
    waiting: BTreeMap<usize, Address>,
    /// Pages that take no physical memory until they are written.
    untouched: Vec<Address>,
    /// The first page of each region, kept only to give advice about the region.
    regions: Vec<usize>,
}

static ARENA: Mutex<Arena> = Mutex::new(Arena::new());

static RUNNING_LOW: Condvar = Condvar::new();
const LOW_PAGES: usize = HUGE_PAGE_BYTES / PAGE_BYTES;

impl Arena {
    const fn new() -> Self {
        Self {
            idle: Vec::new(),
            waiting: BTreeMap::new(),
            untouched: Vec::new(),
            regions: Vec::new(),
        }
    }

    fn take(&mut self) -> Address {
        if self.idle.len() == LOW_PAGES || self.idle.is_empty() {
            RUNNING_LOW.notify_all();
        }
        loop {
            let resident = self.idle.pop().or_else(|| Some(self.waiting.pop_first()?.1));
            if let Some(address) = resident.or_else(|| self.untouched.pop()) {
                return address;
            }
            self.map_region();
        }
    }

    /// Looks at the idle pages from `first` on, and takes out those that make up whole, aligned units
    /// of `unit_bytes`. Each unit's pages are together and in order.
    fn take_whole_units(&mut self, first: usize, unit_bytes: usize) -> Vec<Address> {
        let mut whole = Vec::new();
        for page in self.idle.split_off(first) {
            let at = page.0.addr().get();
            self.waiting.insert(at, page);
            let unit = at - at % unit_bytes..at - at % unit_bytes + unit_bytes;
            if self.waiting.range(unit.clone()).count() == unit_bytes / PAGE_BYTES {
                whole.extend(unit.step_by(PAGE_BYTES).filter_map(|at| self.waiting.remove(&at)));
            }
        }
        whole
    }

    fn map_region(&mut self) {
        const BYTES: NonZeroUsize = NonZeroUsize::new(REGION_BYTES + HUGE_PAGE_BYTES).unwrap();
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: a new anonymous mapping at an address of the kernel's choice aliases nothing.
        let mapping = unsafe { mmap_anonymous(None, BYTES, access, MapFlags::MAP_PRIVATE) };
        let Ok(mapping) = mapping else { handle_alloc_error(Layout::new::<[u8; REGION_BYTES]>()) };
        let start = mapping.cast::<PageBytes>().as_ptr();
        let start = start.map_addr(|address| address.next_multiple_of(HUGE_PAGE_BYTES));
        advise_huge_pages(start.addr(), true);
        self.regions.push(start.addr());
        let pages = (0..REGION_BYTES / PAGE_BYTES).rev();
        self.untouched
            .extend(pages.filter_map(|page| NonNull::new(start.wrapping_add(page)).map(Address)));
    }
}

/// Lookups land on random pages, so with small pages nearly every one misses the TLB.
#[cfg(target_os = "linux")]
fn advise_huge_pages(region: usize, wanted: bool) {
    let advice = if wanted { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE };
    // SAFETY: the range is one of our regions, and this advice changes none of its contents.
    unsafe { libc::madvise(std::ptr::without_provenance_mut(region), REGION_BYTES, advice) };
}

#[cfg(not(target_os = "linux"))]
fn advise_huge_pages(_region: usize, _wanted: bool) {}

/// Makes one huge page's worth of pages resident, unless more than `bytes` would then be idle. The
/// first touch of a huge page can take over 10 ms, so call this off the workers.
pub(crate) fn touch_ahead(bytes: usize) -> bool {
    touch(&ARENA, bytes)
}

fn touch(pool: &Mutex<Arena>, bytes: usize) -> bool {
    let mut arena = pool.lock();
    if (arena.idle.len() + arena.waiting.len()) * PAGE_BYTES + HUGE_PAGE_BYTES > bytes {
        return false;
    }
    if arena.untouched.is_empty() {
        arena.map_region();
    }
    // It stops at the end of a huge page, so that no worker meets one that is being touched.
    let last = (arena.untouched.len() - 1) / LOW_PAGES * LOW_PAGES;
    let pages = arena.untouched.split_off(last);
    drop(arena);
    for (page, offset) in pages.iter().flat_map(|it| [(it, 0), (it, PAGE_BYTES / 2)]) {
        // SAFETY: we hold the only address of the page, and the offset is within it.
        unsafe { page.0.cast::<u8>().add(offset).write_volatile(0) };
    }
    pool.lock().idle.splice(0..0, pages);
    true
}

/// Blocks until few resident pages are left, or for at most `limit`.
pub(crate) fn wait_for_demand(limit: Duration) {
    RUNNING_LOW.wait_for(&mut ARENA.lock(), limit);
}

/// Returns up to `most` idle pages to the operating system, leaving `keep`. True if more remain.
pub(crate) fn release_idle_pages(keep: usize, most: usize) -> bool {
    let Ok(Some(system_page_bytes)) = sysconf(SysconfVar::PAGE_SIZE) else { return false };
    release(&ARENA, system_page_bytes as usize, keep, most)
}

fn release(pool: &Mutex<Arena>, system_page_bytes: usize, keep: usize, most: usize) -> bool {
    // The kernel discards whole pages of its own, which on arm64 can hold several of ours.
    let unit_bytes = system_page_bytes.max(PAGE_BYTES);
    let mut arena = pool.lock();
    let first = arena.idle.len().saturating_sub(most).max(keep);
    if first >= arena.idle.len() {
        return false;
    }
    // Otherwise the kernel would in time rebuild the huge pages, and take the memory back.
    for region in std::mem::take(&mut arena.regions) {
        advise_huge_pages(region, false);
    }
    let released = arena.take_whole_units(first, unit_bytes);
    drop(arena);
    for unit in released.chunks(unit_bytes / PAGE_BYTES) {
        // SAFETY: we hold the only address of each page in the range, and whole system pages make
        // it up. It stays mapped and reads as zeros afterwards.
        unsafe { libc::madvise(unit[0].0.as_ptr().cast(), unit_bytes, libc::MADV_DONTNEED) };
    }
    pool.lock().untouched.extend(released);
    first > keep
}

/// An owned page, aligned to at least 4 KiB. Dropping it returns it to the pool.
pub(crate) struct Page(Address);

impl Page {
    /// A page holding whatever its last owner left in it.
    pub(crate) fn dirty() -> Self {
        Self(ARENA.lock().take())
    }

    fn precedes(&self, next: &Self) -> bool {
        self.0.0.as_ptr().wrapping_add(1) == next.0.0.as_ptr()
    }

    pub(crate) fn zeroed() -> Self {
        let mut page = Self::dirty();
        page.fill(0);
        page
    }
}

impl Deref for Page {
    type Target = PageBytes;

    #[inline]
    fn deref(&self) -> &PageBytes {
        // SAFETY: the page is mapped for ever, initialised by the kernel, and owned by `self`.
        unsafe { self.0.0.as_ref() }
    }
}

impl DerefMut for Page {
    #[inline]
    fn deref_mut(&mut self) -> &mut PageBytes {
        // SAFETY: as for `deref`, and `&mut self` makes the access exclusive.
        unsafe { self.0.0.as_mut() }
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        ARENA.lock().idle.push(Address(self.0.0));
    }
}

/// The bytes of these pages, with neighbours in memory joined. The kernel copies a few long runs
/// faster than many short ones.
pub(crate) fn runs(pages: &[Page]) -> impl Iterator<Item = &[u8]> {
    // SAFETY: `run` covers exactly pages that are borrowed for as long as the result.
    pages.chunk_by(Page::precedes).map(|pages| unsafe { run(pages).as_ref() })
}

/// As [`runs`], for writing.
pub(crate) fn runs_mut(pages: &mut [Page]) -> impl Iterator<Item = &mut [u8]> {
    // SAFETY: `run` covers exactly pages that are borrowed exclusively for as long as the result.
    pages.chunk_by_mut(Page::precedes).map(|pages| unsafe { run(pages).as_mut() })
}

/// Neighbours are in one mapping, since each region is followed by unused bytes of its own.
fn run(neighbours: &[Page]) -> NonNull<[u8]> {
    NonNull::slice_from_raw_parts(neighbours[0].0.0.cast(), neighbours.len() * PAGE_BYTES)
}

/// Asks the processor to start loading the cache lines at these offsets, in bounds or not.
#[inline]
pub(crate) fn prefetch<T, const N: usize>(values: &[T], offsets: [usize; N]) {
    offsets
        .into_iter()
        .for_each(|offset| prefetch_line(values.as_ptr().wrapping_add(offset).cast()));
}

#[inline]
fn prefetch_line(address: *const i8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint that cannot fault, and every x86-64 processor has it.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address, std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch is a hint that cannot fault, and changes no register or memory.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_system_page_goes_back_once_all_of_it_is_idle() {
        const SYSTEM_PAGE_BYTES: usize = 64 << 10;
        let pool = Mutex::new(Arena::new());
        let mut pages: Vec<_> = (0..32).map(|_| Page(pool.lock().take())).collect();
        pages.iter_mut().for_each(|page| page.fill(1));
        let owned = pages.remove(11);
        fastrand::Rng::with_seed(1).shuffle(&mut pages);
        for page in pages.into_iter().map(std::mem::ManuallyDrop::new) {
            pool.lock().idle.push(Address(page.0.0));
        }
        while release(&pool, SYSTEM_PAGE_BYTES, 0, 3) {}

        assert!(owned.iter().all(|&byte| byte == 1));
        let again: Vec<_> = (0..31).map(|_| Page(pool.lock().take())).collect();
        let first_bytes: Vec<_> = again.iter().map(|page| page[0]).collect();
        assert_eq!(first_bytes, [&[1; 7][..], &[0; 24]].concat());
    }

    #[test]
    fn pages_are_touched_ahead_up_to_the_limit_and_handed_out_in_order() {
        let pool = Mutex::new(Arena::new());
        let mut pages = vec![Page(pool.lock().take())];
        while touch(&pool, 3 * HUGE_PAGE_BYTES) {}
        assert_eq!(pool.lock().idle.len(), 3 * LOW_PAGES - 1);
        pages.extend((0..4 * LOW_PAGES).map(|_| Page(pool.lock().take())));
        assert_eq!(runs(&pages).count(), 1);
    }

    #[test]
    fn releasing_idle_pages_leaves_owned_ones_whole() {
        let mut pages: Vec<_> = (0..200).map(|_| Page::dirty()).collect();
        for (number, page) in pages.iter_mut().enumerate() {
            page.fill(number as u8);
        }
        let kept: Vec<_> = pages.into_iter().enumerate().step_by(2).collect();
        release_idle_pages(0, 1000);
        let _reused: Vec<_> = (0..200).map(|_| Page::zeroed()).collect();
        for (number, page) in kept {
            assert!(page.iter().all(|&byte| byte == number as u8));
        }
    }
}
