//! A command, or a request for files, in one of the run's containers, with its streams on a connection.

mod client;
mod server;
mod terminal;

pub use client::{Outcome, Streams, connect_to, exec};
pub use server::{answer, serve_exec, serve_login};
pub use terminal::{ON_TERMINAL, own_terminal, run_on_terminal};

/// The most bytes in one packet.
const CHUNK: usize = 60_000;
