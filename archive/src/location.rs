//! Where an archive is: a bucket, or a directory.

use std::fmt;
use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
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

/// The ways to get S3 credentials. All the settings of one way must be given, or the credentials
/// would be requested from a metadata address that nobody has named.
const CREDENTIAL_SOURCES: [&[AmazonS3ConfigKey]; 5] = [
    &[
        AmazonS3ConfigKey::AccessKeyId,
        AmazonS3ConfigKey::SecretAccessKey,
    ],
    &[
        AmazonS3ConfigKey::WebIdentityTokenFile,
        AmazonS3ConfigKey::RoleArn,
    ],
    &[AmazonS3ConfigKey::ContainerCredentialsRelativeUri],
    &[
        AmazonS3ConfigKey::ContainerCredentialsFullUri,
        AmazonS3ConfigKey::ContainerAuthorizationTokenFile,
    ],
    &[AmazonS3ConfigKey::MetadataEndpoint],
];

/// The folders of an archive that hold data about streams, which only their owner may read.
const PRIVATE_FOLDERS: [&str; 3] = ["footage", "takes", "streams"];

/// Where an archive is. It is written `s3://BUCKET/PREFIX`, or as the path of a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    Bucket { name: String, prefix: String },
    Directory(PathBuf),
}

/// Whether uploads to a bucket carry a checksum, which the service verifies and Object Lock
/// requires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Checksums {
    Sent,
    None,
}

impl FromStr for Location {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let bad = || {
            Invalid(
                "an archive is s3://BUCKET/PREFIX or a directory; give keys and an endpoint in \
                 AWS_ variables"
                    .into(),
            )
        };
        match text.split_once("://") {
            Some(("s3", rest)) => {
                let (name, prefix) = rest.split_once('/').unwrap_or((rest, ""));
                let is_name = !name.is_empty()
                    && name
                        .chars()
                        .all(|c| c.is_ascii_alphanumeric() || ".-_".contains(c));
                if !is_name {
                    return Err(bad());
                }
                Ok(Self::Bucket {
                    name: name.into(),
                    prefix: prefix.trim_matches('/').into(),
                })
            }
            Some(("file", path)) => path.parse(),
            Some(_) => Err(bad()),
            None => std::path::absolute(text)
                .map(Self::Directory)
                .map_err(|_| bad()),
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
    /// Creates a client for the location. For a directory this touches the file system, and may
    /// block.
    pub(crate) fn open(&self, checksums: Checksums) -> Result<Arc<dyn ObjectStore>, Error> {
        let (name, prefix) = match self {
            Self::Bucket { name, prefix } => (name, prefix),
            Self::Directory(path) => {
                let store = LocalFileSystem::new_with_prefix(path);
                let store = store.map_err(|_| {
                    Error(format!(
                        "{self} is not there; make the directory, or mount it"
                    ))
                })?;
                for folder in PRIVATE_FOLDERS {
                    // They may not be there yet, or be on a share that has no modes.
                    let _ =
                        std::fs::set_permissions(path.join(folder), Permissions::from_mode(0o700));
                }
                return Ok(Arc::new(
                    store.with_fsync(true).with_automatic_cleanup(false),
                ));
            }
        };
        let builder = AmazonS3Builder::from_env();
        self.check_credentials(&builder)?;
        stagger_rpc::tls::install_provider();
        // An object may take an hour on a slow network, and what fails is tried again in the next
        // pass.
        let retry = RetryConfig {
            max_retries: 2,
            retry_timeout: Duration::from_secs(20),
            ..Default::default()
        };
        let mut builder = builder
            .with_bucket_name(name)
            .with_config(AmazonS3ConfigKey::Client(ClientConfigKey::Timeout), "2h")
            .with_allow_http(true)
            .with_retry(retry);
        let has_own = builder
            .get_config_value(&AmazonS3ConfigKey::Checksum)
            .is_some();
        if checksums == Checksums::Sent && !has_own {
            builder = builder.with_checksum_algorithm(Checksum::SHA256);
        }
        let store = builder.build().map_err(|error| {
            Error(format!(
                "cannot use {self}: {error}; check the AWS_ variables"
            ))
        })?;
        Ok(Arc::new(PrefixStore::new(store, &**prefix)))
    }

    /// Fails, and names the variables to set, unless one of [`CREDENTIAL_SOURCES`] is complete.
    fn check_credentials(&self, builder: &AmazonS3Builder) -> Result<(), Error> {
        let is_set = |key: &AmazonS3ConfigKey| {
            builder
                .get_config_value(key)
                .is_some_and(|value| !value.is_empty())
        };
        if CREDENTIAL_SOURCES
            .iter()
            .any(|source| source.iter().all(is_set))
        {
            return Ok(());
        }
        let begun = CREDENTIAL_SOURCES
            .iter()
            .find(|source| source.iter().any(is_set));
        let missing = begun
            .unwrap_or(&CREDENTIAL_SOURCES[0])
            .iter()
            .filter(|key| !is_set(key));
        let names: Vec<_> = missing.map(|key| key.as_ref().to_uppercase()).collect();
        Err(Error(format!(
            "there are no keys for {self}; set {}",
            names.join(" and ")
        )))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_is_set_no_metadata_address_is_asked_unless_it_was_named() {
        stagger_rpc::tls::install_provider();
        let location: Location = "s3://footage/site".parse().unwrap();
        let keys = CREDENTIAL_SOURCES.concat();
        let mut accepted = 0;
        for chosen in 0..1_u32 << keys.len() {
            let mut builder = AmazonS3Builder::new().with_bucket_name("footage");
            for (_, &key) in keys
                .iter()
                .enumerate()
                .filter(|(at, _)| chosen >> at & 1 == 1)
            {
                builder = builder.with_config(key, "http://127.0.0.1:1/named");
            }
            // Building sends nothing, but is slow, so it is tried with up to two settings.
            if chosen.count_ones() <= 2
                && location.check_credentials(&builder).is_ok()
                && let Ok(store) = builder.build()
            {
                let provider = format!("{:?}", store.credentials());
                assert!(!provider.contains("169.254.169.254"), "{provider}");
                accepted += 1;
            }
        }
        assert!(accepted >= CREDENTIAL_SOURCES.len());
        let half =
            AmazonS3Builder::new().with_config(AmazonS3ConfigKey::WebIdentityTokenFile, "/token");
        assert!(
            location
                .check_credentials(&half)
                .unwrap_err()
                .0
                .ends_with("set AWS_ROLE_ARN")
        );
        let unguarded = half.with_bucket_name("footage").build().unwrap();
        assert!(format!("{:?}", unguarded.credentials()).contains("169.254.169.254"));
    }
}
