//! Where an engine is, chosen as the Docker CLI chooses.

use std::net::{IpAddr, Ipv6Addr};
use std::path::PathBuf;
use std::str::FromStr;
use std::{env, fmt, fs};

use anyhow::{Context, Result, bail, ensure};
use ring::digest::{SHA256, digest};
use serde_json::Value;

use crate::error::Hinted;

#[derive(Debug, Clone, PartialEq)]
pub enum Address {
    Tcp { host: String, port: Option<u16> },
    Unix(PathBuf),
    Ssh { user: Option<String>, host: String, port: Option<u16>, socket: Option<String> },
}

impl FromStr for Address {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (scheme, rest) = text.split_once("://").unwrap_or(("tcp", text));
        match scheme {
            "tcp" => {
                let (host, port) = host_and_port(rest.trim_end_matches('/'))?;
                Ok(Self::Tcp { host, port })
            }
            "unix" if !rest.is_empty() => Ok(Self::Unix(rest.into())),
            "ssh" => {
                let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
                let (user, host) = authority.rsplit_once('@').unwrap_or(("", authority));
                ensure!(!user.contains(':'), "an ssh:// address cannot hold a password");
                let (host, port) = host_and_port(host)?;
                let user = (!user.is_empty()).then(|| user.to_owned());
                Ok(Self::Ssh { user, host, port, socket: (path.len() > 1).then(|| path.to_owned()) })
            }
            _ => bail!("expected HOST:PORT, tcp://HOST:PORT, unix://PATH or ssh://USER@HOST"),
        }
    }
}

fn host_and_port(text: &str) -> Result<(String, Option<u16>)> {
    let (host, port) = match text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((host, port)) => {
            ensure!(host.parse::<Ipv6Addr>().is_ok(), "'{host}' is not an IPv6 address");
            (host, port)
        }
        None => {
            ensure!(text.matches(':').count() < 2, "an IPv6 address needs brackets, as in [::1]:2376");
            let (host, port) = text.split_at(text.find(':').unwrap_or(text.len()));
            if let Some(odd) = host.chars().find(|c| !c.is_ascii_alphanumeric() && !".-_".contains(*c)) {
                bail!("a host name cannot hold {odd:?}");
            }
            ensure!(!host.is_empty() && !host.starts_with('-'), "the host name is missing");
            (host, port)
        }
    };
    if port.is_empty() {
        return Ok((host.to_owned(), None));
    }
    let number = port.strip_prefix(':').and_then(|port| port.parse().ok()).filter(|port| *port > 0);
    ensure!(number.is_some(), "the port must be a number from 1 to 65535");
    Ok((host.to_owned(), number))
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let authority = |host: &str, port: &Option<u16>| {
            let host = if host.contains(':') { format!("[{host}]") } else { host.to_owned() };
            port.map_or(host.clone(), |port| format!("{host}:{port}"))
        };
        match self {
            Self::Tcp { host, port } => write!(f, "tcp://{}", authority(host, port)),
            Self::Unix(path) => write!(f, "unix://{}", path.display()),
            Self::Ssh { user, host, port, socket } => {
                let user = user.as_ref().map(|user| format!("{user}@")).unwrap_or_default();
                write!(f, "ssh://{user}{}{}", authority(host, port), socket.as_deref().unwrap_or(""))
            }
        }
    }
}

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
            _ => (Address::Unix("/var/run/docker.sock".into()), None),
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

pub fn is_loopback(host: &str) -> bool {
    host == "localhost" || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

/// The Docker CLI's configuration folder.
pub fn config_dir() -> PathBuf {
    variable("DOCKER_CONFIG").map_or_else(|| env::home_dir().unwrap_or_default().join(".docker"), Into::into)
}

/// Any value turns verification on, even "0", as it does for the Docker CLI.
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

fn read_json(path: PathBuf) -> Result<Value> {
    let bytes = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
    serde_json::from_slice(&bytes).with_context(|| format!("{} is not JSON", path.display()))
}

fn current_context() -> Option<String> {
    let configured = || {
        let config = read_json(config_dir().join("config.json")).ok()?;
        config["currentContext"].as_str().map(str::to_owned)
    };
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_keep_their_meaning() {
        for (typed, meant) in [
            ("192.0.2.8:4000", "tcp://192.0.2.8:4000"),
            ("tcp://manager.example:2376/", "tcp://manager.example:2376"),
            ("[2001:db8::1]:2376", "tcp://[2001:db8::1]:2376"),
            ("unix:///run/d.sock", "unix:///run/d.sock"),
            ("ssh://cc@[::1]:22/run/d.sock", "ssh://cc@[::1]:22/run/d.sock"),
        ] {
            assert_eq!(typed.parse::<Address>().unwrap().to_string(), meant);
        }
    }

    #[test]
    fn wrong_addresses_name_their_fault() {
        for (typed, fault) in [
            ("::1:2376", "brackets"),
            ("host:99999", "port"),
            (":2376", "missing"),
            ("https://host", "expected"),
            ("ssh://-oProxyCommand", "missing"),
            ("<ip>:<port>", "'<'"),
        ] {
            let error = typed.parse::<Address>().unwrap_err().to_string();
            assert!(error.contains(fault), "{typed}: {error}");
        }
    }
}
