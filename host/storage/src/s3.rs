//! An S3 client set up from Hadoop's `fs.s3a.*` keys.

use std::time::Duration;

use firesteel_core::{Conf, Error, Result, SizeUnit};
use firesteel_job::{Environment, Location};
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::path::Path;
use object_store::{ClientOptions, RetryConfig};

const PREFIX: &str = "spark.hadoop.fs.s3a.";
const SMALLEST_PART: u64 = 5 << 20;
const MOST_PARTS: u64 = 10_000;

#[derive(Clone, Default)]
pub struct S3Settings {
    /// `core-site.xml` under `spark.hadoop.`, overlaid by the job's conf.
    conf: Conf,
    environment: Environment,
}

impl S3Settings {
    pub fn new(core_site: &Conf, conf: &Conf, environment: &Environment) -> Self {
        let site = core_site
            .with_prefix("fs.s3a.")
            .into_iter()
            .chain(conf.with_prefix(PREFIX));
        Self {
            conf: site
                .map(|(option, value)| (format!("{PREFIX}{option}"), value))
                .collect(),
            environment: environment.clone(),
        }
    }

    /// The key that decides an option: the bucket's own if it is set.
    fn key(&self, bucket: &str, option: &str) -> String {
        Some(format!("{PREFIX}bucket.{bucket}.{option}"))
            .filter(|own| self.conf.get(own).is_some())
            .unwrap_or_else(|| format!("{PREFIX}{option}"))
    }

    fn option(&self, bucket: &str, option: &str) -> Option<&str> {
        self.conf
            .get(&self.key(bucket, option))
            .map(str::trim)
            .filter(|value| !value.is_empty())
    }

    /// Small by default, since a part is held in memory.
    pub fn part_bytes(&self, bucket: &str, file_bytes: u64) -> Result<usize> {
        let asked = self
            .conf
            .bytes(&self.key(bucket, "multipart.size"), SizeUnit::Bytes)?;
        Ok(asked
            .unwrap_or(0)
            .max(SMALLEST_PART)
            .max(file_bytes.div_ceil(MOST_PARTS)) as usize)
    }

    pub fn open(&self, bucket: &str) -> Result<AmazonS3> {
        crate::install_tls();
        self.builder(bucket)?.build().map_err(|error| {
            Error::new(format!("cannot set up S3 for the bucket {bucket}: {error}"))
                .fix(format!("check the {PREFIX}* keys"))
        })
    }

    fn builder(&self, bucket: &str) -> Result<AmazonS3Builder> {
        let option = |name| self.option(bucket, name);
        let millis = |name| {
            self.conf
                .duration(&self.key(bucket, name), Duration::from_millis(1))
        };
        let client = ClientOptions::new()
            .with_allow_http(true)
            .with_connect_timeout(
                millis("connection.establish.timeout")?.unwrap_or(Duration::from_secs(30)),
            )
            .with_timeout(millis("connection.timeout")?.unwrap_or(Duration::from_secs(200)));
        let max_retries = self
            .conf
            .count(&self.key(bucket, "attempts.maximum"))?
            .unwrap_or(5) as usize;
        let mut builder = AmazonS3Builder::new()
            .with_client_options(client)
            .with_retry(RetryConfig {
                max_retries,
                ..RetryConfig::default()
            });

        for (name, value) in self
            .environment
            .variables
            .iter()
            .filter(|(name, value)| name.starts_with("AWS_") && !value.is_empty())
        {
            // A session token from the environment does not belong to keys from the conf.
            match name.to_ascii_lowercase().parse() {
                Ok(Key::Token) if option("access.key").is_some() => {}
                Ok(Key::S3Endpoint) if option("endpoint").is_some() => {}
                Ok(key) => builder = builder.with_config(key, value),
                Err(_) => {}
            }
        }
        let named = [
            ("access.key", Key::AccessKeyId),
            ("secret.key", Key::SecretAccessKey),
            ("session.token", Key::Token),
            ("endpoint.region", Key::Region),
        ];
        for (name, key) in named {
            builder = option(name)
                .into_iter()
                .fold(builder, |builder, value| builder.with_config(key, value));
        }
        if let Some(host) = option("proxy.host") {
            let login = option("proxy.username").zip(option("proxy.password"));
            let escape = |text| {
                percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC)
            };
            let login = login
                .map(|(user, password)| format!("{}:{}@", escape(user), escape(password)))
                .unwrap_or_default();
            builder = builder.with_proxy_url(format!(
                "http://{login}{host}:{}",
                option("proxy.port").unwrap_or("80")
            ));
        }
        let builder = self.with_endpoint(
            builder
                .with_bucket_name(bucket)
                .with_disable_bulk_delete(true),
            bucket,
        )?;
        self.with_identity(self.with_encryption(builder, bucket)?, bucket)
    }

    fn with_endpoint(&self, builder: AmazonS3Builder, bucket: &str) -> Result<AmazonS3Builder> {
        let Some(endpoint) = self.option(bucket, "endpoint") else {
            return Ok(builder);
        };
        let secure = self
            .conf
            .flag(&self.key(bucket, "connection.ssl.enabled"))?
            .unwrap_or(true);
        let (scheme, address) = endpoint
            .split_once("://")
            .unwrap_or((if secure { "https" } else { "http" }, endpoint));
        let address = address.trim_end_matches('/');
        let host = address.split([':', '/']).next().unwrap_or(address);
        // A bucket cannot be a subdomain of an IP address.
        let is_address = host.starts_with('[') || host.parse::<std::net::Ipv4Addr>().is_ok();
        let in_path = self
            .conf
            .flag(&self.key(bucket, "path.style.access"))?
            .unwrap_or(false)
            || is_address
            || bucket.contains('.');
        let url = if in_path {
            format!("{scheme}://{address}")
        } else {
            format!("{scheme}://{bucket}.{address}")
        };
        if url.parse::<http::Uri>().is_err() {
            return Err(Error::at(self.key(bucket, "endpoint"), "is not a URL")
                .fix("write it as https://HOST:PORT"));
        }
        let builder = builder
            .with_endpoint(url)
            .with_virtual_hosted_style_request(!in_path);
        let region = host
            .strip_suffix(".amazonaws.com")
            .and_then(|host| host.rsplit('.').next())
            .map(|last| last.trim_start_matches("s3-"));
        Ok(
            match region.filter(|region| {
                *region != "s3" && self.option(bucket, "endpoint.region").is_none()
            }) {
                Some(region) => builder.with_region(region),
                None => builder,
            },
        )
    }

    fn with_encryption(&self, builder: AmazonS3Builder, bucket: &str) -> Result<AmazonS3Builder> {
        let either = |name, older| self.option(bucket, name).or(self.option(bucket, older));
        let secret = either("encryption.key", "server-side-encryption.key");
        let named = |builder: AmazonS3Builder, name| {
            Ok(builder.with_config(
                "aws_server_side_encryption".parse().map_err(Error::new)?,
                name,
            ))
        };
        match (either("encryption.algorithm", "server-side-encryption-algorithm"), secret) {
            (None, _) => Ok(builder),
            (Some("AES256"), _) => named(builder, "AES256"),
            (Some("SSE-KMS"), None) => named(builder, "aws:kms"),
            (Some("SSE-KMS"), Some(key)) => Ok(builder.with_sse_kms_encryption(key)),
            (Some("DSSE-KMS"), Some(key)) => Ok(builder.with_dsse_kms_encryption(key)),
            (Some("SSE-C"), Some(key)) => Ok(builder.with_ssec_encryption(key)),
            (Some(other), _) => Err(Error::at(self.key(bucket, "encryption.algorithm"), format!("{other} is not supported as set"))
                .fix("use AES256, SSE-KMS, or DSSE-KMS or SSE-C with a key; or upload the files yourself and pass their URIs")),
        }
    }

    fn with_identity(&self, builder: AmazonS3Builder, bucket: &str) -> Result<AmazonS3Builder> {
        let provider = self
            .option(bucket, "aws.credentials.provider")
            .unwrap_or_default();
        if provider.contains("AssumedRole") {
            return Err(Error::at(self.key(bucket, "aws.credentials.provider"), "firesteel cannot assume a role")
                .fix("upload the files yourself and pass their URIs, or give this bucket keys of its own"));
        }
        let sources = [
            Key::AccessKeyId,
            Key::WebIdentityTokenFile,
            Key::ContainerCredentialsRelativeUri,
            Key::ContainerCredentialsFullUri,
        ];
        let has_source = sources
            .iter()
            .any(|key| builder.get_config_value(key).is_some());
        if provider.contains("Anonymous") && !(has_source && provider.contains(',')) {
            return Ok(builder.with_skip_signature(true));
        }
        if !has_source
            && self
                .environment
                .get("AWS_EC2_METADATA_DISABLED")
                .is_some_and(|off| off.eq_ignore_ascii_case("true"))
        {
            return Err(Error::at(
                self.key(bucket, "access.key"),
                format!("there are no credentials for the bucket {bucket}"),
            )
            .fix("set this key and secret.key, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"));
        }
        Ok(builder)
    }
}

pub fn object_path(key: &str) -> Result<Path> {
    let parts: Vec<&str> = key.split('/').filter(|part| !part.is_empty()).collect();
    Path::parse(parts.join("/"))
        .map_err(|error| Error::new(format!("{key:?} cannot be an S3 key: {error}")))
}

pub fn failure(verb: &str, location: &Location, error: &object_store::Error) -> Error {
    // S3's replies quote the access key and the signed request, so only their code is kept.
    let text = firesteel_job::problem::with_causes(error);
    let code = text
        .split_once("<Code>")
        .and_then(|(_, rest)| rest.split_once("</Code>"))
        .map(|(code, _)| code);
    Error::new(format!(
        "cannot {verb} {location}: {}",
        code.unwrap_or(&text)
    ))
    .fix(format!("check the path and the {PREFIX}* keys"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn value(options: &[(&str, &str)], key: Key) -> Option<String> {
        let conf = options
            .iter()
            .map(|(option, value)| (format!("{PREFIX}{option}"), *value))
            .collect();
        let site = Conf::from_iter([("fs.s3a.access.key", "from-site")]);
        S3Settings::new(&site, &conf, &Environment::default())
            .builder("b")
            .unwrap()
            .get_config_value(&key)
    }

    #[test]
    fn a_bucket_s_own_option_wins_over_the_conf_and_the_site_file() {
        assert_eq!(value(&[], Key::AccessKeyId).unwrap(), "from-site");
        assert_eq!(
            value(
                &[("access.key", "all"), ("bucket.c.access.key", "c")],
                Key::AccessKeyId
            )
            .unwrap(),
            "all"
        );
        assert_eq!(
            value(
                &[("access.key", "all"), ("bucket.b.access.key", "b")],
                Key::AccessKeyId
            )
            .unwrap(),
            "b"
        );
    }

    #[test]
    fn endpoints() {
        let amazon = [("endpoint", "s3.eu-west-1.amazonaws.com")];
        assert_eq!(
            value(&amazon, Key::Endpoint).unwrap(),
            "https://b.s3.eu-west-1.amazonaws.com"
        );
        assert_eq!(value(&amazon, Key::Region).unwrap(), "eu-west-1");
        let minio = [
            ("endpoint", "minio:9000"),
            ("path.style.access", "true"),
            ("connection.ssl.enabled", "false"),
        ];
        assert_eq!(value(&minio, Key::Endpoint).unwrap(), "http://minio:9000");
    }
}
