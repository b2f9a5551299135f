//! What a path or URI in a job's conf points to.

use std::fmt;
use std::path::PathBuf;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

use crate::Environment;

/// What `java.net.URI` rejects in a path, and the comma that separates Spark's lists.
const UNSAFE: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'#')
    .add(b'%')
    .add(b',')
    .add(b'<')
    .add(b'>')
    .add(b'?')
    .add(b'[')
    .add(b'\\')
    .add(b']')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    /// On this machine. The fragment is the name that an archive is unpacked under.
    File {
        path: PathBuf,
        fragment: Option<String>,
    },
    S3 {
        bucket: String,
        key: String,
    },
    Http(String),
    /// Known only to Spark: `local:` in the image, `hdfs:` and the rest.
    Other(String),
}

impl Location {
    pub fn parse(text: &str, environment: &Environment) -> Self {
        let is_scheme = |scheme: &str| {
            scheme.starts_with(|c: char| c.is_ascii_alphabetic())
                && scheme
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c))
        };
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let file = |text: &str, decode: &dyn Fn(&str) -> String| match text.rsplit_once('#') {
            Some((path, fragment)) if !environment.path(text).exists() => Self::File {
                path: environment.path(decode(path)),
                fragment: Some(fragment.to_owned()),
            },
            _ => Self::File {
                path: environment.path(decode(text)),
                fragment: None,
            },
        };
        let Some((scheme, rest)) = text.split_once(':').filter(|(scheme, _)| is_scheme(scheme))
        else {
            return file(text, &str::to_owned);
        };
        match (
            scheme.to_ascii_lowercase().as_str(),
            rest.strip_prefix("//"),
        ) {
            ("file", Some(rest)) => file(rest.strip_prefix("localhost").unwrap_or(rest), &decode),
            ("file", None) => file(rest, &decode),
            ("s3" | "s3a" | "s3n", Some(rest)) => {
                let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
                Self::S3 {
                    bucket: bucket.rsplit('@').next().unwrap_or(bucket).to_owned(),
                    key: decode(key),
                }
            }
            ("http" | "https", Some(_)) => Self::Http(text.to_owned()),
            _ => Self::Other(text.to_owned()),
        }
    }

    pub fn file_name(&self) -> String {
        self.to_string()
            .rsplit('/')
            .next()
            .unwrap_or_default()
            .to_owned()
    }

    /// A path or file name as part of a URI.
    pub fn escape(path: &str) -> String {
        utf8_percent_encode(path, UNSAFE).to_string()
    }
}

/// Leaves out a URL's password and query, which may be credentials.
impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File { path, .. } => path.display().fmt(f),
            Self::S3 { bucket, key } => write!(f, "s3://{bucket}/{key}"),
            Self::Http(url) | Self::Other(url) => {
                let url = url.split('?').next().unwrap_or(url);
                let Some((scheme, rest)) = url.split_once("://") else {
                    return f.write_str(url);
                };
                let authority = rest.split('/').next().unwrap_or(rest);
                write!(
                    f,
                    "{scheme}://{}",
                    &rest[authority.rfind('@').map_or(0, |at| at + 1)..]
                )
            }
        }
    }
}
