//! Where things are in this container.
//!
//! Every path is resolved against the directory that holds `AGENT_DIR`. In a container that is `/`. Tests run agents as
//! ordinary processes, each in a directory of its own.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::protocol::{AGENT_DIR, FILES_DIR};

#[derive(Clone)]
pub struct Layout {
    pub root: PathBuf,
}

/// The agents that this container's other processes, such as `ssh`, connect to.
#[derive(Clone, Copy)]
pub enum Peer {
    Master,
    Own,
}

impl Layout {
    pub fn of_this_program() -> Result<Self> {
        let program = std::env::current_exe()?;
        Ok(Self { root: program.ancestors().nth(2).context("the agent is not in its directory")?.into() })
    }

    pub fn at(&self, absolute: impl AsRef<Path>) -> PathBuf {
        let path = absolute.as_ref();
        self.root.join(path.strip_prefix("/").unwrap_or(path))
    }

    /// One of the files that the client has given us.
    pub fn given(&self, name: &str) -> PathBuf {
        self.at(FILES_DIR).join(name)
    }

    /// One of the agent's own files. They survive when a plain engine restarts the container.
    pub fn state(&self, name: &str) -> PathBuf {
        self.at(AGENT_DIR).join(name)
    }

    pub fn program(&self) -> PathBuf {
        self.state("agent")
    }

    pub fn hostname(&self) -> Result<String> {
        Ok(fs::read_to_string(self.at("/etc/hostname")).context("cannot read /etc/hostname")?.trim().into())
    }

    fn address_file(&self, peer: Peer) -> PathBuf {
        self.state(match peer {
            Peer::Master => "master-address",
            Peer::Own => "own-address",
        })
    }

    pub fn save_address(&self, peer: Peer, address: SocketAddr) -> Result<()> {
        Ok(fs::write(self.address_file(peer), address.to_string())?)
    }

    pub fn address(&self, peer: Peer) -> Result<SocketAddr> {
        let text = fs::read_to_string(self.address_file(peer)).unwrap_or_default();
        text.parse().ok().context("this container has not joined the run yet")
    }
}
