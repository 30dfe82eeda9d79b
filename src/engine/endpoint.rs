//! Where an engine is, chosen as the Docker CLI chooses.

use std::path::PathBuf;
use std::{env, fmt};

use anyhow::{Context, Result};
use ring::digest::{SHA256, digest};
use serde_json::Value;

use super::{Address, is_loopback};
use crate::error::Hinted;
use crate::{home, text};

/// The folder that holds ca.pem, cert.pem and key.pem.
#[derive(Debug, Clone)]
pub struct TlsFiles {
    pub dir: PathBuf,
    /// What chose the folder, for messages.
    pub chosen_by: String,
    pub verify: bool,
}

#[derive(Debug, Clone)]
pub struct Endpoint {
    pub address: Address,
    pub tls: Option<TlsFiles>,
    /// Whether the address came from the command line.
    pub explicit: bool,
}

impl Endpoint {
    /// `given`, else `DOCKER_HOST`, else the current Docker context, else the local socket.
    pub fn choose(given: Option<Address>) -> Result<Self> {
        let explicit = given.is_some();
        let (mut address, tls) = match (given, variable("DOCKER_HOST"), current_context()) {
            (Some(address), ..) => (address, tls_from_environment()),
            (_, Some(host), _) => (host.parse().context("DOCKER_HOST is wrong")?, tls_from_environment()),
            (.., Some(name)) => read_context(&name)?,
            _ => (Address::Unix(local_socket()), None),
        };
        let Address::Tcp { port, .. } = &mut address else {
            return Ok(Self { address, tls: None, explicit });
        };
        port.get_or_insert(if tls.is_some() { 2376 } else { 2375 });
        Ok(Self { address, tls, explicit })
    }

    /// What the user should know about the safety of this connection.
    pub fn warning(&self) -> Option<String> {
        let Address::Tcp { host, .. } = &self.address else { return None };
        match &self.tls {
            _ if is_loopback(host) => None,
            None => Some(format!(
                "{self} is plain TCP: the run's key and your registry login travel unencrypted. \
                 Use TLS (DOCKER_TLS_VERIFY=1) or ssh://"
            )),
            Some(tls) if !tls.verify => Some(format!("the certificate of {self} is not verified")),
            Some(_) => None,
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)
    }
}

/// Docker's usual socket. If that does not exist, the first socket of rootless Docker or Podman that does.
fn local_socket() -> PathBuf {
    let (usual, own) = (PathBuf::from("/var/run/docker.sock"), home::runtime_dir());
    let rootless =
        own.iter().flat_map(|dir| ["docker.sock", "podman/podman.sock"].map(|name| dir.join(name)));
    let mut all = [usual.clone()].into_iter().chain(rootless).chain(["/run/podman/podman.sock".into()]);
    all.find(|socket| socket.exists()).unwrap_or(usual)
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

/// The Docker CLI's configuration folder.
pub fn config_dir() -> PathBuf {
    variable("DOCKER_CONFIG").map_or_else(|| env::home_dir().unwrap_or_default().join(".docker"), Into::into)
}

/// Any non-empty value of `DOCKER_TLS_VERIFY` turns verification on, even "0", as it does for the Docker CLI.
fn tls_from_environment() -> Option<TlsFiles> {
    let verify = variable("DOCKER_TLS_VERIFY").is_some();
    let (dir, chosen_by) = match variable("DOCKER_CERT_PATH") {
        Some(dir) => (dir.into(), "DOCKER_CERT_PATH"),
        None => (config_dir(), "DOCKER_CERT_PATH, which is not set,"),
    };
    (verify || variable("DOCKER_TLS").is_some()).then(|| TlsFiles {
        dir,
        chosen_by: chosen_by.into(),
        verify,
    })
}

/// The size limit for reading Docker's JSON files, far above what any of them holds.
pub const CONFIG_LIMIT: u64 = 16 << 20;

fn read_json(path: PathBuf) -> Result<Value> {
    let text = text::read(&path, CONFIG_LIMIT)?;
    serde_json::from_str(&text).with_context(|| format!("{} is not JSON", path.display()))
}

/// The Docker CLI's `config.json`, or null if there is none that can be read.
pub fn cli_config() -> Value {
    read_json(config_dir().join("config.json")).unwrap_or_default()
}

fn current_context() -> Option<String> {
    let configured = || cli_config()["currentContext"].as_str().map(str::to_owned);
    variable("DOCKER_CONTEXT").or_else(configured).filter(|name| !matches!(name.as_str(), "" | "default"))
}

fn read_context(name: &str) -> Result<(Address, Option<TlsFiles>)> {
    let id = hex::encode(digest(&SHA256, name.as_bytes()));
    let contexts = config_dir().join("contexts");
    let unusable = || {
        Hinted::new(
            format!("the Docker context '{name}' cannot be used"),
            "see `docker context ls`, or name the manager with --s",
        )
    };
    let meta = read_json(contexts.join("meta").join(&id).join("meta.json")).with_context(unusable)?;
    let docker = &meta["Endpoints"]["docker"];
    let address = docker["Host"].as_str().unwrap_or_default().parse::<Address>().with_context(unusable)?;
    let dir = contexts.join("tls").join(id).join("docker");
    let verify = docker["SkipTLSVerify"] != true;
    let chosen_by = format!("the Docker context '{name}'");
    Ok((address, (dir.is_dir() || !verify).then_some(TlsFiles { dir, chosen_by, verify })))
}
