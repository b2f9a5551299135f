//! TLS with a certificate that is made at start-up.

use std::io;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::PrivateKeyDer;
use tokio_rustls::TlsAcceptor;

#[allow(deprecated, reason = "loopback needs no post-quantum key exchange")]
pub fn provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// Also returns the certificate as PEM, for clients to trust.
pub fn self_signed() -> io::Result<(TlsAcceptor, String)> {
    // The default curve makes a handshake ten times as slow.
    let pair =
        rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).map_err(io::Error::other)?;
    let names = rcgen::CertificateParams::new(["127.0.0.1".to_owned(), "localhost".to_owned()]);
    let certificate = names
        .and_then(|names| names.self_signed(&pair))
        .map_err(io::Error::other)?;
    let key = PrivateKeyDer::Pkcs8(pair.serialize_der().into());
    let builder = ServerConfig::builder_with_provider(Arc::new(provider()))
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)?;
    let config = builder
        .with_no_client_auth()
        .with_single_cert(vec![certificate.der().clone()], key)
        .map_err(io::Error::other)?;
    Ok((Arc::new(config).into(), certificate.pem()))
}
