//! The queue as a cluster stores it: small labelled objects called tickets, which are configs on a Swarm and volumes on
//! a plain engine.
//!
//! A ticket never changes, since a volume's labels cannot. The engine stamps each with the time at which it was made,
//! so no decision depends on a client's clock.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::objects::run_of;
use super::spec;
use crate::engine::{Filters, filter, time_of};
use crate::labels;
use crate::names::RunId;
use crate::plan::Record;
use crate::plan::compose::Map;

/// A run loses its place when its newest ticket is this old.
pub const LEASE: Duration = Duration::from_secs(50);

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Purpose {
    /// Gives the run its position in the queue. This ticket stays for as long as the run waits.
    Place {
        /// For a run that had to be deployed again: when it first joined the queue. Overrides the ticket's stamp.
        since: Option<SystemTime>,
        /// The client's estimate of the cluster's time. It only breaks ties between equal stamps, which occur because a
        /// volume's creation time is in whole seconds.
        estimate: SystemTime,
    },
    /// Shows that the client is still there.
    Renewal,
    /// While this is a run's newest ticket, that run is taking the free room on the cluster, and no other run may.
    Claim,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Ticket {
    /// The ticket's sequence number within its run.
    pub serial: u32,
    pub purpose: Purpose,
}

/// A ticket that is on the cluster.
#[derive(Debug, Clone)]
pub struct IssuedTicket {
    pub run: RunId,
    pub ticket: Ticket,
    pub stamp: SystemTime,
}

impl Ticket {
    pub(super) fn name(record: &Record, serial: u32) -> String {
        spec::name(record, &format!("{}{serial}", labels::QUEUED))
    }

    pub(super) fn labels(&self, record: &Record) -> HashMap<String, String> {
        let mut own = Map::from([(labels::TICKET.into(), json(self))]);
        if matches!(self.purpose, Purpose::Place { .. }) {
            own.insert(labels::WAITING.into(), json(&record.abridged()));
        }
        spec::labels(record, Some(labels::QUEUED), &own)
    }
}

fn json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("it is plain data")
}

impl IssuedTicket {
    pub(super) fn filter() -> Filters {
        filter("label", labels::TICKET.into())
    }

    pub(super) fn read(object_labels: &HashMap<String, String>, created: &str) -> Option<Self> {
        let ticket = serde_json::from_str(object_labels.get(labels::TICKET)?).ok()?;
        Some(Self { run: run_of(object_labels)?, ticket, stamp: time_of(created)? })
    }
}
