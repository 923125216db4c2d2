use std::path::Path;
use std::sync::Arc;

use daytank_model::{Error, ErrorKind, Result};
use rustls::ServerConfig;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

pub(super) fn acceptor(certificates: &Path, key: &Path) -> Result<TlsAcceptor> {
    let chain = CertificateDer::pem_file_iter(certificates)
        .and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let chain = chain
        .and_then(|chain| if chain.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(chain) });
    let chain = chain.map_err(|cause| unreadable("certificate", certificates, cause))?;
    let secret =
        PrivateKeyDer::from_pem_file(key).map_err(|cause| unreadable("private key", key, cause))?;
    let config = ServerConfig::builder_with_provider(crate::crypto::provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, secret))
        .map_err(|cause| {
            Error::with_cause(
                ErrorKind::Configuration,
                "the certificate and key cannot be used",
                cause,
            )
        })?;
    Ok(Arc::new(config).into())
}

/// The parser's other errors can quote the file.
fn unreadable(what: &str, path: &Path, cause: pem::Error) -> Error {
    let message = format!("cannot read a PEM {what} from {}", path.display());
    match cause {
        pem::Error::Io(cause) => Error::with_cause(ErrorKind::Configuration, message, cause),
        _ => Error::new(ErrorKind::Configuration, message),
    }
}
