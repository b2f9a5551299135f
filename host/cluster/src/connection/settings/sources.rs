//! Layers the kubeconfig or the service account, the variables and the conf keys.

use firesteel_core::keys::{CONTEXT, EXTRA_JAVA_OPTIONS};
use firesteel_core::{Conf, Error, Result};
use firesteel_job::Environment;

use super::Settings;
use super::client::Client;
use super::kubeconfig::Kubeconfig;
use super::service_account;
use super::variables;

const DRIVER_JVM_OPTIONS: &str = EXTRA_JAVA_OPTIONS.driver;

/// Where the identity comes from, before variables and keys change it.
enum Base {
    Undecided,
    Own(String),
    Context(Kubeconfig, String),
    ServiceAccount,
}

pub struct Sources {
    pub client: Client,
    conf: Conf,
    environment: Environment,
    base: Base,
}

impl Sources {
    pub fn new(
        client: Client,
        conf: &Conf,
        environment: &Environment,
        own_kubeconfig: Option<&str>,
    ) -> Self {
        match own_kubeconfig {
            Some(text) => Self {
                client,
                conf: Conf::default(),
                environment: Environment::default(),
                base: Base::Own(text.to_owned()),
            },
            None => Self {
                client,
                conf: conf.clone(),
                environment: environment.clone(),
                base: Base::Undecided,
            },
        }
    }

    pub fn environment(&self) -> &Environment {
        &self.environment
    }

    /// Reads the files anew each time. Later reads keep to the first one's context, so that
    /// `kubectl config use-context` does not touch a running job.
    pub fn read(&mut self) -> Result<Settings> {
        let environment = &self.environment;
        let mut settings = match &mut self.base {
            Base::Undecided => {
                let kubeconfig = Kubeconfig::find(environment)?;
                let settings = self.decide(&kubeconfig)?;
                self.base = match settings.context.clone() {
                    Some(name) => Base::Context(kubeconfig, name),
                    None => Base::ServiceAccount,
                };
                settings
            }
            Base::Own(text) => {
                let kubeconfig = Kubeconfig::of_text(text)?;
                let current = kubeconfig.current_context().unwrap_or_default();
                kubeconfig.settings(&current).unwrap_or_default()
            }
            Base::Context(kubeconfig, name) => {
                kubeconfig.read_again()?;
                kubeconfig.settings(name).ok_or_else(|| {
                    Error::new(format!("the kubeconfig no longer has the context {name:?}"))
                        .fix("put it back")
                })?
            }
            Base::ServiceAccount => service_account::settings(environment),
        };
        if self.client.is_cluster_mode_driver() && settings.context.is_some() {
            // Spark's driver trusts its own cluster, whatever kubeconfig the image holds.
            let authority = service_account::authority(environment);
            settings.cluster.authorities.extend(authority);
        }
        variables::apply(&mut settings, environment)?;
        self.client
            .apply_keys(&mut settings, &self.conf, environment)?;
        self.add_warnings(&mut settings);
        Ok(settings)
    }

    fn decide(&self, kubeconfig: &Kubeconfig) -> Result<Settings> {
        let mut warnings = Vec::new();
        if let Some(asked) = self.conf.get(CONTEXT).filter(|name| !name.is_empty()) {
            if let Some(settings) = kubeconfig.settings(asked) {
                return Ok(settings);
            }
            warnings.extend(self.do_without(asked, kubeconfig)?);
        }
        let current = kubeconfig.current_context();
        let found = current.as_ref().and_then(|name| kubeconfig.settings(name));
        if let (Some(name), None) = (current, &found) {
            warnings.push(format!(
                "the kubeconfig is not used: it lacks its current context {name:?}"
            ));
        }
        let mut settings = found.unwrap_or_else(|| service_account::settings(&self.environment));
        settings.warnings.extend(warnings);
        Ok(settings)
    }

    /// Whether to go on without the context that was asked for, and with which warning.
    fn do_without(&self, asked: &str, kubeconfig: &Kubeconfig) -> Result<Option<String>> {
        // The key was meant for the submitter's kubeconfig, which does not travel with the job.
        if self.client.is_cluster_mode_driver() {
            return Ok(None);
        }
        let known = kubeconfig.context_names();
        let lack = format!("the kubeconfig has no context {asked:?}");
        // A driver has connected without it already, and a submitter would act as someone else.
        if known.is_empty() || self.client.is_driver() {
            return Ok(Some(format!("{CONTEXT} is not used: {lack}")));
        }
        Err(Error::at(CONTEXT, lack).fix(format!("use one of: {}", known.join(", "))))
    }

    fn add_warnings(&self, settings: &mut Settings) {
        let Settings {
            cluster,
            user,
            warnings,
            ..
        } = settings;
        if self.client.is_driver() {
            let options = self.conf.get(DRIVER_JVM_OPTIONS).unwrap_or_default();
            warnings.extend(variables::unused_properties(options, DRIVER_JVM_OPTIONS));
        }
        let mut unused = |origin: &str, why: &str| {
            warnings.push(format!("{origin} is not used: {why}"));
        };
        if let (true, Some(authority)) = (cluster.trusts_any_server, cluster.authorities.first()) {
            unused(&authority.origin, "the server's certificate is not checked");
        }
        match (&user.certificate, &user.key) {
            (Some(certificate), None) => unused(&certificate.origin, "no client key is given"),
            (None, Some(key)) => unused(&key.origin, "no client certificate is given"),
            _ => {}
        }
    }
}
