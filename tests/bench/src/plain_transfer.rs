//! The S3 server of the benchmarks, and their baseline for files: a plain parallel upload and download, with no hashing.

use std::{fs, os::unix::fs::FileExt, path::Path, sync::Arc, time::Instant};

use anyhow::{Context, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use limpet_agent::process::Tree;
use limpet_runtime::retry_with_deadline;
use limpet_store::{Backend, BucketOptions};
use object_store::{
    ClientOptions, ObjectStoreExt,
    aws::{AmazonS3, AmazonS3Builder},
    prefix::PrefixStore,
};
use tempfile::TempDir;

use crate::{rig::SOURCE, server::start_process};

const PART_BYTES: u64 = 16 << 20;
/// How many parts of a large file, and how many small files, move at once.
const PARTS_AT_ONCE: usize = 8;
const FILES_AT_ONCE: usize = 32;

/// An S3 server with an empty bucket.
pub struct S3Server {
    tree: Tree,
    options: [(&'static str, String); 3],
    _directory: TempDir,
}

impl S3Server {
    pub async fn start() -> anyhow::Result<Self> {
        let directory = tempfile::tempdir_in("/var/tmp")?;
        let root = directory.path();
        let command = [&format!("{SOURCE}/../s3/serve.sh"), "127.0.0.1", "."];
        let tree = start_process(&command, &[], root, &root.join("log")).await?;
        let read_credentials = || async { Ok(fs::read_to_string(root.join("credentials"))?) };
        let credentials = retry_with_deadline("start the S3 server", read_credentials).await?;
        let (key, secret) = credentials.trim().split_once('\n').context("the S3 server has written no secret key")?;
        let options = [
            ("endpoint", "http://127.0.0.1:8333".into()),
            ("access_key_id", key.into()),
            ("secret_access_key", secret.into()),
        ];
        Ok(Self { tree, options, _directory: directory })
    }

    /// Returns the bucket as the backend of an artifact store.
    pub fn backend(&self) -> anyhow::Result<Backend> {
        let options = self.options.iter().map(|(key, value)| (key.to_string(), value.clone())).collect();
        Backend::bucket(BucketOptions { url: "s3://limpet/store".into(), options, ca: None })
    }

    fn client(&self) -> anyhow::Result<AmazonS3> {
        // This fails only if a provider is installed already.
        let _ = Arc::unwrap_or_clone(limpet_artifacts::tls_provider()).install_default();
        let client = ClientOptions::new().with_allow_http(true).with_timeout_disabled();
        let mut builder =
            AmazonS3Builder::new().with_bucket_name("limpet").with_client_options(client).with_unsigned_payload(true);
        for (key, value) in &self.options {
            builder = builder.with_config(key.parse()?, value);
        }
        Ok(builder.build()?)
    }

    /// Copies a file or a flat directory through the bucket, and returns the seconds that it took.
    pub async fn copy(&self, from: &Path, to: &Path) -> anyhow::Result<f64> {
        // No copy overwrites another, since that makes the server delete the old objects meanwhile.
        let client = Arc::new(PrefixStore::new(self.client()?, uuid::Uuid::new_v4().to_string()));
        let start = Instant::now();
        if from.is_dir() {
            copy_files(&client, from, to).await?;
        } else {
            copy_parts(&client, from, to).await?;
        }
        Ok(start.elapsed().as_secs_f64())
    }

    pub async fn stop(mut self) {
        self.tree.stop().await;
    }
}

/// Runs the jobs as tasks, `limit` at a time.
async fn in_parallel<F>(limit: usize, jobs: impl Iterator<Item = F>) -> anyhow::Result<()>
where
    F: Future<Output = anyhow::Result<()>> + Send + 'static,
{
    stream::iter(jobs).map(async |job| tokio::spawn(job).await?).buffer_unordered(limit).try_collect().await
}

async fn copy_parts(client: &Arc<PrefixStore<AmazonS3>>, from: &Path, to: &Path) -> anyhow::Result<()> {
    let source = Arc::new(fs::File::open(from)?);
    let size = source.metadata()?.len();
    let offsets = (0..size).step_by(PART_BYTES as usize);
    let upload = |offset: u64| {
        let client = Arc::clone(client);
        let source = Arc::clone(&source);
        async move {
            let mut part = vec![0; PART_BYTES.min(size - offset) as usize];
            source.read_exact_at(&mut part, offset)?;
            client.put(&offset.to_string().into(), part.into()).await?;
            Ok(())
        }
    };
    in_parallel(PARTS_AT_ONCE, offsets.clone().map(upload)).await?;

    let target = Arc::new(fs::File::create(to)?);
    let download = |mut offset: u64| {
        let client = Arc::clone(client);
        let target = Arc::clone(&target);
        async move {
            let mut body = client.get(&offset.to_string().into()).await?.into_stream();
            while let Some(bytes) = body.try_next().await? {
                target.write_all_at(&bytes, offset)?;
                offset += bytes.len() as u64;
            }
            Ok(())
        }
    };
    in_parallel(PARTS_AT_ONCE, offsets.map(download)).await?;
    ensure!(target.metadata()?.len() == size, "the plain download is short");
    Ok(())
}

async fn copy_files(client: &Arc<PrefixStore<AmazonS3>>, from: &Path, to: &Path) -> anyhow::Result<()> {
    let names = fs::read_dir(from)?.map(|entry| Ok(entry?.file_name().display().to_string()));
    let names = names.collect::<anyhow::Result<Vec<_>>>()?;
    let upload = |name: &String| {
        let client = Arc::clone(client);
        let key = name.as_str().into();
        let path = from.join(name);
        async move {
            client.put(&key, fs::read(path)?.into()).await?;
            Ok(())
        }
    };
    in_parallel(FILES_AT_ONCE, names.iter().map(upload)).await?;

    fs::create_dir(to)?;
    let download = |name: &String| {
        let client = Arc::clone(client);
        let key = name.as_str().into();
        let path = to.join(name);
        async move { Ok(fs::write(path, client.get(&key).await?.bytes().await?)?) }
    };
    in_parallel(FILES_AT_ONCE, names.iter().map(download)).await
}
