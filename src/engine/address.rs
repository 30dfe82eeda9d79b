//! An engine's address, as people type it.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Result, bail, ensure};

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

pub fn is_loopback(host: &str) -> bool {
    host == "localhost" || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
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
