//! A worker asks the master for what its node's cache lacks.

use std::io::Read;
use std::net::SocketAddr;
use std::time::Instant;

use super::connect_to_master;
use crate::agent::connection::{CONNECT_TIMEOUT, Connection};
use crate::agent::container::Container;
use crate::agent::provisioning::{self, Source};
use crate::protocol::Failure;
use crate::protocol::link::{Bundle, Request};

struct Master<'a> {
    container: &'a Container,
    address: SocketAddr,
}

impl Master<'_> {
    fn ask(&self, request: Request) -> Option<Connection> {
        Connection::open(self.address, &self.container.key, &request, CONNECT_TIMEOUT).ok()
    }
}

impl Source for Master<'_> {
    fn pieces(&self, position: usize) -> Option<impl Read> {
        self.ask(Request::Pieces(position)).map(|connection| connection.receiver)
    }

    fn report_damage(&self, position: usize) {
        // Wait for the master to close the connection, which it does once it has recorded the damage.
        self.ask(Request::Damaged(position)).map(|mut connection| connection.receiver.read(&mut [0]));
    }
}

/// The error is the code to exit with, which is 0 if the master has gone.
pub fn fetch(container: &Container, name: &str, deadline: Instant) -> Result<(), u8> {
    let Container { layout, settings, key, .. } = container;
    let Some(provisioning) = &settings.provisioning else { return Ok(()) };
    let mut connection =
        connect_to_master(layout, key, settings.port, &Request::Bundles(name.into()), deadline)?;
    let (Ok(address), Ok(bundles)) = (connection.peer(), connection.receiver.receive::<Vec<Bundle>>()) else {
        return Err(0);
    };
    let installed = provisioning::install(container, provisioning, &bundles, &Master { container, address });
    installed.map_err(|error| error.failure().map_or(0, Failure::code))
}
