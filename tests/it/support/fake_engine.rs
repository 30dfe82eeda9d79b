//! A fake of a plain Docker engine, on loopback. It keeps the objects that a client creates, and runs nothing: once
//! a run's containers have started, its master has ended with a log and files that the test gives.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};

use serde_json::{Value, json};

use super::servers::{Request, respond, send, serve};

#[derive(Default)]
pub struct State {
    /// The master's log, without timestamps.
    pub log: Vec<String>,
    /// The directory that stands for `/` in the master.
    pub root: PathBuf,
    /// The faults that the engine can have.
    pub breaks_logs: bool,
    pub breaks_archives: bool,
    pub refuses_workers: bool,
    pub failing_image_listings: u32,
    /// Each object as a listing shows it, by its kind and its name.
    pub objects: BTreeMap<(String, String), Value>,
    log_requests: usize,
}

pub struct FakeEngine {
    pub address: String,
    state: Arc<Mutex<State>>,
}

impl FakeEngine {
    pub fn start(state: State) -> Self {
        let state = Arc::new(Mutex::new(state));
        let shared = state.clone();
        let address = serve("127.0.0.1", move |client| {
            let request = Request::read(&client)?;
            shared.lock().unwrap().answer(&request, &client)
        });
        Self { address: format!("tcp://{address}"), state }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }
}

impl State {
    fn answer(&mut self, request: &Request, client: &TcpStream) -> io::Result<()> {
        let (method, path) = (&request.method[..], request.path.split('/').skip(1).collect::<Vec<_>>());
        let body: Value = serde_json::from_slice(&request.body).unwrap_or_default();
        let key = |kind: &str, name: &str| (kind.to_owned(), name.to_owned());
        let answer = match (method, &path[..]) {
            ("GET", ["info"]) => json!({
                "Name": "fake", "NCPU": 4, "MemTotal": 8_u64 << 30, "OSType": "linux", "Architecture": std::env::consts::ARCH,
            }),
            ("GET", ["images", "json"]) if self.failing_image_listings > 0 => {
                self.failing_image_listings -= 1;
                return respond(client, "500 Error", r#"{"message": "image not known"}"#);
            }
            ("GET", ["images", "json"]) => json!([]),
            ("GET", ["images", .., "json"]) => {
                json!({"Id": format!("sha256:{:064}", 1), "RepoDigests": [], "Config": {}})
            }
            ("GET", ["containers", "json"] | ["networks"]) => self.list(path[0], request),
            ("GET", ["volumes"]) => json!({"Volumes": self.list("volumes", request)}),
            ("POST", ["containers", "create"]) if self.refuses_workers && body["Hostname"] != "master" => {
                return respond(client, "500 Error", r#"{"message": "no space left on device"}"#);
            }
            ("POST", [kind, "create"]) => {
                let name = body["Name"].as_str().or(request.query("name")).unwrap();
                let object = json!({
                    "Id": name, "Name": name, "Names": [name], "Labels": body["Labels"], "State": "created",
                    "Driver": "local", "Mountpoint": "", "Options": {}, "Scope": "local", "Warning": "", "Warnings": [],
                });
                self.objects.insert(key(kind, name), object.clone());
                object
            }
            ("POST", ["containers", name, "start"]) => {
                let container = self.objects.get_mut(&key("containers", name)).unwrap();
                (container["State"], container["Status"]) = ("exited".into(), "Exited (0) now".into());
                json!({})
            }
            ("PUT", ["containers", _, "archive"]) => json!({}),
            ("GET", ["containers", _, "logs"]) => return self.send_log(client),
            ("GET", ["containers", _, "archive"]) => {
                return self.send_archive(request.query("path").unwrap(), client);
            }
            ("GET", ["containers", name, "json"]) if self.objects.contains_key(&key("containers", name)) => {
                json!({"State": {"Status": "exited"}})
            }
            ("DELETE", [kind, name]) if self.objects.remove(&key(kind, name)).is_some() => json!({}),
            _ => return respond(client, "404 Not Found", r#"{"message": "no such object"}"#),
        };
        respond(client, "200 OK", &answer.to_string())
    }

    fn list(&self, kind: &str, request: &Request) -> Value {
        let filters: Value = serde_json::from_str(request.query("filters").unwrap_or("{}")).unwrap();
        let matches = |object: &&Value| {
            filters["label"].as_array().into_iter().flatten().filter_map(Value::as_str).all(|label| {
                match label.split_once('=') {
                    Some((name, value)) => object["Labels"][name] == value,
                    None => object["Labels"][label].is_string(),
                }
            })
        };
        self.objects
            .iter()
            .filter(|(key, _)| key.0 == kind)
            .map(|(_, it)| it)
            .filter(matches)
            .cloned()
            .collect()
    }

    /// Always from the log's start. A broken connection gets a little further each time, and ends within a line.
    fn send_log(&mut self, client: &TcpStream) -> io::Result<()> {
        let mut stream = Vec::new();
        for line in self.log.iter().map(|line| format!("2026-01-01T00:00:00Z {line}\n")) {
            stream.extend([[1, 0, 0, 0], (line.len() as u32).to_be_bytes()].concat());
            stream.extend(line.as_bytes());
        }
        self.log_requests += 1;
        send_cut(client, &stream, if self.breaks_logs { self.log_requests * 100 } else { usize::MAX })
    }

    fn send_archive(&self, path: &str, client: &TcpStream) -> io::Result<()> {
        let (directory, mut archive) = (self.root.join(&path[1..]), tar::Builder::new(Vec::new()));
        if archive.append_dir_all(".", directory).is_err() {
            return respond(client, "404 Not Found", r#"{"message": "no such file"}"#);
        }
        match self.breaks_archives {
            true => send_cut(client, &archive.into_inner()?, 600),
            false => send(client, "200 OK", "", &archive.into_inner()?),
        }
    }
}

/// Announces the whole body, and closes the connection after that many of its bytes.
fn send_cut(mut client: &TcpStream, body: &[u8], length: usize) -> io::Result<()> {
    write!(client, "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {}\r\n\r\n", body.len())?;
    client.write_all(&body[..length.min(body.len())])
}
