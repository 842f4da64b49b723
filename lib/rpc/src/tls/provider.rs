//! The cryptography behind TLS.

use std::sync::{Arc, LazyLock};

use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};

#[expect(
    deprecated,
    reason = "tickets use ring already, and the other provider needs CMake"
)]
static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| crypto::ring::default_provider().into());

/// The provider that all of Stagger's TLS uses.
pub fn provider() -> Arc<CryptoProvider> {
    PROVIDER.clone()
}

/// Makes [`provider`] the process's default, which HTTP clients look for.
pub fn install_provider() {
    let _ = Arc::unwrap_or_clone(provider()).install_default();
}

/// The algorithms with which signatures are verified.
pub fn algorithms() -> &'static WebPkiSupportedAlgorithms {
    &PROVIDER.signature_verification_algorithms
}
