//! Whose turn it is, from one listing of the tickets. No I/O and no clock.

use std::collections::BTreeMap;
use std::time::SystemTime;

use crate::cluster::ticket::{IssuedTicket, LEASE, Purpose};
use crate::names::RunId;

#[derive(Debug, PartialEq)]
pub struct QueuePosition {
    /// When the run joined the queue, by the cluster's clock.
    pub since: SystemTime,
    /// How many runs came before it.
    pub ahead: usize,
    /// Whether another run is taking room now.
    pub has_other_claim: bool,
}

/// The runs that have a place in the queue, each as its sort key and its newest ticket.
fn waiting(
    tickets: &[IssuedTicket],
) -> impl Iterator<Item = ((SystemTime, SystemTime, &RunId), &IssuedTicket)> {
    let mut by_run = BTreeMap::<_, Vec<_>>::new();
    tickets.iter().for_each(|it| by_run.entry(&it.run).or_default().push(it));
    by_run.into_iter().filter_map(|(run, mut tickets)| {
        tickets.sort_by_key(|it| it.ticket.serial);
        let place = tickets.iter().rev().find_map(|it| match it.ticket.purpose {
            Purpose::Place { since, estimate } => Some((since.unwrap_or(it.stamp), estimate, run)),
            _ => None,
        });
        Some((place?, *tickets.last()?))
    })
}

/// `None` if the run has no place. `now` must not be later than the cluster's clock.
pub fn queue_position(run: &RunId, tickets: &[IssuedTicket], now: SystemTime) -> Option<QueuePosition> {
    let (own, _) = waiting(tickets).find(|(_, newest)| newest.run == *run)?;
    let others: Vec<_> =
        waiting(tickets).filter(|(_, newest)| newest.run != *run && newest.stamp + LEASE > now).collect();
    Some(QueuePosition {
        since: own.0,
        ahead: others.iter().filter(|(place, _)| *place < own).count(),
        has_other_claim: others.iter().any(|(_, newest)| newest.ticket.purpose == Purpose::Claim),
    })
}
