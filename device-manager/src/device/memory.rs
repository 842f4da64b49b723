//! Gives freed buffers back to the system.
//!
//! Fragments of every size wait seconds for their runs, and the holes that they leave would double
//! what the process holds. Mapping each by itself would have every read fault its buffer in.

use std::time::Duration;

const INTERVAL: Duration = Duration::from_secs(2);

pub async fn keep_trimming() {
    loop {
        tokio::time::sleep(INTERVAL).await;
        drop(tokio::task::spawn_blocking(trim).await);
    }
}

#[cfg(target_env = "gnu")]
#[allow(unsafe_code)]
fn trim() {
    // Safe to declare so: it takes no pointer, locks what it walks, and touches only free memory.
    unsafe extern "C" {
        safe fn malloc_trim(pad: usize) -> std::ffi::c_int;
    }
    malloc_trim(0);
}

#[cfg(not(target_env = "gnu"))]
fn trim() {}

/// For a node with a bank, where blocks only pass through memory. Each is then mapped by itself, which
/// leaves no holes and costs some processor time.
#[cfg(target_env = "gnu")]
#[allow(unsafe_code)]
pub fn map_blocks() {
    use std::ffi::c_int;
    const M_MMAP_THRESHOLD: c_int = -3;
    // Safe to declare so: it takes no pointer, and bears only on later allocations.
    unsafe extern "C" {
        safe fn mallopt(parameter: c_int, value: c_int) -> c_int;
    }
    mallopt(M_MMAP_THRESHOLD, 256 << 10);
}

#[cfg(not(target_env = "gnu"))]
pub fn map_blocks() {}
