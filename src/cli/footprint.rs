//! Keeping the process's memory outside the cache small.

/// Takes the program's code out of its resident set, so that only what serving uses
/// comes back. Linux maps 64 KiB around each page that is touched, so reading the settings brings in
/// megabytes that are never needed again. They stay in the page cache until the kernel wants them.
#[allow(unsafe_code)]
pub(super) fn unmap_start_up_code() {
    // A debugger's breakpoints are changes to these pages, and would be lost with them.
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    if !status.contains("TracerPid:\t0\n") {
        return;
    }
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap_or_default();
    let ranges = maps.lines().filter_map(|line| {
        let (range, rest) = line.split_once(' ')?;
        let (start, end) = range.split_once('-')?;
        let address = |hex| usize::from_str_radix(hex, 16).ok();
        rest.starts_with("r-xp").then_some(address(start)?..address(end)?)
    });
    for code in ranges.filter(|it| it.contains(&(unmap_start_up_code as fn() as usize))) {
        let start = std::ptr::without_provenance_mut(code.start);
        // SAFETY: this is the program's own code, mapped read-only from its file and never
        // changed, so each page reads the same when it is next touched.
        unsafe { libc::madvise(start, code.len(), libc::MADV_DONTNEED) };
    }
}

/// Every few seconds, gives the heap's free pages back. Large values pass between nodes through the
/// heap, and glibc would keep the most that each thread has ever needed.
#[allow(unsafe_code)]
pub(super) async fn keep_heap_trimmed() -> std::convert::Infallible {
    loop {
        tokio::time::sleep(std::time::Duration::from_secs(5)).await;
        #[cfg(all(target_os = "linux", target_env = "gnu"))]
        // SAFETY: it takes the allocator's own locks, and touches only memory that is free.
        unsafe {
            libc::malloc_trim(0);
        }
    }
}
