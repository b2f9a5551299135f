//! Replaces a session that was refused or has expired, once for all the requests that wait.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use firesteel_core::{Error, Result};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};

use super::session::{Opener, Session};
use crate::connection::settings::Settings;
use crate::connection::settings::client::Client;

type Renewal = Shared<BoxFuture<'static, Result<Arc<Session>>>>;

struct State {
    session: Arc<Session>,
    renewal: Option<Renewal>,
}

pub struct Sessions {
    pub client: Client,
    state: Mutex<State>,
    opener: tokio::sync::Mutex<Opener>,
    /// How long one request waits for a renewal.
    patience: Option<Duration>,
}

impl Sessions {
    pub async fn start(
        mut opener: Opener,
        settings: Settings,
        patience: Option<Duration>,
    ) -> Result<Self> {
        let state = State {
            session: Arc::new(opener.open(settings).await?),
            renewal: None,
        };
        Ok(Self {
            client: opener.client(),
            state: state.into(),
            opener: opener.into(),
            patience,
        })
    }

    /// A renewal goes on if the caller stops waiting for it.
    pub async fn current(self: &Arc<Self>) -> Result<Arc<Session>> {
        let renewal = {
            let mut state = self.state();
            if !state.session.is_due() {
                return Ok(state.session.clone());
            }
            let renewal = state.renewal.get_or_insert_with(|| self.begin_renewal());
            renewal.clone()
        };
        let Some(patience) = self.patience else {
            return renewal.await;
        };
        let renewed = tokio::time::timeout(patience, renewal).await;
        renewed.unwrap_or_else(|_| {
            Err(
                Error::new("the credential command or the OIDC issuer has not answered yet")
                    .fix("see whether it waits for a login"),
            )
        })
    }

    fn begin_renewal(self: &Arc<Self>) -> Renewal {
        let task = tokio::spawn(self.clone().renew());
        let outcome = async { task.await.map_err(Error::new)? };
        outcome.boxed().shared()
    }

    async fn renew(self: Arc<Self>) -> Result<Arc<Session>> {
        tracing::debug!("renewing the credentials for the API server");
        let renewed = self.opener.lock().await.reopen().await.map(Arc::new);
        let mut state = self.state();
        state.renewal = None;
        match &renewed {
            Ok(session) => state.session = session.clone(),
            // The refusal may have been the server's own passing fault.
            Err(_) => state.session.use_until_refused(),
        }
        renewed
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
