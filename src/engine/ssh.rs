//! `ssh://`: the engine's socket through `docker system dial-stdio`, as the Docker CLI does it.

use std::io;
use std::process::Stdio;

use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::process::Command;

use crate::text::shell_word;

pub async fn dial(
    user: Option<&str>,
    host: &str,
    port: Option<u16>,
    socket: Option<&str>,
) -> io::Result<DuplexStream> {
    let mut ssh = Command::new("ssh");
    ssh.args(["-T", "-o", "ConnectTimeout=8", "-o", "ServerAliveInterval=5"]);
    ssh.args(user.into_iter().flat_map(|user| ["-l", user]));
    ssh.args(port.into_iter().flat_map(|port| ["-p".to_owned(), port.to_string()]));
    ssh.args(["--", host, "docker"]);
    ssh.args(socket.map(|socket| shell_word(&format!("--host=unix://{socket}"))));
    ssh.args(["system", "dial-stdio"]);
    ssh.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
    let mut child = ssh.spawn().map_err(|error| io::Error::other(format!("cannot run ssh: {error}")))?;
    let mut remote = tokio::io::join(
        child.stdout.take().expect("stdout is piped"),
        child.stdin.take().expect("stdin is piped"),
    );

    // A ping first, so that a failed login is reported in ssh's words and not as a closed pipe.
    let ping = async {
        remote.write_all(b"HEAD /_ping HTTP/1.1\r\nHost: docker\r\n\r\n").await?;
        let mut answer = Vec::new();
        while !answer.ends_with(b"\r\n\r\n") {
            answer.push(remote.read_u8().await?);
        }
        io::Result::Ok(())
    };
    if ping.await.is_err() {
        drop(remote);
        let stderr = child.wait_with_output().await?.stderr;
        return Err(io::Error::other(format!("ssh failed: {}", String::from_utf8_lossy(&stderr).trim())));
    }

    let (ours, mut theirs) = tokio::io::duplex(256 * 1024);
    tokio::spawn(async move {
        let _keep_running = child;
        let (mut from_remote, mut to_remote) = remote.into_inner();
        let (mut from_us, mut to_us) = tokio::io::split(&mut theirs);
        // When our input ends, close ssh's stdin but keep reading, since the answer may continue after that.
        let send = async move {
            _ = tokio::io::copy(&mut from_us, &mut to_remote).await;
            drop(to_remote);
            std::future::pending().await
        };
        tokio::select! {
            _ = tokio::io::copy(&mut from_remote, &mut to_us) => {}
            () = send => {}
        }
    });
    Ok(ours)
}
