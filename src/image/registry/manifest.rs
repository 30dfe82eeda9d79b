//! Manifests and indexes, in the Docker and the OCI dialect.

use anyhow::{Context, Result};
use ring::digest::{Digest, SHA256, digest};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

const DOCKER_MANIFEST: &str = "application/vnd.docker.distribution.manifest.v2+json";
const DOCKER_INDEX: &str = "application/vnd.docker.distribution.manifest.list.v2+json";
const OCI_MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json";
const OCI_INDEX: &str = "application/vnd.oci.image.index.v1+json";
pub const MEDIA_TYPES: [&str; 4] = [DOCKER_MANIFEST, DOCKER_INDEX, OCI_MANIFEST, OCI_INDEX];

pub fn digest_of(bytes: &[u8]) -> String {
    digest_name(digest(&SHA256, bytes))
}

pub fn digest_name(sha256: Digest) -> String {
    format!("sha256:{}", hex::encode(sha256))
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Descriptor {
    pub media_type: String,
    pub digest: String,
    pub size: u64,
    /// `platform`, `urls`, `annotations`: carried over as they are.
    #[serde(flatten)]
    pub rest: Map<String, Value>,
}

impl Descriptor {
    pub fn new(media_type: &str, digest: String, size: u64) -> Self {
        Self { media_type: media_type.to_owned(), digest, size, rest: Map::new() }
    }

    pub fn of(media_type: &str, bytes: &[u8]) -> Self {
        Self::new(media_type, digest_of(bytes), bytes.len() as u64)
    }
}

/// An image's manifest if it has `config`, and an index of them if it has `manifests`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Manifest {
    /// The manifest's own digest, if it came from a registry.
    #[serde(skip)]
    pub digest: String,
    pub schema_version: u32,
    pub media_type: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub config: Option<Descriptor>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub layers: Vec<Descriptor>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub manifests: Vec<Descriptor>,
}

impl Manifest {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let mut parsed: Self = serde_json::from_slice(bytes).context("the manifest cannot be read")?;
        parsed.digest = digest_of(bytes);
        if parsed.media_type.is_empty() {
            // Only the OCI dialect may leave out the media type.
            parsed.media_type = if parsed.config.is_some() { OCI_MANIFEST } else { OCI_INDEX }.into();
        }
        Ok(parsed)
    }

    /// The type of a gzip layer in this manifest's dialect.
    pub fn layer_type(&self) -> &'static str {
        match self.media_type.as_str() {
            DOCKER_MANIFEST => "application/vnd.docker.image.rootfs.diff.tar.gzip",
            _ => "application/vnd.oci.image.layer.v1.tar+gzip",
        }
    }
}
