//! Files that are not on this machine, or must get off it: templates in, dependencies out.

mod fetch;
mod location;
mod s3;
mod upload;

pub(crate) use fetch::fetch;
pub(crate) use location::Location;
pub(crate) use s3::S3Settings;

pub use upload::{Progress, Upload, Uploader};

#[allow(
    deprecated,
    reason = "the alternative, aws-lc, needs a C toolchain beyond a linker's and minutes to build"
)]
pub(crate) fn tls_provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// `reqwest` is built without a TLS provider of its own, so that only `ring` is compiled.
fn install_tls() {
    let _ = tls_provider().install_default();
}
