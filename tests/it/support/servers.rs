//! Small servers that stand between a client and the lab's real ones.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

use socket2::Socket;

/// Serves on a free port of `host` until the tests end.
pub fn serve(host: &str, handle: impl Fn(TcpStream) -> io::Result<()> + Send + Sync + 'static) -> SocketAddr {
    let listener = TcpListener::bind((host, 0)).unwrap();
    let (address, handle) = (listener.local_addr().unwrap(), Arc::new(handle));
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let handle = handle.clone();
            thread::spawn(move || handle(client));
        }
    });
    address
}

/// Sends `first`, and then passes bytes both ways. `target` is `HOST:PORT` or `unix://PATH`.
pub fn splice(client: impl Into<OwnedFd>, first: &[u8], target: &str) -> io::Result<()> {
    let client = Socket::from(client.into());
    let server = Socket::from(match target.strip_prefix("unix://") {
        Some(path) => OwnedFd::from(UnixStream::connect(path)?),
        None => TcpStream::connect(target)?.into(),
    });
    (&server).write_all(first)?;
    thread::scope(|scope| {
        scope.spawn(|| io::copy(&mut &client, &mut &server).and(server.shutdown(std::net::Shutdown::Write)));
        io::copy(&mut &server, &mut &client).and(client.shutdown(std::net::Shutdown::Both))
    })
}

pub fn forward(host: &str, target: &str) -> SocketAddr {
    let target = target.to_owned();
    serve(host, move |client| splice(client, b"", &target))
}

/// Forwards to an engine's socket, and tells how many bytes have passed, both ways together.
pub fn counting(socket: &str) -> (SocketAddr, impl Fn() -> u64 + use<>) {
    let (path, total) = (socket.trim_start_matches("unix://").to_owned(), Arc::new(AtomicU64::new(0)));
    let count = total.clone();
    let address = serve("127.0.0.1", move |client| {
        let (client, server) =
            (Socket::from(client), Socket::from(OwnedFd::from(UnixStream::connect(&path)?)));
        let pass = |mut from: &Socket, mut to: &Socket| {
            let mut buffer = vec![0; 1 << 16];
            while let Ok(read @ 1..) = from.read(&mut buffer) {
                count.fetch_add(read as u64, Ordering::Relaxed);
                to.write_all(&buffer[..read])?;
            }
            to.shutdown(std::net::Shutdown::Write)
        };
        thread::scope(|scope| {
            scope.spawn(|| pass(&client, &server));
            pass(&server, &client)
        })
    });
    (address, move || total.load(Ordering::Relaxed))
}

/// Serves `target` on a Unix socket whose connections each take two seconds to be accepted.
pub fn slow_socket(path: &Path, target: String) -> String {
    let listener = UnixListener::bind(path).unwrap();
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            thread::sleep(std::time::Duration::from_secs(2));
            let target = target.clone();
            thread::spawn(move || splice(client, b"", &target));
        }
    });
    format!("unix://{}", path.display())
}

/// A request's line and headers. A TLS handshake is turned away, as a plain server would.
pub fn read_head(client: &TcpStream) -> io::Result<String> {
    let (mut head, mut reader) = (String::new(), BufReader::with_capacity(1, client));
    if reader.fill_buf()?.first() == Some(&0x16) {
        _ = reader.into_inner().read(&mut [0; 4096])?;
        respond(client, "400 Bad Request", "")?;
        return Err(io::ErrorKind::InvalidData.into());
    }
    while !head.ends_with("\r\n\r\n") && reader.read_line(&mut head)? > 0 {}
    Ok(head)
}

pub fn read_body(client: &TcpStream, head: &str) -> io::Result<Vec<u8>> {
    let length =
        head.lines().find_map(|line| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok());
    let mut body = Vec::new();
    client.take(length.unwrap_or(0)).read_to_end(&mut body).map(|_| body)
}

pub struct Request {
    pub method: String,
    pub path: String,
    query: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Request {
    pub fn read(client: &TcpStream) -> io::Result<Self> {
        let head = read_head(client)?;
        let (method, rest) = head.split_once(' ').ok_or(io::ErrorKind::UnexpectedEof)?;
        let url = reqwest::Url::parse(&format!("http://server{}", rest.split(' ').next().unwrap())).unwrap();
        let query = url.query_pairs().into_owned().collect();
        Ok(Self { method: method.into(), path: url.path().into(), query, body: read_body(client, &head)? })
    }

    pub fn query(&self, name: &str) -> Option<&str> {
        self.query.iter().find(|(its, _)| its == name).map(|(_, value)| &value[..])
    }
}

pub fn respond(client: &TcpStream, status: &str, body: &str) -> io::Result<()> {
    send(client, status, "", body.as_bytes())
}

/// Each of the headers ends in CRLF.
pub fn send(mut client: &TcpStream, status: &str, headers: &str, body: &[u8]) -> io::Result<()> {
    let head =
        format!("HTTP/1.1 {status}\r\n{headers}Connection: close\r\nContent-Length: {}\r\n\r\n", body.len());
    client.write_all(&[head.as_bytes(), body].concat())
}

/// Lets `target` answer this one request.
pub fn pass_on(client: TcpStream, head: &str, target: &str) -> io::Result<()> {
    splice(client, head.replacen("\r\n", "\r\nConnection: close\r\n", 1).as_bytes(), target)
}

/// An HTTP proxy that shows each request's first line to `meddle`, which may answer it with a
/// status, or with "reset", in the server's place.
pub fn meddling(
    host: &str,
    target: &str,
    meddle: impl Fn(&str) -> Option<&'static str> + Send + Sync + 'static,
) -> SocketAddr {
    let target = target.to_owned();
    serve(host, move |client| {
        let head = read_head(&client)?;
        match meddle(head.lines().next().unwrap_or_default()) {
            Some("reset") => Socket::from(client).set_linger(Some(std::time::Duration::ZERO)),
            Some(status) => read_body(&client, &head).and_then(|_| respond(&client, status, "")),
            None => pass_on(client, &head, &target),
        }
    })
}
