//! From Hadoop's options and the `AWS_*` variables to the settings of an S3 client.

use std::net::Ipv4Addr;
use std::time::Duration;

use firesteel_core::{Error, Result};
use firesteel_job::Environment;
use object_store::aws::{AmazonS3Builder as Builder, AmazonS3ConfigKey as Key};
use object_store::{ClientOptions, RetryConfig};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::options::BucketOptions;

const ACCESS_KEY: &str = "access.key";
const ALGORITHM: &str = "encryption.algorithm";
const ENDPOINT: &str = "endpoint";
const PROVIDER: &str = "aws.credentials.provider";
const REGION: &str = "endpoint.region";

/// The options that the client takes as they are.
const PLAIN_OPTIONS: [(&str, Key); 4] = [
    (ACCESS_KEY, Key::AccessKeyId),
    ("secret.key", Key::SecretAccessKey),
    ("session.token", Key::Token),
    (REGION, Key::Region),
];

/// Any of these gives the client credentials without the instance metadata service.
const CREDENTIAL_SOURCES: [Key; 4] = [
    Key::AccessKeyId,
    Key::WebIdentityTokenFile,
    Key::ContainerCredentialsRelativeUri,
    Key::ContainerCredentialsFullUri,
];

/// The options win over the variables.
pub(super) fn builder(options: BucketOptions<'_>, environment: &Environment) -> Result<Builder> {
    let mut builder = with_timeouts_and_retries(Builder::new(), options)?;
    builder = with_variables(builder, options, environment);
    for (option, key) in PLAIN_OPTIONS {
        if let Some(value) = options.text(option) {
            builder = builder.with_config(key, value);
        }
    }
    if let Some(url) = proxy_url(options) {
        builder = builder.with_proxy_url(url);
    }
    builder = builder.with_bucket_name(options.bucket);
    builder = builder.with_disable_bulk_delete(true);
    builder = with_endpoint(builder, options)?;
    builder = with_encryption(builder, options)?;
    with_identity(builder, options, environment)
}

fn with_timeouts_and_retries(builder: Builder, options: BucketOptions<'_>) -> Result<Builder> {
    let connect_timeout = options.duration("connection.establish.timeout")?;
    let timeout = options.duration("connection.timeout")?;
    let client = ClientOptions::new()
        .with_allow_http(true)
        .with_connect_timeout(connect_timeout.unwrap_or(Duration::from_secs(30)))
        .with_timeout(timeout.unwrap_or(Duration::from_secs(200)));
    let retry = RetryConfig {
        max_retries: options.count("attempts.maximum")?.unwrap_or(5) as usize,
        ..RetryConfig::default()
    };
    Ok(builder.with_client_options(client).with_retry(retry))
}

fn with_variables(
    mut builder: Builder,
    options: BucketOptions<'_>,
    environment: &Environment,
) -> Builder {
    for (name, value) in &environment.variables {
        if !name.starts_with("AWS_") || value.is_empty() {
            continue;
        }
        match name.to_ascii_lowercase().parse() {
            // A session token from the environment does not belong to keys from the conf.
            Ok(Key::Token) if options.has(ACCESS_KEY) => {}
            Ok(Key::S3Endpoint) if options.has(ENDPOINT) => {}
            Ok(key) => builder = builder.with_config(key, value),
            Err(_) => {}
        }
    }
    builder
}

fn proxy_url(options: BucketOptions<'_>) -> Option<String> {
    let host = options.text("proxy.host")?;
    let port = options.text("proxy.port").unwrap_or("80");
    let escape = |text| utf8_percent_encode(text, NON_ALPHANUMERIC);
    let login = match (
        options.text("proxy.username"),
        options.text("proxy.password"),
    ) {
        (Some(user), Some(password)) => format!("{}:{}@", escape(user), escape(password)),
        _ => String::new(),
    };
    Some(format!("http://{login}{host}:{port}"))
}

fn with_endpoint(mut builder: Builder, options: BucketOptions<'_>) -> Result<Builder> {
    let Some(endpoint) = options.text(ENDPOINT) else {
        return Ok(builder);
    };
    let is_secure = options.flag("connection.ssl.enabled")?.unwrap_or(true);
    let default_scheme = if is_secure { "https" } else { "http" };
    let (scheme, address) = endpoint
        .split_once("://")
        .unwrap_or((default_scheme, endpoint));
    let address = address.trim_end_matches('/');
    let host = address.split([':', '/']).next().unwrap_or(address);

    let bucket = options.bucket;
    let wants_path_style = options.flag("path.style.access")? == Some(true);
    // A bucket cannot be a subdomain of an IP address.
    let is_ip_address = host.starts_with('[') || host.parse::<Ipv4Addr>().is_ok();
    let is_path_style = wants_path_style || is_ip_address || bucket.contains('.');
    let url = if is_path_style {
        format!("{scheme}://{address}")
    } else {
        format!("{scheme}://{bucket}.{address}")
    };
    if url.parse::<http::Uri>().is_err() {
        let error = Error::at(options.key(ENDPOINT), "is not a URL");
        return Err(error.fix("write it as https://HOST:PORT"));
    }
    builder = builder.with_endpoint(url);
    builder = builder.with_virtual_hosted_style_request(!is_path_style);
    if !options.has(REGION)
        && let Some(region) = amazon_region(host)
    {
        builder = builder.with_region(region);
    }
    Ok(builder)
}

/// The region in a host such as `s3.eu-west-1.amazonaws.com` or `s3-eu-west-1.amazonaws.com`.
fn amazon_region(host: &str) -> Option<&str> {
    let last_part = host.strip_suffix(".amazonaws.com")?.rsplit('.').next()?;
    let region = last_part.trim_start_matches("s3-");
    (region != "s3").then_some(region)
}

fn with_encryption(builder: Builder, options: BucketOptions<'_>) -> Result<Builder> {
    let newer_or_older = |newer, older| options.text(newer).or(options.text(older));
    let algorithm = newer_or_older(ALGORITHM, "server-side-encryption-algorithm");
    let secret = newer_or_older("encryption.key", "server-side-encryption.key");
    match (algorithm, secret) {
        (None, _) => Ok(builder),
        (Some("AES256"), _) => with_keyless_encryption(builder, "AES256"),
        (Some("SSE-KMS"), None) => with_keyless_encryption(builder, "aws:kms"),
        (Some("SSE-KMS"), Some(key)) => Ok(builder.with_sse_kms_encryption(key)),
        (Some("DSSE-KMS"), Some(key)) => Ok(builder.with_dsse_kms_encryption(key)),
        (Some("SSE-C"), Some(key)) => Ok(builder.with_ssec_encryption(key)),
        (Some(other), _) => {
            let message = format!("{other} is not supported as set");
            let fix = "use AES256, SSE-KMS, or DSSE-KMS or SSE-C with a key; \
                       or upload the files yourself and pass their URIs";
            Err(Error::at(options.key(ALGORITHM), message).fix(fix))
        }
    }
}

fn with_keyless_encryption(builder: Builder, algorithm: &str) -> Result<Builder> {
    let key = "aws_server_side_encryption".parse().map_err(Error::new)?;
    Ok(builder.with_config(key, algorithm))
}

fn with_identity(
    builder: Builder,
    options: BucketOptions<'_>,
    environment: &Environment,
) -> Result<Builder> {
    let providers = options.text(PROVIDER).unwrap_or_default();
    if providers.contains("AssumedRole") {
        let error = Error::at(options.key(PROVIDER), "firesteel cannot assume a role");
        return Err(error.fix(
            "upload the files yourself and pass their URIs, or give this bucket keys of its own",
        ));
    }
    let is_set = |key| builder.get_config_value(key).is_some();
    let has_credentials = CREDENTIAL_SOURCES.iter().any(is_set);
    // Among several providers, the anonymous one counts only if there are no credentials.
    let has_several_providers = providers.contains(',');
    if providers.contains("Anonymous") && !(has_credentials && has_several_providers) {
        return Ok(builder.with_skip_signature(true));
    }
    let disabled = environment.get("AWS_EC2_METADATA_DISABLED");
    let has_metadata_service = !disabled.is_some_and(|flag| flag.eq_ignore_ascii_case("true"));
    if !has_credentials && !has_metadata_service {
        let message = format!("there are no credentials for the bucket {}", options.bucket);
        let fix = "set this key and secret.key, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY";
        return Err(Error::at(options.key(ACCESS_KEY), message).fix(fix));
    }
    Ok(builder)
}
