//! Mutual TLS.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use firesteel_core::{Error, Result};
use firesteel_job::formats::text;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

/// The files for mutual TLS, all in PEM.
pub struct TlsFiles {
    /// The server's certificate, and any chain behind it.
    pub certificate: PathBuf,
    /// That certificate's private key.
    pub key: PathBuf,
    /// The authorities whose certificates admit a caller.
    pub client_authority: PathBuf,
}

impl TlsFiles {
    pub(crate) fn acceptor(&self) -> Result<TlsAcceptor> {
        let provider = Arc::new(firesteel_storage::tls_provider());
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(read_certificates(&self.client_authority)?);
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone())
            .build()
            .map_err(|_| unusable(&self.client_authority, "authority"))?;
        let key = read_key(&self.key)?;
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(Error::new)?
            .with_client_cert_verifier(verifier)
            .with_single_cert(read_certificates(&self.certificate)?, key)
            .map_err(|_| unusable(&self.key, "key for that certificate"))?;
        Ok(TlsAcceptor::from(Arc::new(config)))
    }
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let pem = text::read(path)?;
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    match found {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(unusable(path, "certificate")),
    }
}

fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    let pem = text::read(path)?;
    PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| unusable(path, "private key"))
}

fn unusable(path: &Path, what: &str) -> Error {
    Error::new(format!("{} holds no usable {what}", path.display())).fix("give a file in PEM")
}
