//! A fake of a registry, on loopback and in memory. Like a real one, it checks each upload against its digest, and
//! refuses a manifest whose blobs it lacks. It starts with an image called `base`.

use std::collections::BTreeMap;
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::servers::{Request, respond, send, serve};

const MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json";

#[derive(Default)]
pub struct State {
    /// Blobs and manifests, by their paths under /v2/.
    pub stored: BTreeMap<String, Vec<u8>>,
    /// The sizes of the blobs that were uploaded.
    pub uploads: Vec<usize>,
    /// The statuses with which the next uploads are refused.
    pub refusals: Vec<&'static str>,
}

pub struct FakeRegistry {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

fn digest(bytes: &[u8]) -> String {
    format!("sha256:{}", hex::encode(Sha256::digest(bytes)))
}

impl FakeRegistry {
    pub fn start() -> Self {
        let mut state = State::default();
        let mut add = |kind: &str, bytes: &[u8]| {
            state.stored.insert(format!("base/blobs/{}", digest(bytes)), bytes.into());
            json!({"mediaType": format!("application/vnd.oci.image.{kind}"), "digest": digest(bytes), "size": bytes.len()})
        };
        let layer = add("layer.v1.tar", &[0; 1024]);
        let config = json!({"os": "linux", "architecture": "amd64", "config": {}, "rootfs": {"type": "layers", "diff_ids": [layer["digest"]]}});
        let config = add("config.v1+json", config.to_string().as_bytes());
        let manifest =
            json!({"schemaVersion": 2, "mediaType": MANIFEST, "config": config, "layers": [layer]});
        state.add_manifest("base", "latest", manifest.to_string().as_bytes());

        let state = Arc::new(Mutex::new(state));
        let shared = state.clone();
        let address = serve("127.0.0.1", move |client| {
            let request = Request::read(&client)?;
            shared.lock().unwrap().answer(&request, &client)
        });
        Self { address, state }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// The regular files in the layers that an image adds to the base.
    pub fn files(&self, name: &str) -> BTreeMap<String, Vec<u8>> {
        let (state, mut files) = (self.state(), BTreeMap::new());
        let manifest: Value =
            serde_json::from_slice(&state.stored[&format!("{name}/manifests/latest")]).unwrap();
        for layer in &manifest["layers"].as_array().unwrap()[1..] {
            let blob = &state.stored[&format!("{name}/blobs/{}", layer["digest"].as_str().unwrap())];
            let mut archive = tar::Archive::new(flate2::read::MultiGzDecoder::new(&blob[..]));
            for mut entry in
                archive.entries().unwrap().flatten().filter(|it| it.header().entry_type().is_file())
            {
                let name = entry.path().unwrap().file_name().unwrap().to_string_lossy().into_owned();
                io::copy(&mut entry, files.entry(name).or_default()).unwrap();
            }
        }
        files
    }
}

impl State {
    fn add_manifest(&mut self, name: &str, version: &str, bytes: &[u8]) {
        for version in [version, &digest(bytes)] {
            self.stored.insert(format!("{name}/manifests/{version}"), bytes.into());
        }
    }

    fn answer(&mut self, request: &Request, client: &TcpStream) -> io::Result<()> {
        let path = request.path.trim_start_matches("/v2/");
        let status = match (&request.method[..], &path.split('/').collect::<Vec<_>>()[..]) {
            ("GET", [""]) => "200 OK",
            (method @ ("GET" | "HEAD"), _) if self.stored.contains_key(path) => {
                let bytes = &self.stored[path];
                let headers =
                    format!("Content-Type: {MANIFEST}\r\nDocker-Content-Digest: {}\r\n", digest(bytes));
                return send(client, "200 OK", &headers, if method == "GET" { bytes } else { &[] });
            }
            ("POST", [name, "blobs", "uploads", ""]) => {
                let source = request.query("from").zip(request.query("mount"));
                let Some(blob) =
                    source.and_then(|(from, blob)| self.stored.get(&format!("{from}/blobs/{blob}")))
                else {
                    return send(
                        client,
                        "202 Accepted",
                        &format!("Location: /v2/{name}/blobs/uploads/1\r\n"),
                        &[],
                    );
                };
                self.stored.insert(format!("{name}/blobs/{}", digest(blob)), blob.clone());
                "201 Created"
            }
            ("PUT", [_, "blobs", ..]) if !self.refusals.is_empty() => self.refusals.remove(0),
            ("PUT", [name, "blobs", ..]) if request.query("digest") == Some(&digest(&request.body)) => {
                self.stored.insert(format!("{name}/blobs/{}", digest(&request.body)), request.body.clone());
                self.uploads.push(request.body.len());
                "201 Created"
            }
            ("PUT", [name, "manifests", version]) if self.has_blobs_of(name, &request.body) => {
                self.add_manifest(name, version, &request.body);
                "201 Created"
            }
            ("PUT", _) => "400 Bad Request",
            _ => "404 Not Found",
        };
        respond(client, status, "")
    }

    fn has_blobs_of(&self, name: &str, manifest: &[u8]) -> bool {
        let manifest: Value = serde_json::from_slice(manifest).unwrap();
        let mut blobs = manifest["layers"].as_array().unwrap().iter().chain([&manifest["config"]]);
        blobs.all(|blob| {
            self.stored.contains_key(&format!("{name}/blobs/{}", blob["digest"].as_str().unwrap()))
        })
    }
}
