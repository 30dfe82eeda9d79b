//! Registries of a test's own, and a look inside any registry.

use std::net::TcpStream;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use serde_json::{Value, json};

use super::{Case, HUB, REGISTRY, Running, eventually, lab};

/// Its base64 has the characters in which the plain and the URL-safe alphabets differ.
pub const PASSWORD: &str = "s3cret???>>>~~~";

pub struct Registry {
    pub host: String,
    _process: Running,
}

impl Registry {
    /// A real docker-registry; `settings` is added to its configuration file.
    pub fn start(case: &Case, mut settings: Value) -> Self {
        let port = lab::unique_number();
        let (host, file) = (format!("{HUB}:{port}"), format!("registry{port}.yml"));
        settings["version"] = "0.1".into();
        settings["http"]["addr"] = host.as_str().into();
        settings["storage"] =
            json!({ "filesystem": { "rootdirectory": case.path(format!("registry{port}")) } });
        case.write(&file, settings.to_string());
        let process = case.command("docker-registry", "serve").arg(file).spawn();
        eventually("the registry to listen", || TcpStream::connect(&host).is_ok());
        Self { host, _process: process }
    }

    /// Only john, with `PASSWORD`, may use it.
    pub fn private(case: &Case) -> Self {
        case.command("htpasswd", "-Bbc htpasswd john").arg(PASSWORD).ok();
        Self::start(
            case,
            json!({ "auth": { "htpasswd": { "realm": "lab", "path": case.path("htpasswd") } } }),
        )
    }

    /// The flags that send a case's image here.
    pub fn flags(&self) -> String {
        format!("--i={0}/john/app --insecure-registry={0}", self.host)
    }

    pub fn log_in(&self, case: &Case, password: &str) {
        let auth = BASE64_STANDARD.encode(format!("john:{password}"));
        case.write(".docker/config.json", json!({ "auths": { &self.host: { "auth": auth } } }).to_string());
    }
}

pub const OCI_MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json";
pub const OCI_INDEX: &str = "application/vnd.oci.image.index.v1+json";
pub const DOCKER_MANIFEST: &str = "application/vnd.docker.distribution.manifest.v2+json";
pub const DOCKER_INDEX: &str = "application/vnd.docker.distribution.manifest.list.v2+json";

/// A document of the lab's registry: `NAME/manifests/TAG` or `NAME/blobs/DIGEST`.
pub fn get(case: &Case, path: &str) -> Value {
    let accept = format!("Accept: {OCI_MANIFEST}, {OCI_INDEX}, {DOCKER_MANIFEST}, {DOCKER_INDEX}");
    serde_json::from_str(
        &case.command("curl", &format!("-fsS http://{REGISTRY}/v2/{path} -H")).arg(accept).ok().stdout(),
    )
    .unwrap()
}

fn descriptor(media_type: &str, body: &str) -> Value {
    let digest = hex::encode(ring::digest::digest(&ring::digest::SHA256, body.as_bytes()));
    json!({ "mediaType": media_type, "digest": format!("sha256:{digest}"), "size": body.len() })
}

fn put(case: &Case, url: String, media_type: &str, body: &str) {
    case.command("curl", "-fsS -X PUT -H")
        .args([&format!("Content-Type: {media_type}"), "--data-binary", body, &url])
        .ok();
}

/// Makes `base:NAME`: the test base's layers under several platforms, with an attestation entry. An architecture may
/// be followed by variables for its environment, as in "arm64 A=1".
pub fn multi_platform_base(case: &Case, index_type: &str, architectures: &[&str]) -> String {
    let is_oci = index_type == OCI_INDEX;
    let (original, root) = (get(case, "base/manifests/latest"), format!("http://{REGISTRY}/v2/base"));
    let config = get(case, &format!("base/blobs/{}", original["config"]["digest"].as_str().unwrap()));
    let mut entries = Vec::new();
    for words in architectures.iter().chain(&["unknown"]) {
        let (mut config, mut words) = (config.clone(), words.split(' '));
        let architecture = words.next().unwrap();
        config["config"]["Env"].as_array_mut().unwrap().extend(words.map(Value::from));
        let platform = json!({ "os": if architecture == "unknown" { "unknown" } else { "linux" }, "architecture": architecture });
        (config["os"], config["architecture"]) = (platform["os"].clone(), platform["architecture"].clone());
        let (mut manifest, text) = (original.clone(), config.to_string());
        if is_oci {
            manifest["mediaType"] = OCI_MANIFEST.into();
            manifest["config"]["mediaType"] = "application/vnd.oci.image.config.v1+json".into();
            for layer in manifest["layers"].as_array_mut().unwrap() {
                layer["mediaType"] = "application/vnd.oci.image.layer.v1.tar+gzip".into();
            }
        }
        manifest["config"] = descriptor(manifest["config"]["mediaType"].as_str().unwrap(), &text);
        let place = case
            .command("curl", &format!("-fsS -X POST -w %header{{location}} {root}/blobs/uploads/"))
            .ok()
            .stdout();
        put(
            case,
            format!("{place}&digest={}", manifest["config"]["digest"].as_str().unwrap()),
            "application/octet-stream",
            &text,
        );

        let (media_type, text) = (manifest["mediaType"].as_str().unwrap(), manifest.to_string());
        let mut entry = descriptor(media_type, &text);
        put(case, format!("{root}/manifests/{}", entry["digest"].as_str().unwrap()), media_type, &text);
        entry["platform"] = platform;
        entries.push(entry);
    }
    let index = json!({ "schemaVersion": 2, "mediaType": index_type, "manifests": entries });
    put(case, format!("{root}/manifests/{}", case.name), index_type, &index.to_string());
    format!("{REGISTRY}/base:{}", case.name)
}
