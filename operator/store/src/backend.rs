//! The volume or the bucket that holds the blobs, each as `NAMESPACE/BLOB`.

use std::{collections::BTreeMap, fs, ops::Range, path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, bail};
use bytes::Bytes;
use futures::TryStreamExt;
use http::{HeaderName, HeaderValue, Method};
use limpet_protocol::{BlobId, store::SignedRequest};
use object_store::{
    Certificate, ClientOptions, ObjectStore, ObjectStoreExt, PutPayload, RetryConfig,
    aws::{AmazonS3Builder, AmazonS3ConfigKey},
    azure::MicrosoftAzureBuilder,
    gcp::GoogleCloudStorageBuilder,
    local::LocalFileSystem,
    path::Path,
    signer::{SignedUrlOptions, Signer},
};

use crate::{error::StoreError, ledger::Listing};

/// How long a signed URL lasts. A request only has to begin within this time.
const URL_LIFETIME: Duration = Duration::from_mins(15);

/// Where a bucket is. Its credentials come from the environment, under the names that its provider's tools use.
#[derive(Clone, Debug, Default)]
pub struct BucketOptions {
    /// `s3://BUCKET/PREFIX`, `gs://BUCKET/PREFIX` or `az://CONTAINER/PREFIX`.
    pub url: String,
    /// Configuration keys of the `object_store` library, such as `endpoint` and `region`.
    pub options: BTreeMap<String, String>,
    /// A CA certificate in PEM to trust besides the public ones.
    pub ca: Option<String>,
}

pub struct Backend {
    objects: Arc<dyn ObjectStore>,
    prefix: Path,
    kind: Kind,
}

enum Kind {
    Volume(PathBuf),
    Bucket(Bucket),
}

struct Bucket {
    signer: Arc<dyn Signer>,
    ca: Option<String>,
    /// The header by which a put fails if the object exists. It is signed, so a client cannot leave it out.
    create_only: Option<(&'static str, &'static str)>,
    /// A header that the bucket needs for a put.
    required: Option<(&'static str, &'static str)>,
}

impl Backend {
    /// Opens a directory. If `is_durable`, a blob is synced to the disk before its upload is acknowledged.
    pub fn volume(directory: &std::path::Path, is_durable: bool) -> anyhow::Result<Self> {
        // The top of a volume may hold a `lost+found` that cannot be read.
        let directory = directory.join("blobs");
        let describe_failure = || format!("cannot use the directory {}", directory.display());
        fs::create_dir_all(&directory).with_context(describe_failure)?;
        remove_partial_files(&directory).with_context(describe_failure)?;
        let objects = LocalFileSystem::new_with_prefix(&directory).with_context(describe_failure)?;
        Ok(Self {
            objects: Arc::new(objects.with_fsync(is_durable)),
            prefix: Path::default(),
            kind: Kind::Volume(directory),
        })
    }

    pub fn bucket(BucketOptions { url, options, ca }: BucketOptions) -> anyhow::Result<Self> {
        // This fails only if a provider is installed already.
        let _ = Arc::unwrap_or_clone(limpet_artifacts::tls_provider()).install_default();
        let (scheme, rest) = url.split_once("://").unwrap_or_default();
        let prefix = Path::parse(rest.split_once('/').unwrap_or_default().1)?;
        let client = client_options(ca.as_deref())?;
        // Clients retry, and show the cause meanwhile.
        let retry = RetryConfig { max_retries: 2, retry_timeout: Duration::from_secs(10), ..RetryConfig::default() };

        /// The builders have the same methods, but share no trait.
        macro_rules! configure {
            ($builder:ty) => {{
                let mut builder = <$builder>::from_env().with_url(&url).with_client_options(client).with_retry(retry);
                for (key, value) in &options {
                    builder = builder.with_config(key.parse()?, value);
                }
                builder
            }};
        }
        fn open<S: ObjectStore + Signer>(store: S) -> (Arc<dyn ObjectStore>, Arc<dyn Signer>) {
            let store = Arc::new(store);
            (Arc::clone(&store) as _, store)
        }
        let ((objects, signer), create_only, required) = match scheme {
            "s3" => {
                let builder = configure!(AmazonS3Builder);
                let conditional_put = builder.get_config_value(&AmazonS3ConfigKey::ConditionalPut);
                let has_conditions = conditional_put.as_deref() != Some("disabled");
                (open(builder.build()?), has_conditions.then_some(("if-none-match", "*")), None)
            }
            "gs" => {
                (open(configure!(GoogleCloudStorageBuilder).build()?), Some(("x-goog-if-generation-match", "0")), None)
            }
            "az" => (open(configure!(MicrosoftAzureBuilder).build()?), None, Some(("x-ms-blob-type", "BlockBlob"))),
            _ => bail!("the bucket's URL must start with s3://, gs:// or az://"),
        };
        Ok(Self { objects, prefix, kind: Kind::Bucket(Bucket { signer, ca, create_only, required }) })
    }

    fn path(&self, namespace: &str, blob: &BlobId) -> Path {
        self.prefix.clone().join(namespace).join(blob.to_string())
    }

    /// Returns the free space of a volume.
    pub(crate) fn free_bytes(&self) -> Option<u64> {
        let Kind::Volume(directory) = &self.kind else { return None };
        rustix::fs::statvfs(directory).ok().map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize))
    }

    /// Lists the blobs. Anything else that the bucket holds is left out, and so is never removed.
    pub(crate) async fn list(&self) -> Result<Listing, StoreError> {
        let mut listing = Listing::new();
        let mut objects = self.objects.list(Some(&self.prefix));
        while let Some(object) = objects.try_next().await.map_err(|error| StoreError::Unavailable(error.to_string()))? {
            let parts: Vec<_> = object.location.prefix_match(&self.prefix).into_iter().flatten().collect();
            if let [namespace, blob] = &parts[..]
                && let Ok(blob) = blob.as_ref().parse()
            {
                listing.entry(namespace.as_ref().into()).or_default().insert(blob, object.size);
            }
        }
        Ok(listing)
    }

    pub(crate) async fn put(&self, namespace: &str, blob: &BlobId, payload: PutPayload) -> Result<(), StoreError> {
        self.objects.put(&self.path(namespace, blob), payload).await?;
        Ok(())
    }

    pub(crate) async fn get(&self, namespace: &str, blob: &BlobId, range: Range<u64>) -> Result<Bytes, StoreError> {
        match self.objects.get_range(&self.path(namespace, blob), range.clone()).await.map_err(StoreError::from) {
            // The library has no error of its own for this.
            Err(StoreError::Unavailable(_)) if self.size(namespace, blob).await? <= range.start => {
                Err(StoreError::BadRange)
            }
            other => other,
        }
    }

    pub(crate) async fn size(&self, namespace: &str, blob: &BlobId) -> Result<u64, StoreError> {
        Ok(self.objects.head(&self.path(namespace, blob)).await?.size)
    }

    pub(crate) async fn delete(&self, namespace: &str, blob: &BlobId) -> Result<(), StoreError> {
        match self.objects.delete(&self.path(namespace, blob)).await.map_err(StoreError::from) {
            Err(StoreError::Gone) => Ok(()),
            other => other,
        }
    }

    /// Returns a request that creates one blob, if there is a bucket.
    pub(crate) async fn sign_put(&self, namespace: &str, blob: &BlobId) -> Result<Option<SignedRequest>, StoreError> {
        let Kind::Bucket(bucket) = &self.kind else { return Ok(None) };
        let mut options = SignedUrlOptions::new();
        if let Some((name, value)) = bucket.create_only {
            options = options.with_signed_header(HeaderName::from_static(name), HeaderValue::from_static(value));
        }
        let url =
            bucket.signer.signed_url_opts(Method::PUT, &self.path(namespace, blob), URL_LIFETIME, &options).await?;
        let headers =
            bucket.create_only.iter().chain(&bucket.required).map(|(name, value)| ((*name).into(), (*value).into()));
        Ok(Some(SignedRequest { url: url.into(), headers: headers.collect(), ca: bucket.ca.clone() }))
    }

    /// Returns a request that reads a range of one blob, if there is a bucket. The range must not be empty.
    pub(crate) async fn sign_get(
        &self,
        namespace: &str,
        blob: &BlobId,
        range: &Range<u64>,
    ) -> Result<Option<SignedRequest>, StoreError> {
        let Kind::Bucket(bucket) = &self.kind else { return Ok(None) };
        let url = bucket.signer.signed_url(Method::GET, &self.path(namespace, blob), URL_LIFETIME).await?;
        let headers = [("range".into(), format!("bytes={}-{}", range.start, range.end - 1))].into();
        Ok(Some(SignedRequest { url: url.into(), headers, ca: bucket.ca.clone() }))
    }
}

/// Returns the options of the HTTP client. The image has no certificates of its own.
fn client_options(ca: Option<&str>) -> anyhow::Result<ClientOptions> {
    // Only an endpoint that an administrator has written with http:// is reached without TLS.
    let mut options = ClientOptions::new().with_allow_http(true).with_timeout(Duration::from_mins(2));
    for root in webpki_root_certs::TLS_SERVER_ROOT_CERTS {
        options = options.with_root_certificate(Certificate::from_der(root)?);
    }
    for root in Certificate::from_pem_bundle(ca.unwrap_or_default().as_bytes()).context("the bucket's CA is not PEM")? {
        options = options.with_root_certificate(root);
    }
    Ok(options)
}

/// Deletes what a store that was killed had half written. The library names such a file `BLOB#N`, and never lists it.
fn remove_partial_files(directory: &std::path::Path) -> std::io::Result<()> {
    for namespace in fs::read_dir(directory)? {
        for file in fs::read_dir(namespace?.path()).into_iter().flatten() {
            let file = file?;
            if file.file_name().as_encoded_bytes().contains(&b'#') {
                fs::remove_file(file.path())?;
            }
        }
    }
    Ok(())
}
