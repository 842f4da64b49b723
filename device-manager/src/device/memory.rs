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
