//! The requests that reach the master, and its end of each worker's link.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::MutexGuard;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::Master;
use super::machine::{Input, Link};
use crate::agent::connection::{Connection, Sender};
use crate::agent::dns::Lookup;
use crate::agent::{pauses, session};
use crate::protocol::exec::Directory;
use crate::protocol::link::{Location, Order, Report, Request};
use crate::protocol::log::Frame;
use crate::protocol::{HEARTBEAT, LINK_SILENCE, MASTER, worker_number};

/// How long a dismissed worker is given to leave the network, and the pause between two checks of that.
const LEAVING_TIME: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

pub struct Worker {
    name: String,
    /// The address at which the worker's agent accepts requests.
    address: SocketAddr,
    sender: Sender,
    is_welcome: bool,
}

impl Master {
    fn links(&self) -> MutexGuard<'_, HashMap<Link, Worker>> {
        self.links.lock().expect("a panic ends the agent")
    }

    pub(super) fn serve(&self, mut connection: Connection, request: Request) {
        let container = &self.container;
        match request {
            Request::Join { name, task, port } => _ = self.hold_link(connection, name, task, port),
            Request::Bundles(name) => {
                self.log.write(&Frame::Receiving(name));
                _ = connection.sender.send(&self.bundles());
            }
            Request::Pieces(position) => self.write_pieces(position, connection.sender),
            Request::Damaged(position) => self.mark_damaged(position),
            Request::Locate(name) => {
                _ = connection.own_address().and_then(|own| connection.sender.send(&self.locate(&name, own)))
            }
            Request::Stop => self.post(Input::Stop),
            Request::Login { command, terminal } => {
                session::serve_login(container, connection, command, terminal)
            }
            Request::Exec(purpose) => session::serve_exec(container, connection, purpose, |directory, _| {
                container.scope(if directory == Directory::Logs {
                    self.log_dir.clone()
                } else {
                    container.context()
                })
            }),
            Request::Changes | Request::Environment => {}
        }
    }

    fn locate(&self, name: &str, own: SocketAddr) -> Location {
        match self.links().values().find(|worker| worker.is_welcome && worker.name == name) {
            Some(worker) => Location::At(worker.address),
            None if name == MASTER => Location::At(own),
            None if worker_number(name).is_some_and(|it| {
                (1..=self.settings.max_workers.unwrap_or(self.settings.workers)).contains(&it)
            }) =>
            {
                Location::Absent
            }
            None => Location::Foreign,
        }
    }

    fn hold_link(
        &self,
        connection: Connection,
        name: String,
        task: Option<String>,
        port: u16,
    ) -> io::Result<()> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let (link, address) = (NEXT.fetch_add(1, Relaxed), SocketAddr::new(connection.peer()?.ip(), port));
        let Connection { sender, mut receiver } = connection;
        // The runtime finds a worker by its name, so wait until the name resolves. The DNS record may reach this node
        // later than the worker's packets do.
        let lookup = Lookup::new(&self.container.layout, &name);
        pauses().find(|pause| resolves_to(&lookup, address.ip(), *pause) || receiver.is_closed());
        if receiver.is_closed() {
            return Ok(());
        }
        receiver.set_timeout(Some(self.settings.test_timeout.map_or(LINK_SILENCE, |it| HEARTBEAT + it)))?;
        self.links().insert(link, Worker { name: name.clone(), address, sender, is_welcome: false });
        self.post(Input::Joined { link, name: name.clone(), task });
        while let Ok(report) = receiver.receive() {
            match report {
                Report::Alive => {}
                Report::Usage(sample) => self.usage.add(&name, sample),
                // Task output is also posted instead of logged here: this thread must keep reading the link while a
                // write to the log blocks.
                report => self.post(Input::Reported(link, report)),
            }
        }
        self.close(link);
        self.post(Input::Unlinked(link));
        Ok(())
    }

    pub(super) fn workers_so_far(&self) -> u32 {
        self.settings.workers.max(self.links().len() as u32)
    }

    pub(super) fn welcome(&self, link: Link, order: Order) {
        self.links().entry(link).and_modify(|worker| worker.is_welcome = true);
        self.tell(link, order);
    }

    /// The send cannot block, since a link carries only two orders in its lifetime.
    pub(super) fn tell(&self, link: Link, order: Order) {
        self.links().entry(link).and_modify(|worker| _ = worker.sender.send(&order));
    }

    pub(super) fn address(&self, link: Link) -> Option<SocketAddr> {
        self.links().get(&link).map(|worker| worker.address)
    }

    pub(super) fn close(&self, link: Link) {
        self.links().remove(&link).inspect(|worker| worker.sender.close());
    }

    /// Closes the worker's link, so that the worker exits. Containers that leave a network at once can make a plain
    /// engine miscount them, and then that network cannot be removed. So on a plain engine this also waits until the
    /// worker's name no longer resolves.
    pub(super) fn dismiss(&self, link: Link) {
        let worker = self.links().get(&link).map(|worker| (worker.name.clone(), worker.address.ip()));
        self.close(link);
        let Some((name, address)) = worker.filter(|_| self.settings.dismisses_one_by_one) else { return };
        let [theirs, ours] = [&name[..], MASTER].map(|name| Lookup::in_dns(&self.container.layout, name));
        let deadline = Instant::now() + LEAVING_TIME;
        // DNS gives no answer for a removed name, but a busy engine gives none for any name. So after a miss, wait
        // until the master's own name resolves, and then ask for the worker's again.
        let is_there = || resolves_to(&theirs, address, POLL_INTERVAL);
        while Instant::now() < deadline
            && (is_there() || !ours.addresses(LEAVING_TIME).is_empty() && is_there())
        {
            std::thread::sleep(POLL_INTERVAL);
        }
    }
}

/// Whether the name resolves to that address. If it does not, the call takes all of `timeout`.
fn resolves_to(lookup: &Lookup, address: IpAddr, timeout: Duration) -> bool {
    let addresses = lookup.addresses(timeout);
    if !addresses.is_empty() && !addresses.contains(&address) {
        std::thread::sleep(timeout);
    }
    addresses.contains(&address)
}
