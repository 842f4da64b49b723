//! Tunes glibc's allocator to reuse the memory of blocks, rather than return it to the kernel and
//! fault it in again.

use std::time::Duration;

/// How often the memory that a burst has left free is returned to the kernel.
const TRIM_INTERVAL: Duration = Duration::from_secs(60);

/// Returns free memory to the kernel at intervals, for ever.
pub async fn keep_trimming() {
    loop {
        tokio::time::sleep(TRIM_INTERVAL).await;
        let _ = tokio::task::spawn_blocking(glibc::trim).await;
    }
}

/// Tunes the allocator for a node that handles footage. Call it before starting threads.
pub fn tune_allocator() {
    // Blocks are made on one thread and freed on another, so each further arena keeps holes of its
    // own.
    glibc::set_arenas(
        std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(4) as i32),
    );
    // Just over a usual run, so that reads use the heap.
    glibc::map_from(4608 << 10);
}

/// Tunes the allocator for a node with a bank, where blocks only pass through memory. Each large
/// block then gets its own mapping, which leaves no holes in the heap and costs some processor
/// time.
pub fn map_blocks() {
    glibc::map_from(512 << 10);
}

#[cfg(target_env = "gnu")]
#[allow(unsafe_code)]
mod glibc {
    use std::ffi::c_int;

    const M_TRIM_THRESHOLD: c_int = -1;
    const M_MMAP_THRESHOLD: c_int = -3;
    const M_ARENA_MAX: c_int = -8;

    // Safe to declare so: they take no pointer, and touch only free memory and later allocations.
    unsafe extern "C" {
        safe fn malloc_trim(pad: usize) -> c_int;
        safe fn mallopt(parameter: c_int, value: c_int) -> c_int;
    }

    pub fn trim() {
        malloc_trim(0);
    }

    pub fn set_arenas(max: c_int) {
        mallopt(M_ARENA_MAX, max);
    }

    /// Allocations of at least `bytes` get their own mapping.
    pub fn map_from(bytes: c_int) {
        mallopt(M_MMAP_THRESHOLD, bytes);
        mallopt(M_TRIM_THRESHOLD, 2 * bytes);
    }
}

#[cfg(not(target_env = "gnu"))]
mod glibc {
    pub fn trim() {}

    pub fn set_arenas(_: i32) {}

    pub fn map_from(_: i32) {}
}
