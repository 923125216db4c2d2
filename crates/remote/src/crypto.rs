use std::sync::Arc;

use rustls::crypto::CryptoProvider;

/// The application's choice, if it has installed one for the process. Otherwise ring, which builds
/// in seconds and has no post-quantum key exchange.
#[allow(deprecated)]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    let installed = CryptoProvider::get_default().cloned();
    installed.unwrap_or_else(|| Arc::new(rustls::crypto::ring::default_provider()))
}
