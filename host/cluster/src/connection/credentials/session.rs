//! One set of credentials, and the connections that were made with it.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use firesteel_core::{Error, Result};
use http::{HeaderMap, HeaderName, HeaderValue, header};
use jiff::Timestamp;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::oidc;
use super::token_file::{TokenFile, bearer};
use crate::connection::network::pool::Pool;
use crate::connection::network::route::Route;
use crate::connection::settings::client::Client;
use crate::connection::settings::sources::Sources;
use crate::connection::settings::{Impersonation, Login, Settings, User};
use crate::connection::tls::Tls;

const NOT_IN_HEADER_NAMES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

pub struct Session {
    pub pool: Pool,
    /// Whether getting the next session means running a program.
    pub has_plugin: bool,
    headers: HeaderMap,
    token_file: Option<TokenFile>,
    renew_at: Mutex<Option<Timestamp>>,
}

impl Session {
    pub fn sign(&self, headers: &mut HeaderMap) {
        headers.extend(self.headers.clone());
        if let Some(file) = &self.token_file {
            headers.insert(header::AUTHORIZATION, file.header());
        }
    }

    pub fn is_due(&self) -> bool {
        self.renew_at().is_some_and(|time| time <= Timestamp::now())
    }

    pub fn mark_refused(&self) {
        *self.renew_at() = Some(Timestamp::MIN);
    }

    pub fn use_until_refused(&self) {
        *self.renew_at() = None;
    }

    fn renew_at(&self) -> MutexGuard<'_, Option<Timestamp>> {
        self.renew_at.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Makes sessions.
pub struct Opener {
    sources: Sources,
    route: Arc<Route>,
    oidc: oidc::Memory,
    /// Whether the last session did without its plugin. `None` before the first.
    did_without_plugin: Option<bool>,
    had_credentials: bool,
}

impl Opener {
    pub fn new(sources: Sources, route: Route) -> Self {
        Self {
            sources,
            route: Arc::new(route),
            oidc: oidc::Memory::default(),
            did_without_plugin: None,
            had_credentials: false,
        }
    }

    pub fn client(&self) -> Client {
        self.sources.client
    }

    /// Goes back to every source.
    pub async fn reopen(&mut self) -> Result<Session> {
        let settings = self.sources.read()?;
        self.open(settings).await
    }

    pub async fn open(&mut self, mut settings: Settings) -> Result<Session> {
        let expiry = self.fetch_credentials(&mut settings).await?;
        let Settings { cluster, user, .. } = &settings;
        // Between a logout and a login, the server would refuse an anonymous request for good.
        if self.had_credentials && !has_credentials(user) {
            return Err(Error::new("their source no longer has any").fix("log in again"));
        }
        self.had_credentials = has_credentials(user);
        let server = &self.route.server;

        let mut headers = impersonation_headers(&user.impersonation)?;
        if let Some(name) = &settings.user_agent {
            headers.insert(header::USER_AGENT, header_value(name)?);
        }
        let token = token_header(user)?;
        let has_token = token.is_some() || user.token_file.is_some();
        let in_url = server.login.as_ref().filter(|_| !has_token);
        let login = user.login.as_ref().or(in_url);
        let basic = login.and_then(Login::basic);
        let token_file = user.token_file.clone().filter(|_| basic.is_none());
        let token_file = token_file.map(|file| TokenFile::open(file, token.clone()));
        if let Some(value) = basic.or(token) {
            headers.insert(header::AUTHORIZATION, value);
        }

        let identity = user.certificate.as_ref().zip(user.key.as_ref());
        let tls = Tls::for_server(server, cluster, identity, self.sources.environment())?;
        Ok(Session {
            pool: Pool::new(self.route.clone(), tls),
            has_plugin: user.plugin.is_some(),
            headers,
            token_file: token_file.transpose()?,
            // What has expired on arrival may only show that a clock is wrong, so the server
            // decides.
            renew_at: expiry.filter(|time| *time > Timestamp::now()).into(),
        })
    }

    /// Puts in what a provider or a plugin issues, and returns when that ends.
    async fn fetch_credentials(&mut self, settings: &mut Settings) -> Result<Option<Timestamp>> {
        let Settings { cluster, user, .. } = settings;
        let environment = self.sources.environment();
        if let Some(provider) = &user.provider {
            let token = provider.token(&mut self.oidc, cluster, environment).await?;
            let expiry = oidc::expiry(&token);
            user.token = Some(token);
            return Ok(expiry);
        }
        let Some(plugin) = &user.plugin else {
            return Ok(None);
        };
        let server = &self.route.server;
        let url = format!("{}://{}{}", server.scheme, server.authority, server.path);
        let is_first_run = self.did_without_plugin.is_none();
        let issued = plugin.run(cluster, &url, environment, is_first_run).await;
        // Spark runs a plugin even beside other credentials, and kubectl does not. But a job that
        // began as the plugin's user must not go on as another.
        let may_do_without = has_credentials(user) && self.did_without_plugin != Some(false);
        let issued = match issued {
            Err(error) if may_do_without => {
                tracing::warn!(
                    "{}, so the user's other credentials are used",
                    error.message
                );
                self.did_without_plugin = Some(true);
                return Ok(None);
            }
            issued => issued?,
        };
        self.did_without_plugin = Some(false);
        if issued.token.is_some() {
            user.token = issued.token;
            user.token_file = None;
        }
        if let (None, Some((certificate, key))) = (&user.certificate, issued.certificate_and_key) {
            user.certificate = Some(certificate);
            user.key = Some(key);
        }
        Ok(issued.expiry)
    }
}

fn has_credentials(user: &User) -> bool {
    user.token.is_some()
        || user.token_file.is_some()
        || user.login.is_some()
        || user.certificate.is_some()
}

fn token_header(user: &User) -> Result<Option<HeaderValue>> {
    let token = user.token.as_deref();
    let Some(token) = token.filter(|token| !token.trim().is_empty()) else {
        return Ok(None);
    };
    bearer(token).map(Some).ok_or_else(|| {
        Error::new("the token for the API server holds a line break or a control character")
            .fix("give the token alone, on one line")
    })
}

/// Groups without a user are sent too. The server refuses that, which beats acting as someone else.
fn impersonation_headers(wanted: &Impersonation) -> Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    if let Some(user) = &wanted.user {
        headers.insert("impersonate-user", header_value(user)?);
    }
    if let Some(uid) = &wanted.uid {
        headers.insert("impersonate-uid", header_value(uid)?);
    }
    for group in &wanted.groups {
        headers.append("impersonate-group", header_value(group)?);
    }
    for (key, value) in &wanted.extra {
        let key = utf8_percent_encode(key, NOT_IN_HEADER_NAMES);
        let name = HeaderName::try_from(format!("impersonate-extra-{key}")).map_err(Error::new)?;
        headers.append(name, header_value(value)?);
    }
    Ok(headers)
}

fn header_value(text: &str) -> Result<HeaderValue> {
    HeaderValue::try_from(text).map_err(|_| {
        Error::new(format!("{text:?} cannot be sent in a header"))
            .fix("take the control characters out of it")
    })
}
