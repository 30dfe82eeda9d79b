//! The addresses of the run's own containers.
//!
//! A static program cannot use the image's resolver, which loads libraries. That resolver would also be too slow:
//! Docker forwards a name that it does not know yet to external DNS, and the resolver would wait seconds for the
//! answer.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::time::{Duration, Instant};

use simple_dns::rdata::RData;
use simple_dns::{CLASS, Name, Packet, PacketFlag, Question, TYPE};

use super::layout::Layout;

pub struct Lookup {
    name: String,
    /// From `/etc/hosts`.
    fixed: Option<IpAddr>,
    /// Connected to the engine's DNS server, the first in `/etc/resolv.conf`. The socket stays open, so an answer that
    /// arrives late is used by the next attempt.
    socket: Option<UdpSocket>,
}

impl Lookup {
    pub fn new(layout: &Layout, name: &str) -> Self {
        let lines_of = |file| fs::read_to_string(layout.at(file)).unwrap_or_default();
        let fixed = lines_of("/etc/hosts").lines().find_map(|line| {
            let mut words = line.split('#').next()?.split_whitespace();
            words.next()?.parse().ok().filter(|_| words.any(|word| word == name)).map(IpAddr::V4)
        });
        let server = lines_of("/etc/resolv.conf")
            .lines()
            .find_map(|line| line.strip_prefix("nameserver")?.trim().parse::<Ipv4Addr>().ok());
        let connect = |server| {
            UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))
                .ok()
                .filter(|socket| socket.connect((server, 53)).is_ok())
        };
        Self { name: name.into(), fixed, socket: server.and_then(connect) }
    }

    /// Like `new`, but ignores `/etc/hosts`, which always has the container's own name.
    pub fn in_dns(layout: &Layout, name: &str) -> Self {
        Self { fixed: None, ..Self::new(layout, name) }
    }

    /// Sends one query. If no address is found, the call takes all of `timeout`, and so is the pause between attempts.
    pub fn addresses(&self, timeout: Duration) -> Vec<IpAddr> {
        let deadline = Instant::now() + timeout;
        let found = self.fixed.map(|address| vec![address]).or_else(|| self.ask(deadline));
        found.unwrap_or_else(|| {
            std::thread::sleep(deadline.saturating_duration_since(Instant::now()));
            Vec::new()
        })
    }

    fn ask(&self, deadline: Instant) -> Option<Vec<IpAddr>> {
        let (socket, mut query, mut buffer) = (self.socket.as_ref()?, Packet::new_query(1), [0; 1500]);
        query.set_flags(PacketFlag::RECURSION_DESIRED);
        query.questions.push(Question::new(
            Name::new(&self.name).ok()?,
            TYPE::A.into(),
            CLASS::IN.into(),
            false,
        ));
        socket.send(&query.build_bytes_vec().ok()?).ok()?;
        loop {
            socket.set_read_timeout(Some(deadline.checked_duration_since(Instant::now())?)).ok()?;
            let length = socket.recv(&mut buffer).ok()?;
            let answers = Packet::parse(&buffer[..length]).ok()?.answers;
            let addresses: Vec<_> = (answers.iter())
                .filter_map(|answer| match &answer.rdata {
                    RData::A(record) => Some(IpAddr::V4(record.address.into())),
                    _ => None,
                })
                .collect();
            if !addresses.is_empty() {
                return Some(addresses);
            }
        }
    }
}
