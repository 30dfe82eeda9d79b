//! An encrypted TCP connection between two agents. Both ends must have the run's key.
//!
//! The handshake is Noise's `NNpsk0`. It takes less than a millisecond, so each request has a connection of its own
//! and nothing is multiplexed.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::net::sockopt;
use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};
use snow::StatelessTransportState;

use super::layout::Layout;
use crate::protocol::link::Request;
use crate::protocol::{KEY_FILE, LINK_SILENCE, wire};

const PATTERN: &str = "Noise_NNpsk0_25519_ChaChaPoly_SHA256";
const LONGEST_RECORD: usize = u16::MAX as usize;
const TAG: usize = 16;
/// The timeout for the handshake and the request. It is long because a node may be very busy.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
const PROBE_PAUSE: Duration = Duration::from_secs(10);
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub struct Key([u8; 32]);

impl Key {
    pub fn read(layout: &Layout) -> Result<Self> {
        let secret = std::fs::read(layout.given(KEY_FILE)).context("cannot read the run's key")?;
        Ok(Self(Sha256::new_with_prefix("runcompss-docker link\0").chain_update(secret).finalize().into()))
    }
}

pub struct Connection {
    pub sender: Sender,
    pub receiver: Receiver,
}

pub struct Sender {
    stream: Arc<TcpStream>,
    noise: Arc<StatelessTransportState>,
    nonce: u64,
    unsent: Vec<u8>,
}

pub struct Receiver {
    stream: Arc<TcpStream>,
    noise: Arc<StatelessTransportState>,
    nonce: u64,
    unread: io::Cursor<Vec<u8>>,
}

fn refused(_: snow::Error) -> io::Error {
    io::Error::new(ErrorKind::PermissionDenied, "the other side does not have the run's key")
}

/// A record is its length, in two bytes, and what `seal` puts into the buffer.
fn write_record(
    mut stream: &TcpStream,
    room: usize,
    seal: impl FnOnce(&mut [u8]) -> Result<usize, snow::Error>,
) -> io::Result<()> {
    let mut record = vec![0; 2 + room];
    let length = seal(&mut record[2..]).map_err(refused)?;
    record[..2].copy_from_slice(&(length as u16).to_be_bytes());
    stream.write_all(&record[..2 + length])
}

fn read_record(mut stream: &TcpStream) -> io::Result<Vec<u8>> {
    let mut length = [0; 2];
    stream.read_exact(&mut length)?;
    let mut record = vec![0; u16::from_be_bytes(length).into()];
    stream.read_exact(&mut record).map(|()| record)
}

impl Connection {
    pub fn open(address: SocketAddr, key: &Key, request: &Request, timeout: Duration) -> io::Result<Self> {
        let mut connection = Self::handshake(TcpStream::connect_timeout(&address, timeout)?, key, true)?;
        connection.receiver.set_timeout(None)?;
        connection.sender.send(request).map(|()| connection)
    }

    fn accept(stream: TcpStream, key: &Key) -> io::Result<(Self, Request)> {
        let mut connection = Self::handshake(stream, key, false)?;
        let request = connection.receiver.receive()?;
        connection.receiver.set_timeout(None).map(|()| (connection, request))
    }

    fn handshake(stream: TcpStream, key: &Key, is_first: bool) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(HANDSHAKE_TIMEOUT))?;
        // An idle connection to a dead node ends after about `LINK_SILENCE`.
        sockopt::set_socket_keepalive(&stream, true)?;
        sockopt::set_tcp_keepidle(&stream, PROBE_PAUSE)?;
        sockopt::set_tcp_keepintvl(&stream, PROBE_PAUSE)?;
        sockopt::set_tcp_keepcnt(&stream, (LINK_SILENCE.as_secs() / PROBE_PAUSE.as_secs() - 1) as u32)?;

        let builder =
            snow::Builder::new(PATTERN.parse().map_err(refused)?).psk(0, &key.0).map_err(refused)?;
        let mut noise =
            if is_first { builder.build_initiator() } else { builder.build_responder() }.map_err(refused)?;
        while !noise.is_handshake_finished() {
            match noise.is_my_turn() {
                true => write_record(&stream, 128, |record| noise.write_message(&[], record))?,
                false => _ = noise.read_message(&read_record(&stream)?, &mut []).map_err(refused)?,
            }
        }
        let (stream, noise) =
            (Arc::new(stream), Arc::new(noise.into_stateless_transport_mode().map_err(refused)?));
        Ok(Self {
            sender: Sender { stream: stream.clone(), noise: noise.clone(), nonce: 0, unsent: Vec::new() },
            receiver: Receiver { stream, noise, nonce: 0, unread: io::Cursor::default() },
        })
    }

    pub fn peer(&self) -> io::Result<SocketAddr> {
        self.sender.stream.peer_addr()
    }

    pub fn own_address(&self) -> io::Result<SocketAddr> {
        self.sender.stream.local_addr()
    }
}

/// Gives each request that comes with the run's key to `serve`, on a thread of its own.
pub fn listen(listener: TcpListener, key: Key, serve: impl Fn(Connection, Request) + Send + Sync + 'static) {
    let shared = Arc::new((key, serve));
    super::spawn(move || {
        for stream in accept_all(&listener) {
            let shared = shared.clone();
            super::spawn(move || {
                if let Ok((connection, request)) = Connection::accept(stream, &shared.0) {
                    shared.1(connection, request);
                }
            });
        }
    });
}

/// Yields each incoming connection. Pauses after an error, such as too many open files, which may be temporary.
pub fn accept_all(listener: &TcpListener) -> impl Iterator<Item = TcpStream> {
    listener
        .incoming()
        .filter_map(|stream| stream.inspect_err(|_| std::thread::sleep(Duration::from_millis(100))).ok())
}

impl Sender {
    pub fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        wire::write(self, message).and_then(|()| self.flush())
    }

    /// Ends the connection once what is sent has gone unacknowledged for that long.
    pub fn set_timeout(&self, timeout: Duration) -> io::Result<()> {
        Ok(sockopt::set_tcp_user_timeout(&*self.stream, timeout.as_millis() as u32)?)
    }

    /// Shuts the connection down in both directions, which also interrupts a read that is under way.
    pub fn close(&self) {
        _ = self.stream.shutdown(Shutdown::Both);
    }
}

impl Write for Sender {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsent.len() == LONGEST_RECORD - TAG {
            self.flush()?;
        }
        let taken = bytes.len().min(LONGEST_RECORD - TAG - self.unsent.len());
        self.unsent.extend_from_slice(&bytes[..taken]);
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        if !self.unsent.is_empty() {
            let seal = |record: &mut [u8]| self.noise.write_message(self.nonce, &self.unsent, record);
            write_record(&self.stream, self.unsent.len() + TAG, seal)?;
            self.nonce += 1;
            self.unsent.clear();
        }
        Ok(())
    }
}

impl Receiver {
    pub fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        wire::read(self)
    }

    /// Whether the other side has gone. Does not wait.
    pub fn is_closed(&self) -> bool {
        let mut watched = [PollFd::new(&*self.stream, PollFlags::RDHUP)];
        poll(&mut watched, Some(&Default::default())).is_ok_and(|ready| ready > 0)
    }

    /// How long a read may wait.
    pub fn set_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.stream.set_read_timeout(timeout)
    }
}

/// The end of the connection is an error instead of an EOF, since anybody on the network path can cause it. The data
/// that is sent must mark its own end.
impl Read for Receiver {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.unread.position() == self.unread.get_ref().len() as u64 {
            let record = read_record(&self.stream)?;
            let mut plain = vec![0; record.len()];
            let length = self.noise.read_message(self.nonce, &record, &mut plain).map_err(refused)?;
            plain.truncate(length);
            (self.nonce, self.unread) = (self.nonce + 1, io::Cursor::new(plain));
        }
        self.unread.read(buffer)
    }
}
