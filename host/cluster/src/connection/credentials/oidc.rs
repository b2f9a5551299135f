//! The `oidc` auth provider: an ID token in the kubeconfig, which its issuer renews.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use firesteel_core::{Error, Result};
use firesteel_job::Environment;
use firesteel_job::formats::text;
use http::{HeaderValue, Method, StatusCode, header};
use http_body_util::{BodyExt, Limited};
use jiff::Timestamp;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use crate::connection::network::pool::Pool;
use crate::connection::network::route::Route;
use crate::connection::settings::address::Address;
use crate::connection::settings::kubeconfig;
use crate::connection::settings::{Cluster, Login, Provider};
use crate::connection::tls::Tls;

const TIMEOUT: Duration = Duration::from_secs(30);
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

#[derive(Clone, PartialEq)]
struct Tokens {
    id: Option<String>,
    refresh: Option<String>,
}

/// What one renewal must know of the one before.
#[derive(Default)]
pub struct Memory {
    /// The ID token that was in use until now.
    spent: Option<String>,
    /// What the kubeconfig still holds because it cannot be written, and what it should hold.
    unsaved: Option<(Tokens, Tokens)>,
}

impl Provider {
    /// An ID token. The issuer is asked only if the kubeconfig's has expired or was refused.
    pub async fn token(
        &self,
        memory: &mut Memory,
        cluster: &Cluster,
        environment: &Environment,
    ) -> Result<String> {
        let in_file = Tokens {
            id: self.id_token.clone(),
            refresh: self.refresh_token.clone(),
        };
        let known = match &memory.unsaved {
            Some((outdated, newer)) if *outdated == in_file => newer.clone(),
            _ => in_file.clone(),
        };
        let is_usable = |token: &str| {
            memory.spent.as_deref() != Some(token)
                && expiry(token).is_none_or(|expiry| expiry > Timestamp::now())
        };
        let token = match (known.id, known.refresh) {
            (Some(token), refresh) if is_usable(&token) || refresh.is_none() => token,
            (_, None) => return Err(self.error("the kubeconfig has no id-token or refresh-token")),
            (_, Some(refresh)) => {
                let issuer = Issuer::of(self, cluster, environment);
                let reply = tokio::time::timeout(TIMEOUT, self.renew(&issuer, refresh)).await;
                let reply = reply.unwrap_or_else(|_| Err(Error::new("the issuer does not answer")));
                let (id, refresh) = reply.map_err(|error| self.error(&error.message))?;
                if !self.save(&id, &refresh) {
                    let newer = Tokens {
                        id: Some(id.clone()),
                        refresh: Some(refresh),
                    };
                    memory.unsaved = Some((in_file, newer));
                }
                id
            }
        };
        memory.spent = Some(token.clone());
        Ok(token)
    }

    /// The next ID token and refresh token.
    async fn renew(&self, issuer: &Issuer<'_>, refresh_token: String) -> Result<(String, String)> {
        let url = self.issuer.as_deref();
        let url = url.ok_or_else(|| Error::new("the kubeconfig has no idp-issuer-url"))?;
        let url = url.trim_end_matches('/');
        let url = format!("{url}/.well-known/openid-configuration");
        let (status, discovery) = issuer.ask(&url, None, None).await?;
        let endpoint = discovery["token_endpoint"].as_str();
        let endpoint = endpoint
            .ok_or_else(|| Error::new(format!("the issuer names no token_endpoint ({status})")))?;

        let escape = |text: &str| utf8_percent_encode(text, RESERVED).to_string();
        let client = Login {
            name: escape(&self.client.name),
            password: escape(&self.client.password),
        };
        let mut form = format!(
            "grant_type=refresh_token&refresh_token={}",
            escape(&refresh_token)
        );
        // Some issuers want the client's secret in a header, and others in the form.
        let login = client.basic();
        let (mut status, mut reply) = issuer.ask(endpoint, Some(&form), login).await?;
        if status.is_client_error() {
            form += &format!("&client_id={}", client.name);
            if !client.password.is_empty() {
                form += &format!("&client_secret={}", client.password);
            }
            (status, reply) = issuer.ask(endpoint, Some(&form), None).await?;
        }
        let Some(id_token) = reply["id_token"].as_str() else {
            let reason = reply["error"].as_str().unwrap_or("no id_token");
            return Err(Error::new(format!("the issuer answers {status}: {reason}")));
        };
        let next = reply["refresh_token"].as_str();
        let next = next.filter(|token| !token.is_empty());
        Ok((id_token.into(), next.map_or(refresh_token, str::to_owned)))
    }

    /// An issuer may accept a refresh token only once, so `kubectl` needs the new one too.
    fn save(&self, id_token: &str, refresh_token: &str) -> bool {
        let fields = [("id-token", id_token), ("refresh-token", refresh_token)];
        let saved = kubeconfig::update_provider(&self.kubeconfig, &self.user, &fields);
        if let Err(error) = &saved {
            tracing::warn!(
                "the renewed OIDC tokens are not saved in {}: {}",
                self.kubeconfig.display(),
                error.message
            );
        }
        saved.is_ok()
    }

    fn error(&self, cause: &str) -> Error {
        let user = &self.user;
        Error::new(format!("cannot renew the OIDC token of {user:?}: {cause}"))
            .fix("log in again, or check the kubeconfig's auth-provider")
    }
}

/// When a JSON web token says that it ends.
pub fn expiry(token: &str) -> Option<Timestamp> {
    let claims = token.split('.').nth(1)?.trim_end_matches('=');
    let claims = BASE64_URL_SAFE_NO_PAD.decode(claims).ok()?;
    let claims: Value = serde_json::from_slice(&claims).ok()?;
    Timestamp::from_second(claims["exp"].as_f64()? as i64).ok()
}

struct Issuer<'a> {
    trust: Cluster,
    environment: &'a Environment,
}

impl<'a> Issuer<'a> {
    /// Like Spark's client, it trusts the cluster's CA if the issuer has none of its own.
    fn of(provider: &Provider, cluster: &Cluster, environment: &'a Environment) -> Self {
        let authorities = match &provider.authority {
            Some(own) => vec![own.clone()],
            None => cluster.authorities.clone(),
        };
        let trust = Cluster {
            authorities,
            ..Cluster::default()
        };
        Self { trust, environment }
    }

    /// It posts the form, if there is one.
    async fn ask(
        &self,
        url: &str,
        form: Option<&str>,
        login: Option<HeaderValue>,
    ) -> Result<(StatusCode, Value)> {
        let mut server =
            Address::parse(url).ok_or_else(|| Error::new("the issuer's address is not a URL"))?;
        let uri: http::Uri = url.parse().map_err(Error::new)?;
        server.path.clear();
        let mut request = http::Request::builder()
            .uri(uri.path_and_query().map_or("/", |path| path.as_str()))
            .header(header::ACCEPT, "application/json");
        if form.is_some() {
            request = request
                .method(Method::POST)
                .header(header::CONTENT_TYPE, "application/x-www-form-urlencoded");
        }
        if let Some(login) = login {
            request = request.header(header::AUTHORIZATION, login);
        }
        let request = request.body(form.unwrap_or_default().into());

        let tls = Tls::for_server(&server, &self.trust, None, self.environment)?;
        let route = Route::choose(server, &self.trust, self.environment, None)?;
        let pool = Pool::new(Arc::new(route), tls);
        let reply = pool.send(request.map_err(Error::new)?).await;
        let reply = reply.map_err(|fault| Error::new(fault.message))?;
        let status = reply.status();
        let body = Limited::new(reply.into_body(), text::MAX_FILE_BYTES);
        let body = body.collect().await.map_err(Error::new)?.to_bytes();
        Ok((status, serde_json::from_slice(&body).unwrap_or_default()))
    }
}
