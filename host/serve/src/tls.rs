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

/// All in PEM.
pub struct TlsFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
    pub client_authority: PathBuf,
}

fn unusable<E>(path: &Path, what: &str) -> impl Fn(E) -> Error {
    move |_| {
        Error::new(format!("{} holds no usable {what}", path.display())).fix("give a file in PEM")
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found =
        CertificateDer::pem_slice_iter(text::read(path)?.as_bytes()).collect::<Result<Vec<_>, _>>();
    found
        .ok()
        .filter(|found| !found.is_empty())
        .ok_or(())
        .map_err(unusable(path, "certificate"))
}

impl TlsFiles {
    pub(crate) fn acceptor(&self) -> Result<TlsAcceptor> {
        let provider = Arc::new(firesteel_storage::tls_provider());
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates(&self.client_authority)?);
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone())
            .build()
            .map_err(unusable(&self.client_authority, "authority"))?;
        let key = PrivateKeyDer::from_pem_slice(text::read(&self.key)?.as_bytes())
            .map_err(unusable(&self.key, "private key"))?;
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(Error::new)?
            .with_client_cert_verifier(verifier)
            .with_single_cert(certificates(&self.certificate)?, key);
        Ok(Arc::new(config.map_err(unusable(&self.key, "key for that certificate"))?).into())
    }
}
