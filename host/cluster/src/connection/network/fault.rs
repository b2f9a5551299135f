//! Why a connection or an exchange on it failed.

use std::error::Error;
use std::io;

use firesteel_job::problem::with_causes;
use rustls::{AlertDescription, CertificateError};

#[derive(Clone, Copy)]
pub enum Kind {
    /// `origin` is the variable or the field that names the proxy.
    Proxy {
        origin: &'static str,
    },
    ServerCertificate,
    ServerName,
    ClientCertificate,
    Other,
}

pub struct Fault {
    pub kind: Kind,
    pub message: String,
    /// Whether the server may have received the request.
    pub was_sent: bool,
}

impl Fault {
    pub fn unsent(kind: Kind, message: String) -> Self {
        Self {
            kind,
            message,
            was_sent: false,
        }
    }

    /// `context` says what was being tried.
    pub fn of(context: &str, error: &(dyn Error + 'static)) -> Self {
        let kind = tls_cause(error).map_or(Kind::Other, kind_of);
        Self::unsent(kind, format!("{context}: {}", with_causes(error)))
    }
}

pub fn tls_cause<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a rustls::Error> {
    let mut causes = std::iter::successors(Some(error), |cause| (*cause).source());
    causes.find_map(|cause| cause.downcast_ref::<io::Error>()?.get_ref()?.downcast_ref())
}

fn kind_of(error: &rustls::Error) -> Kind {
    match error {
        rustls::Error::InvalidCertificate(
            CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
        ) => Kind::ServerName,
        rustls::Error::InvalidCertificate(_) => Kind::ServerCertificate,
        rustls::Error::AlertReceived(
            AlertDescription::BadCertificate
            | AlertDescription::CertificateExpired
            | AlertDescription::CertificateRequired
            | AlertDescription::CertificateRevoked
            | AlertDescription::CertificateUnknown
            | AlertDescription::DecryptError
            | AlertDescription::UnknownCA,
        ) => Kind::ClientCertificate,
        _ => Kind::Other,
    }
}
