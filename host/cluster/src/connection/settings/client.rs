//! Who connects, and the conf keys that Spark reads for that party.

use std::time::Duration;

use firesteel_core::{Conf, Error, Result, keys};
use firesteel_job::Environment;

use super::material::Material;
use super::{Settings, User};

const DEFAULT_TIMEOUT_MILLIS: u32 = 10_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Submitter,
    ClusterModeDriver,
    ClientModeDriver,
}

/// Who connects, which decides the keys that are read.
#[derive(Clone, Copy)]
pub struct Client(Role);

impl Client {
    pub const SUBMISSION: Self = Self(Role::Submitter);

    /// The API server that a driver with this conf talks to, and how.
    pub fn of_driver(conf: &Conf) -> (String, Self) {
        let (master, role) = match conf.flag(keys::SUBMIT_IN_DRIVER) {
            Ok(Some(true)) => (keys::DRIVER_MASTER, Role::ClusterModeDriver),
            _ => (keys::MASTER, Role::ClientModeDriver),
        };
        let master = conf.get(master).unwrap_or("kubernetes.default.svc");
        let address = master.trim_start_matches("k8s://");
        let url = if address.contains("://") {
            address.to_owned()
        } else {
            format!("https://{address}")
        };
        (url, Self(role))
    }

    pub(crate) fn is_driver(self) -> bool {
        self.0 != Role::Submitter
    }

    pub(crate) fn is_cluster_mode_driver(self) -> bool {
        self.0 == Role::ClusterModeDriver
    }

    /// The key for a credential, such as `caCertFile`.
    pub(crate) fn key(self, name: &str) -> String {
        let prefix = match self.0 {
            Role::Submitter => keys::SUBMISSION_CREDENTIALS_PREFIX,
            Role::ClusterModeDriver => keys::MOUNTED_CREDENTIALS_PREFIX,
            Role::ClientModeDriver => keys::CLIENT_CREDENTIALS_PREFIX,
        };
        format!("{prefix}{name}")
    }

    pub(crate) fn request_timeout(self, conf: &Conf) -> Result<Option<Duration>> {
        match self.0 {
            Role::Submitter => timeout(conf, keys::SUBMISSION_REQUEST_TIMEOUT),
            _ => timeout(conf, keys::DRIVER_REQUEST_TIMEOUT),
        }
    }

    pub(crate) fn connection_timeout(self, conf: &Conf) -> Result<Option<Duration>> {
        match self.0 {
            Role::Submitter => timeout(conf, keys::SUBMISSION_CONNECTION_TIMEOUT),
            _ => timeout(conf, keys::DRIVER_CONNECTION_TIMEOUT),
        }
    }

    /// The keys win over every other source.
    pub(crate) fn apply_keys(
        self,
        settings: &mut Settings,
        conf: &Conf,
        environment: &Environment,
    ) -> Result<()> {
        let file = |name: &str| {
            let key = self.key(name);
            let Some(path) = conf.get(&key).map(|path| environment.path(path)) else {
                return Ok(None);
            };
            // It is not read yet, since it may be a pipe.
            if let Err(error) = path.metadata() {
                let complaint = format!("cannot read {}: {error}", path.display());
                return Err(Error::at(key, complaint).fix("name a readable file on this machine"));
            }
            Ok(Some(Material::file(path, key)))
        };
        let Settings { cluster, user, .. } = settings;
        if let Some(authority) = file("caCertFile")? {
            cluster.authorities = vec![authority];
        }
        if let Some(certificate) = file("clientCertFile")? {
            user.certificate = Some(certificate);
        }
        if let Some(key) = file("clientKeyFile")? {
            user.key = Some(key);
        }
        cluster.trusts_any_server |= conf.flag(keys::TRUST_CERTIFICATES)? == Some(true);

        let token_key = self.key("oauthToken");
        let token = conf.get(&token_key).map(str::to_owned);
        let token_file = file("oauthTokenFile")?;
        if let (Some(_), Some(file)) = (&token, &token_file) {
            let clash = format!("cannot be combined with {token_key}");
            return Err(Error::at(&file.origin, clash).fix("drop one of them"));
        }
        if token.is_some() || token_file.is_some() {
            *user = User {
                token,
                token_file,
                ..user.without_authorization()
            };
        }
        Ok(())
    }
}

/// Zero means no limit.
fn timeout(conf: &Conf, key: &str) -> Result<Option<Duration>> {
    let millis = conf.count(key)?.unwrap_or(DEFAULT_TIMEOUT_MILLIS);
    Ok((millis > 0).then(|| Duration::from_millis(millis.into())))
}
