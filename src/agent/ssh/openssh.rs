//! Configures the image's own OpenSSH, if it has one. `scp` and `sftp` need it, since they start `/usr/bin/ssh`
//! whatever the `PATH` says.
//!
//! The run's key is both the host key and the only accepted login. Nothing is written to `~/.ssh`, which may be a
//! user's volume.

use std::ffi::OsString;
use std::fs;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;

use anyhow::{Context, Result};
use ssh_key::PrivateKey;

use crate::agent::connection::{CONNECT_TIMEOUT, Connection, Key, accept_all};
use crate::agent::container::Container;
use crate::agent::environment::find_tool;
use crate::agent::layout::{Layout, Peer};
use crate::agent::spawn;
use crate::protocol::KEY_FILE;
use crate::protocol::link::Request;

/// The agent's subcommand that sshd runs for every login.
pub const LOGIN: &str = "login";
const SFTP_SERVERS: [&str; 2] = ["/usr/lib/openssh/sftp-server", "/usr/libexec/openssh/sftp-server"];

pub fn configure_client(layout: &Layout) -> Result<()> {
    let (key, known_hosts) = (layout.given(KEY_FILE), layout.state("known_hosts"));
    // Skip this in a restarted container, which is already configured. Also skip it if the secret is not an OpenSSH
    // key: the agents' own connections work with any secret.
    let Some(private) = PrivateKey::from_openssh(fs::read(&key)?).ok().filter(|_| !known_hosts.exists())
    else {
        return Ok(());
    };
    let public = private.public_key().to_openssh().map_err(|error| anyhow::anyhow!("{error}"))?;
    fs::write(layout.state("authorized_keys"), format!("{public}\n"))?;
    fs::write(&known_hosts, format!("this-run {public}\n"))?;
    let ours = format!(
        "Host worker? worker?? worker??? worker????\n  User root\n  IdentityFile {}\n  IdentitiesOnly yes\n  \
         HostKeyAlias this-run\n  UserKnownHostsFile {}\n  CheckHostIP no\n  GSSAPIAuthentication no\nHost *\n",
        key.display(),
        known_hosts.display()
    );
    let file = layout.at("/etc/ssh/ssh_config");
    fs::create_dir_all(layout.at("/etc/ssh"))?;
    _ = fs::write(&file, [ours.into_bytes(), fs::read(&file).unwrap_or_default()].concat()); // it may be a read-only mount
    Ok(())
}

/// Starts an sshd on demand for each connection to port 22, so a run that never connects has no sshd.
pub fn offer_sshd(container: &Arc<Container>) {
    let Some(sshd) = find_tool(&container.layout, "sshd").filter(|it| it.starts_with(&container.layout.root))
    else {
        return;
    };
    let (Ok(listener), container) = (TcpListener::bind((Ipv4Addr::UNSPECIFIED, 22)), container.clone())
    else {
        return;
    };
    spawn(move || {
        for stream in accept_all(&listener) {
            if let Err(error) = start_sshd(&container, &sshd, stream) {
                eprintln!("cannot start sshd: {error:#}");
            }
        }
    });
}

fn start_sshd(container: &Container, sshd: &Path, stream: TcpStream) -> Result<()> {
    let config = container.layout.state("sshd_config");
    if !config.exists() {
        fs::create_dir_all(container.layout.at("/run/sshd"))?;
        fs::write(&config, server_config(&container.layout))?;
    }
    let (stream, mut command) = (OwnedFd::from(stream), Command::new(sshd));
    command.args(["-i", "-f"]).arg(config).stdin(stream.try_clone()?).stdout(stream).stderr(Stdio::null());
    container.processes.start(&mut command, drop).transpose()?;
    Ok(())
}

fn server_config(layout: &Layout) -> String {
    // Without PAM logins are quicker, but then sshd refuses an account whose password is locked.
    let accounts = fs::read_to_string(layout.at("/etc/shadow")).unwrap_or_default();
    let pam = if accounts.lines().any(|line| line.starts_with("root:!")) { "yes" } else { "no" };
    let sftp = SFTP_SERVERS.into_iter().find(|server| layout.at(server).exists());
    format!(
        "HostKey {}\nAuthorizedKeysFile {}\nAuthenticationMethods publickey\nPasswordAuthentication no\n\
         ChallengeResponseAuthentication no\nPermitRootLogin prohibit-password\nStrictModes no\nUsePAM {pam}\n\
         UseDNS no\nLogLevel ERROR\nMaxSessions 100\nForceCommand exec {} {LOGIN}\n{}",
        layout.given(KEY_FILE).display(),
        layout.state("authorized_keys").display(),
        layout.program().display(),
        sftp.map(|server| format!("Subsystem sftp {server}\n")).unwrap_or_default()
    )
}

/// Runs a login that came through sshd. sshd drops the container's environment, so this gets it from the agent.
pub fn login(layout: &Layout) -> Result<u8> {
    let ask = Connection::open(
        layout.address(Peer::Own)?,
        &Key::read(layout)?,
        &Request::Environment,
        CONNECT_TIMEOUT,
    );
    let mut receiver = ask?.receiver;
    let variables = crate::protocol::wire::read_list::<(OsString, OsString)>(&mut receiver);
    let mut bash = Command::new(find_tool(layout, "bash").context("the image has no bash")?);
    bash.envs(variables.collect::<Result<Vec<_>, _>>()?);
    match std::env::var_os("SSH_ORIGINAL_COMMAND") {
        Some(command) => bash.args(["--norc", "-c"]).arg(command),
        None => bash.arg("-l"),
    };
    Err(bash.exec().into())
}
