//! Finds, merges and reads kubeconfig files.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use firesteel_core::{Error, Result};
use firesteel_job::Environment;
use firesteel_job::formats::{text, yaml};
use firesteel_job::objects::items;
use serde_json::Value;
use serde_saphyr::options::DuplicateKeyPolicy;

use super::material::Material;
use super::variables::is_off;
use super::{Cluster, Impersonation, Login, Plugin, Provider, Settings, User};

const PLUGIN_EXTENSION: &str = "client.authentication.k8s.io/exec";
const CLUSTER_FIELDS: &str = "server certificate-authority certificate-authority-data \
    insecure-skip-tls-verify tls-server-name proxy-url disable-compression extensions";
const USER_FIELDS: &str = "client-certificate client-certificate-data client-key client-key-data \
    token tokenFile username password exec auth-provider as as-uid as-groups \
    as-user-extra extensions";
const PLUGIN_FIELDS: &str =
    "apiVersion command args env installHint interactiveMode provideClusterInfo";

/// The files in order. The first to define a name wins.
pub struct Kubeconfig(Vec<(PathBuf, Value)>);

impl Kubeconfig {
    /// It is empty if there are no files.
    pub fn find(environment: &Environment) -> Result<Self> {
        let mut files = Vec::new();
        for path in paths(environment) {
            if path.exists() && !path.is_dir() {
                let document = parse(&text::read(&path)?, &path)?;
                files.push((path, document));
            }
        }
        Ok(Self(files))
    }

    /// Reads the files anew. One that is gone, or is a pipe, keeps what it held before.
    pub fn read_again(&mut self) -> Result<()> {
        for (path, document) in &mut self.0 {
            if path.is_file() {
                *document = parse(&text::read(path)?, path)?;
            }
        }
        Ok(())
    }

    pub fn of_text(text: &str) -> Result<Self> {
        let path = PathBuf::new();
        let document = parse(text, &path)?;
        Ok(Self(vec![(path, document)]))
    }

    pub fn current_context(&self) -> Option<String> {
        let mut documents = self.0.iter();
        documents.find_map(|(_, document)| filled(&document["current-context"]))
    }

    pub fn context_names(&self) -> Vec<String> {
        let documents = self.0.iter();
        let contexts = documents.flat_map(|(_, document)| items(&document["contexts"]).iter());
        contexts.filter_map(|item| filled(&item["name"])).collect()
    }

    /// `None` if there is no such context.
    pub fn settings(&self, context_name: &str) -> Option<Settings> {
        let context = self.entry("context", context_name)?;
        let mut warnings = Vec::new();
        let mut member = |kind: &str, known_fields: &str| {
            let name = context.text(kind)?;
            let entry = self.entry(kind, &name);
            match &entry {
                Some(entry) => warnings.extend(entry.unknown_fields(known_fields)),
                None => warnings.push(format!(
                    "the kubeconfig lacks the {kind} {name:?}, \
                     which its context {context_name:?} names"
                )),
            }
            entry
        };
        let cluster_entry = member("cluster", CLUSTER_FIELDS);
        let user_entry = member("user", USER_FIELDS);
        let cluster = cluster_entry.as_ref().map(cluster);
        let user = user_entry.map(|entry| user(&entry, &mut warnings));
        Some(Settings {
            cluster: cluster.unwrap_or_default(),
            user: user.unwrap_or_default(),
            namespace: context.text("namespace"),
            context: Some(context_name.to_owned()),
            user_agent: None,
            warnings,
        })
    }

    fn entry(&self, kind: &str, name: &str) -> Option<Entry<'_>> {
        self.0.iter().find_map(|(file, document)| {
            let item = named(&document[format!("{kind}s")], name)?;
            Some(Entry {
                fields: &item[kind],
                name: name.to_owned(),
                file,
            })
        })
    }
}

/// A context, a cluster, a user, or a mapping inside one.
struct Entry<'a> {
    fields: &'a Value,
    name: String,
    file: &'a Path,
}

impl Entry<'_> {
    fn inner(&self, field: &str) -> Option<Self> {
        let fields = &self.fields[field];
        fields.is_object().then(|| Self {
            fields,
            name: self.name.clone(),
            file: self.file,
        })
    }

    /// An empty field counts as absent.
    fn text(&self, field: &str) -> Option<String> {
        filled(&self.fields[field])
    }

    fn texts(&self, field: &str) -> Vec<String> {
        items(&self.fields[field])
            .iter()
            .filter_map(scalar)
            .collect()
    }

    fn flag(&self, field: &str) -> bool {
        let value = self.text(field).unwrap_or_default().to_lowercase();
        matches!(value.as_str(), "true" | "yes" | "y" | "on")
    }

    fn origin(&self, field: &str) -> String {
        format!("{field} of {:?} in {}", self.name, self.file.display())
    }

    /// A relative path starts at the file that holds it.
    fn resolve(&self, path: &str) -> PathBuf {
        self.file.parent().unwrap_or(self.file).join(path)
    }

    fn file(&self, field: &str) -> Option<Material> {
        let path = self.resolve(&self.text(field)?);
        Some(Material::file(path, self.origin(field)))
    }

    /// From `FIELD-data`, or else from the file that `FIELD` names.
    fn material(&self, field: &str) -> Option<Material> {
        let inline = format!("{field}-data");
        match self.text(&inline) {
            Some(data) => Some(Material::inline(&data, self.origin(&inline))),
            None => self.file(field),
        }
    }

    fn unknown_fields(&self, known: &str) -> Vec<String> {
        let fields = self.fields.as_object().into_iter().flatten();
        fields
            .filter(|(field, _)| !known.split(' ').any(|name| name == *field))
            // A missing blank after a colon makes a secret part of a field's name.
            .map(|(field, _)| field.split([':', ' ', '=']).next().unwrap_or_default())
            .map(|field| format!("{} is not used: it is unknown", self.origin(field)))
            .collect()
    }
}

fn cluster(entry: &Entry) -> Cluster {
    let extension = named(&entry.fields["extensions"], PLUGIN_EXTENSION);
    Cluster {
        server: entry.text("server"),
        authorities: Vec::from_iter(entry.material("certificate-authority")),
        trusts_any_server: entry.flag("insecure-skip-tls-verify"),
        server_name: entry.text("tls-server-name"),
        proxy_url: entry.text("proxy-url"),
        plugin_config: extension.map(|item| item["extension"].clone()),
        ..Cluster::default()
    }
}

fn user(entry: &Entry, warnings: &mut Vec<String>) -> User {
    let login = entry.text("username").map(|name| Login {
        name,
        password: entry.text("password").unwrap_or_default(),
    });
    let mut user = User {
        certificate: entry.material("client-certificate"),
        key: entry.material("client-key"),
        login,
        token: entry.text("token"),
        token_file: entry.file("tokenFile"),
        impersonation: impersonation(entry),
        ..User::default()
    };
    if let Some(exec) = entry.inner("exec") {
        warnings.extend(exec.unknown_fields(PLUGIN_FIELDS));
        user.plugin = Some(plugin(&exec));
    }
    let provider = entry.inner("auth-provider");
    let provider = provider.filter(|_| user.token.is_none());
    let Some(provider) = provider else {
        return user;
    };
    let name = provider.text("name").unwrap_or_default();
    let config = provider.inner("config");
    if name.eq_ignore_ascii_case("oidc") {
        user.provider = config.as_ref().map(oidc_provider);
        return user;
    }
    if let Some(config) = &config {
        user.token = config.text("access-token").or(config.text("id-token"));
    }
    let command = config
        .as_ref()
        .filter(|_| name == "gcp")
        .and_then(gcp_command);
    if command.is_some() {
        user.plugin = command;
    } else {
        warnings.push(format!(
            "{} is {name:?}, whose stored token is used but not renewed; move to an exec plugin",
            entry.origin("auth-provider")
        ));
    }
    user
}

fn impersonation(entry: &Entry) -> Impersonation {
    let mut extra = Vec::new();
    let keys = entry.fields["as-user-extra"].as_object();
    for (key, values) in keys.into_iter().flatten() {
        let values = items(values).iter().filter_map(scalar);
        extra.extend(values.map(|value| (key.clone(), value)));
    }
    Impersonation {
        user: entry.text("as"),
        uid: entry.text("as-uid"),
        groups: entry.texts("as-groups"),
        extra,
    }
}

fn plugin(exec: &Entry) -> Plugin {
    let command = exec.text("command").unwrap_or_default();
    let variable = |item: &Value| {
        let value = scalar(&item["value"]).unwrap_or_default();
        Some((scalar(&item["name"])?, value))
    };
    Plugin {
        command: if command.contains('/') {
            exec.resolve(&command)
        } else {
            command.into()
        },
        arguments: exec.texts("args"),
        variables: items(&exec.fields["env"])
            .iter()
            .filter_map(variable)
            .collect(),
        api_version: exec.text("apiVersion"),
        install_hint: exec.text("installHint"),
        may_ask: exec.text("interactiveMode").as_deref() != Some("Never"),
        wants_cluster: exec.flag("provideClusterInfo"),
        token_pointer: None,
    }
}

/// The command by which the `gcp` provider renews its token, if it names one.
fn gcp_command(config: &Entry) -> Option<Plugin> {
    let arguments = config.text("cmd-args").unwrap_or_default();
    // A JSONPath, such as `{.credential.access_token}`.
    let path = config
        .text("token-key")
        .unwrap_or("{.access_token}".to_owned());
    Some(Plugin {
        command: config.text("cmd-path")?.into(),
        arguments: arguments.split_whitespace().map(str::to_owned).collect(),
        token_pointer: Some(path.trim_matches(['{', '}']).replace('.', "/")),
        ..Plugin::default()
    })
}

fn oidc_provider(config: &Entry) -> Provider {
    Provider {
        issuer: config.text("idp-issuer-url"),
        authority: config.material("idp-certificate-authority"),
        client: Login {
            name: config.text("client-id").unwrap_or_default(),
            password: config.text("client-secret").unwrap_or_default(),
        },
        id_token: config.text("id-token"),
        refresh_token: config.text("refresh-token"),
        kubeconfig: config.file.to_owned(),
        user: config.name.clone(),
    }
}

/// Sets fields in the `config` of a user's `auth-provider`, under the lock that `kubectl` takes.
pub fn update_provider(path: &Path, user: &str, fields: &[(&str, &str)]) -> Result<()> {
    let lock = path.with_added_extension("lock");
    File::create_new(&lock)
        .map_err(|error| Error::new(format!("cannot create {}: {error}", lock.display())))?;
    let outcome = rewrite_provider(&path.canonicalize().unwrap_or(path.into()), user, fields);
    std::fs::remove_file(lock)?;
    outcome
}

fn rewrite_provider(path: &Path, user: &str, fields: &[(&str, &str)]) -> Result<()> {
    // kubectl reads a bare `yes` as true, and could not read it back in quotes.
    let mut document = parse_as(&text::read(path)?, path, Booleans::Yaml11)?;
    let users = document.get_mut("users").and_then(Value::as_array_mut);
    let config = users
        .and_then(|users| users.iter_mut().find(|item| item["name"] == user))
        .and_then(|item| item.pointer_mut("/user/auth-provider/config"))
        .and_then(Value::as_object_mut)
        .ok_or_else(|| Error::new("the user is gone"))?;
    for (field, value) in fields {
        config.insert((*field).to_owned(), (*value).into());
    }
    let mut draft = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
    draft.write_all(yaml::write(&document)?.as_bytes())?;
    let permissions = path.metadata()?.permissions();
    draft.as_file().set_permissions(permissions)?;
    draft.persist(path).map_err(Error::new)?;
    Ok(())
}

fn paths(environment: &Environment) -> Vec<PathBuf> {
    if is_off(environment, "KUBERNETES_AUTH_TRYKUBECONFIG") {
        return Vec::new();
    }
    match environment.get("KUBECONFIG") {
        Some(list) => std::env::split_paths(list)
            .map(|path| environment.path(path))
            .collect(),
        None => Vec::from_iter(environment.home().map(|home| home.join(".kube/config"))),
    }
}

/// Which bare words are booleans.
#[derive(PartialEq)]
enum Booleans {
    TrueAndFalse,
    /// Also `yes`, `no`, `on` and the like.
    Yaml11,
}

fn parse(text: &str, path: &Path) -> Result<Value> {
    parse_as(text, path, Booleans::TrueAndFalse)
}

/// Like `kubectl`, it takes the first document, and the last of two equal keys.
fn parse_as(text: &str, path: &Path, booleans: Booleans) -> Result<Value> {
    let invalid = |cause: &str| {
        Error::new(format!(
            "cannot use the kubeconfig {}: {cause}",
            path.display()
        ))
        .fix("mend it, or point KUBECONFIG at another")
    };
    let options = serde_saphyr::options! {
        duplicate_keys: DuplicateKeyPolicy::LastWins,
        strict_booleans: booleans == Booleans::TrueAndFalse,
    };
    let documents: Vec<Value> = match serde_json::from_str(text) {
        Ok(document) => vec![document],
        // The parser's own message quotes the file, which holds credentials.
        Err(_) => {
            serde_saphyr::from_multiple_with_options(text, options).map_err(|error| match error
                .location()
            {
                Some(place) => invalid(&format!("line {} is not valid YAML", place.line())),
                None => invalid("it is not valid YAML"),
            })?
        }
    };
    match documents.into_iter().next().unwrap_or_default() {
        document @ (Value::Object(_) | Value::Null) => Ok(document),
        _ => Err(invalid("it is not a mapping of fields")),
    }
}

fn named<'a>(list: &'a Value, name: &str) -> Option<&'a Value> {
    items(list)
        .iter()
        .find(|item| scalar(&item["name"]).as_deref() == Some(name))
}

fn filled(value: &Value) -> Option<String> {
    scalar(value).filter(|text| !text.is_empty())
}

fn scalar(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Bool(_) | Value::Number(_) => Some(value.to_string()),
        _ => None,
    }
}
