//! Where an archive is: a bucket, or a directory.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey, Checksum};
use object_store::local::LocalFileSystem;
use object_store::prefix::PrefixStore;
use object_store::{ClientConfigKey, ObjectStore, RetryConfig};
use stagger_model::Invalid;

use crate::Error;

/// One of these says where the keys come from. Otherwise they would be asked of a metadata address.
const KEY_SOURCES: [&str; 5] = [
    "AWS_ACCESS_KEY_ID",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_METADATA_ENDPOINT",
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    Bucket { name: String, prefix: String },
    Directory(PathBuf),
}

/// Whether uploads to a bucket carry a checksum, which the service verifies and Object Lock requires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Checksums {
    Sent,
    None,
}

impl FromStr for Location {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let bad = || {
            Invalid("an archive is s3://BUCKET/PREFIX or a directory; give keys and an endpoint in AWS_ variables".into())
        };
        match text.split_once("://") {
            Some(("s3", rest)) => {
                let (name, prefix) = rest.split_once('/').unwrap_or((rest, ""));
                let is_name = !name.is_empty()
                    && name.chars().all(|c| c.is_ascii_alphanumeric() || ".-_".contains(c));
                is_name
                    .then(|| Self::Bucket {
                        name: name.into(),
                        prefix: prefix.trim_matches('/').into(),
                    })
                    .ok_or_else(bad)
            }
            Some(("file", path)) => path.parse(),
            Some(_) => Err(bad()),
            None => std::path::absolute(text).map(Self::Directory).map_err(|_| bad()),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bucket { name, prefix } => write!(f, "s3://{name}/{prefix}"),
            Self::Directory(path) => path.display().fmt(f),
        }
    }
}

impl Location {
    pub(crate) fn open(&self, checksums: Checksums) -> Result<Arc<dyn ObjectStore>, Error> {
        let (name, prefix) = match self {
            Self::Bucket { name, prefix } => (name, prefix),
            Self::Directory(path) => {
                let store = LocalFileSystem::new_with_prefix(path);
                let store = store.map_err(|_| {
                    Error(format!("{self} is not there; make the directory, or mount it"))
                })?;
                return Ok(Arc::new(store.with_fsync(true).with_automatic_cleanup(false)));
            }
        };
        if !KEY_SOURCES
            .iter()
            .any(|name| std::env::var_os(name).is_some_and(|value| !value.is_empty()))
        {
            return Err(Error(format!(
                "there are no keys for {self}; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
            )));
        }
        // It fails only if there is one already.
        stagger_proto::tls::install_provider();
        // An object may take an hour on a slow line, and what fails is tried again in the next pass.
        let retry = RetryConfig {
            max_retries: 2,
            retry_timeout: Duration::from_secs(20),
            ..Default::default()
        };
        let mut builder = AmazonS3Builder::from_env()
            .with_bucket_name(name)
            .with_config(AmazonS3ConfigKey::Client(ClientConfigKey::Timeout), "2h")
            .with_allow_http(true)
            .with_retry(retry);
        let has_own = builder.get_config_value(&AmazonS3ConfigKey::Checksum).is_some();
        if checksums == Checksums::Sent && !has_own {
            builder = builder.with_checksum_algorithm(Checksum::SHA256);
        }
        let store = builder.build().map_err(|error| {
            Error(format!("cannot use {self}: {error}; check the AWS_ variables"))
        })?;
        Ok(Arc::new(PrefixStore::new(store, &**prefix)))
    }
}
