//! One repository of a registry, and the few operations of the distribution API that we use.

mod auth;
mod connect;
pub mod credentials;
pub mod index;
mod kept;
pub mod manifest;
pub mod refusal;
mod retry;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use reqwest::header::{ACCEPT, CONTENT_LENGTH, CONTENT_TYPE, LOCATION};
use reqwest::{Body, Client, Method, RequestBuilder, Response, StatusCode, Url};
use tokio::sync::Notify;

use crate::names::ImageRef;
use auth::Session;
pub use auth::{Access, is_denial};
use manifest::{Descriptor, Manifest, digest_of};
pub use retry::is_transient;
use retry::{Transient, accepted, retrying};

/// The timeout for a small request, and for an upload that makes no progress.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const LARGEST_DOCUMENT: usize = 16 << 20;

pub struct Repository {
    http: Client,
    /// Ends in `/v2/NAME/`.
    root: Url,
    name: String,
    session: Session,
}

impl Repository {
    pub async fn open(image: &ImageRef, access: Access, insecure: &[String]) -> Result<Self> {
        let (http, origin, greeting) = connect::connect(image, insecure).await?;
        let session = Session::new(image, access, &origin, http.clone());
        if greeting.status() == StatusCode::UNAUTHORIZED {
            retrying(async || session.answer(greeting.headers()).await).await?;
        }
        let name = image.repository();
        Ok(Self { http, root: origin.join(&format!("/v2/{name}/"))?, name, session })
    }

    fn url(&self, path: &str) -> Result<Url> {
        Ok(self.root.join(path)?)
    }

    async fn ask(&self, request: RequestBuilder) -> Result<Response> {
        self.session.send(request.timeout(IDLE_TIMEOUT)).await
    }

    /// Reads a manifest by tag or digest. Docker Hub counts each GET of a manifest as a pull but does not count a HEAD,
    /// so a HEAD comes first, and the manifest is taken from the local cache if its digest is there.
    pub async fn manifest(&self, version: &str) -> Result<Option<Manifest>> {
        let kept = match retrying(async || self.ask_for(Method::HEAD, version).await).await {
            Ok(head) if head.status() == StatusCode::NOT_FOUND => return Ok(None),
            Ok(head) if head.status().is_success() => head
                .headers()
                .get("docker-content-digest")
                .and_then(|digest| kept::read(digest.to_str().ok()?)),
            Err(error) if !is_denial(&error) => return Err(error),
            // The response to a HEAD has no body, so go on to a GET, which gives the registry's error message.
            _ => None,
        };
        match kept {
            Some(bytes) => Manifest::parse(&bytes).map(Some),
            None => self.get_manifest(version).await,
        }
    }

    /// Reads a manifest that an index of this repository lists.
    pub async fn listed_manifest(&self, digest: &str) -> Result<Manifest> {
        match kept::read(digest) {
            Some(bytes) => Manifest::parse(&bytes),
            None => self
                .get_manifest(digest)
                .await?
                .with_context(|| format!("its index names {digest}, which is missing")),
        }
    }

    async fn get_manifest(&self, version: &str) -> Result<Option<Manifest>> {
        retrying(async || {
            let Some(found) = accepted_or_missing(self.ask_for(Method::GET, version).await?).await? else {
                return Ok(None);
            };
            let bytes = read_document(found, version).await?;
            Manifest::parse(&bytes).inspect(|_| kept::write(&bytes)).map(Some)
        })
        .await
    }

    async fn ask_for(&self, method: Method, version: &str) -> Result<Response> {
        let request = self.http.request(method, self.url(&format!("manifests/{version}"))?);
        self.ask(request.header(ACCEPT, manifest::MEDIA_TYPES.join(", "))).await
    }

    /// Stores a manifest under a tag, or under its digest alone.
    pub async fn put_manifest(&self, manifest: &Manifest, tag: Option<&str>) -> Result<Descriptor> {
        let bytes = serde_json::to_vec(manifest)?;
        let descriptor = Descriptor::of(&manifest.media_type, &bytes);
        let url = self.url(&format!("manifests/{}", tag.unwrap_or(&descriptor.digest)))?;
        retrying(async || {
            let request =
                self.http.put(url.clone()).header(CONTENT_TYPE, &manifest.media_type).body(bytes.clone());
            accepted(self.ask(request).await?).await
        })
        .await?;
        kept::write(&bytes);
        Ok(descriptor)
    }

    fn blob_url(&self, digest: &str) -> Result<Url> {
        self.url(&format!("blobs/{digest}"))
    }

    pub async fn has_blob(&self, digest: &str) -> Result<bool> {
        let ask = async || accepted_or_missing(self.ask(self.http.head(self.blob_url(digest)?)).await?).await;
        Ok(retrying(ask).await?.is_some())
    }

    pub async fn small_blob(&self, digest: &str) -> Result<Vec<u8>> {
        retrying(async || read_document(self.ask(self.http.get(self.blob_url(digest)?)).await?, digest).await)
            .await
    }

    /// One attempt: whoever consumes the stream does the retrying, and checks the digest.
    pub async fn blob_stream(&self, digest: &str) -> Result<impl Stream<Item = io::Result<Bytes>> + use<>> {
        let response = accepted(self.session.send(self.http.get(self.blob_url(digest)?)).await?).await?;
        Ok(response.bytes_stream().map_err(|error| io::Error::other(error.without_url())))
    }

    /// Proves that the login may push, by starting an upload and dropping it.
    pub async fn check_push(&self) -> Result<()> {
        if let Some(upload) = retrying(async || self.start_upload(&[]).await).await? {
            // Some registries do not let an upload be cancelled; they expire it instead.
            _ = self.ask(self.http.delete(upload)).await;
        }
        Ok(())
    }

    /// Where to upload, or `None` if the blob was mounted.
    async fn start_upload(&self, mount: &[(&str, &str)]) -> Result<Option<Url>> {
        let request = self.http.post(self.url("blobs/uploads/")?).query(mount).header(CONTENT_LENGTH, 0);
        let response = accepted(self.ask(request).await?).await?;
        if response.status() == StatusCode::CREATED {
            return Ok(None);
        }
        let location =
            response.headers().get(LOCATION).context("the registry named no place to upload to")?;
        Ok(Some(response.url().join(location.to_str()?)?))
    }

    /// Mounts the blob if `source` is in the same registry and that is allowed, and else uploads it.
    pub async fn put_blob<S>(
        &self,
        digest: &str,
        size: u64,
        source: Option<&Repository>,
        content: impl AsyncFn() -> Result<S>,
    ) -> Result<()>
    where
        S: Stream<Item = io::Result<Bytes>> + Send + 'static,
    {
        let source = source.filter(|source| source.root.origin() == self.root.origin());
        retrying(async || {
            let mounted = match source {
                Some(source) => Some(self.start_upload(&[("mount", digest), ("from", &source.name)]).await),
                None => None,
            };
            let upload = match mounted {
                Some(Err(error)) if is_transient(&error) => return Err(error),
                Some(Ok(upload)) => upload,
                _ => self.start_upload(&[]).await?,
            };
            match upload {
                Some(upload) => self.upload(upload, digest, size, content().await?).await,
                None => Ok(()),
            }
        })
        .await
    }

    async fn upload<S>(&self, place: Url, digest: &str, size: u64, content: S) -> Result<()>
    where
        S: Stream<Item = io::Result<Bytes>> + Send + 'static,
    {
        let progress = Arc::new(Notify::new());
        let moved = progress.clone();
        let request = (self.http.put(place).query(&[("digest", digest)]))
            .header(CONTENT_TYPE, "application/octet-stream")
            .header(CONTENT_LENGTH, size)
            .body(Body::wrap_stream(content.inspect_ok(move |_| moved.notify_one())));
        // After the last byte a registry may check and move the blob, which takes longer for a large one.
        let timeout = IDLE_TIMEOUT + Duration::from_secs(size / (20 << 20));
        let stalled = async { while tokio::time::timeout(timeout, progress.notified()).await.is_ok() {} };
        tokio::select! {
            response = self.session.send(request) => accepted(response?).await.map(drop),
            () = stalled => Err(Transient::new("the upload stalled").into()),
        }
    }
}

async fn accepted_or_missing(response: Response) -> Result<Option<Response>> {
    match response.status() {
        StatusCode::NOT_FOUND => Ok(None),
        _ => accepted(response).await.map(Some),
    }
}

/// A manifest or a configuration, checked against `version` if that is a digest.
async fn read_document(response: Response, version: &str) -> Result<Vec<u8>> {
    let mut response = accepted(response).await?;
    let mut bytes = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(retry::network)? {
        bytes.extend_from_slice(&chunk);
        ensure!(
            bytes.len() <= LARGEST_DOCUMENT,
            "{version} is too large to be a manifest or a configuration"
        );
    }
    ensure!(
        !version.starts_with("sha256:") || digest_of(&bytes) == version,
        "the registry sent other bytes for {version}"
    );
    Ok(bytes)
}
