//! One client's part in the queue. The simulation runs this same code on a model of the cluster.
//!
//! When the first run in the queue finds room, it writes a claim, and then reads the tickets and the room again. It
//! goes ahead only if no other run has a claim. If two runs claim at the same time, at least one sees the other's
//! claim, so two runs never take the same room.

use std::time::{Duration, SystemTime};

use anyhow::Result;
use async_trait::async_trait;

use super::order::{QueuePosition, queue_position};
use crate::cluster::ticket::{IssuedTicket, LEASE, Purpose, Ticket};
use crate::names::RunId;

const RENEWAL: Duration = Duration::from_secs(20);
/// The first run in the queue polls this often, and the others more rarely the further back they are.
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
const PAUSE_PER_RUN_AHEAD: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
/// If listings still lack a ticket this long after it was written, it has probably been removed.
const LISTING_LAG: Duration = Duration::from_secs(3);

/// A waiter's access to the cluster, the clock and the user. The simulation has its own implementation.
#[async_trait(?Send)]
pub trait Tickets {
    /// Lists the tickets of every run. The listing may be out of date.
    async fn list(&self) -> Result<Vec<IssuedTicket>>;
    async fn add(&self, ticket: Ticket) -> Result<()>;
    async fn remove(&self, serial: u32) -> Result<()>;
    /// A guess at the cluster's time.
    fn estimate(&self) -> SystemTime;
    /// The time since any fixed moment. This clock may stand still while the client's machine is suspended.
    fn elapsed(&self) -> Duration;
    async fn sleep(&self, time: Duration);
    fn report_status(&self, news: QueueStatus);
}

#[derive(Debug)]
pub enum QueueStatus {
    /// Behind that many runs.
    Behind(usize),
    /// The run is first in the queue. The text says what room is lacking.
    First(String),
    /// The client did not renew its ticket in time, so the run has gone to the back of the queue.
    Lapsed,
}

/// Why a run's wait ended without its turn.
#[derive(Debug, thiserror::Error)]
pub enum LeftQueue {
    /// `stop` or `prune` has removed its place.
    #[error("the run was stopped, and has left the queue")]
    TakenOut,
    /// `--queue-timeout` has passed. The text says what the run was waiting for.
    #[error("the run reached its --queue-timeout as {0}")]
    Overdue(String),
}

pub struct Waiter<T> {
    tickets: T,
    run: RunId,
    /// The serial of the ticket that gives the run its place.
    place: u32,
    newest: Ticket,
    /// When the write of the newest ticket returned, by `Tickets::elapsed`.
    written: Duration,
    /// The newest of our tickets that a listing has shown.
    seen: Option<IssuedTicket>,
    /// The oldest serial that may still be on the cluster, apart from the place.
    oldest: u32,
    /// When the run joined the queue, by the cluster's clock.
    pub since: Option<SystemTime>,
}

impl<T: Tickets> Waiter<T> {
    /// With `since`, the run takes the place that an earlier attempt had.
    pub async fn join(tickets: T, run: RunId, since: Option<SystemTime>) -> Result<Self> {
        let newest = Ticket { serial: 0, purpose: Purpose::Place { since, estimate: tickets.estimate() } };
        tickets.add(newest).await?;
        Ok(Self { written: tickets.elapsed(), tickets, run, place: 0, newest, seen: None, oldest: 1, since })
    }

    /// Returns once the run has its turn and its room. `find_room` gives a placement, or else what is lacking.
    pub async fn wait<P>(
        &mut self,
        mut find_room: impl AsyncFnMut() -> Result<Result<P, String>>,
    ) -> Result<P> {
        loop {
            let QueuePosition { ahead, has_other_claim, .. } = self.look().await?;
            let news = match ahead.max(has_other_claim.into()) {
                0 => match find_room().await? {
                    Ok(placement) if self.has_claim() => return Ok(placement),
                    Ok(_) => {
                        self.write(Purpose::Claim).await?;
                        continue;
                    }
                    Err(lacking) => QueueStatus::First(lacking),
                },
                ahead => QueueStatus::Behind(ahead),
            };
            if self.has_claim() {
                self.write(Purpose::Renewal).await?;
            }
            self.tickets.report_status(news);
            let pause = SHORTEST_PAUSE.max(PAUSE_PER_RUN_AHEAD * ahead as u32);
            self.tickets.sleep(pause.min(LONGEST_PAUSE)).await;
        }
    }

    /// Keeps the claim while `work` deploys the run. No request is abandoned, so that removal finds every ticket.
    pub async fn hold<R>(&mut self, work: impl Future<Output = R>) -> R {
        let mut work = std::pin::pin!(work);
        loop {
            let due = (self.written + RENEWAL).saturating_sub(self.tickets.elapsed());
            tokio::select! {
                biased;
                result = &mut work => return result,
                () = self.tickets.sleep(due) => {}
            }
            // Carry on if the renewal fails. An expired claim at worst overcommits an engine, and `work` itself reports
            // an unreachable cluster.
            if self.write(Purpose::Claim).await.is_err() {
                return work.await;
            }
        }
    }

    /// Lets the next run have its turn.
    pub async fn leave(self) -> Result<()> {
        let all = [self.place].into_iter().chain(self.others(self.newest.serial + 1));
        futures::future::try_join_all(all.map(|serial| self.tickets.remove(serial))).await.map(drop)
    }

    fn has_claim(&self) -> bool {
        self.newest.purpose == Purpose::Claim
    }

    /// The serials of this run's remaining tickets below `end`, except the `Place` ticket.
    fn others(&self, end: u32) -> impl Iterator<Item = u32> {
        (self.oldest..end).filter(|serial| *serial != self.place)
    }

    async fn write(&mut self, purpose: Purpose) -> Result<()> {
        self.newest = Ticket { serial: self.newest.serial + 1, purpose };
        self.tickets.add(self.newest).await?;
        self.written = self.tickets.elapsed();
        Ok(())
    }

    /// Renews the place if that is due, and reads where the run stands.
    async fn look(&mut self) -> Result<QueuePosition> {
        if self.tickets.elapsed() >= self.written + RENEWAL {
            self.write(Purpose::Renewal).await?;
        }
        loop {
            let (tickets, newest) = self.fresh_listing().await?;
            let now = newest.stamp + self.tickets.elapsed().saturating_sub(self.written);
            let queue_position = queue_position(&self.run, &tickets, now).ok_or(LeftQueue::TakenOut)?;
            let has_lapsed = self.seen.as_ref().is_some_and(|earlier| earlier.stamp + LEASE <= newest.stamp);
            self.seen = Some(newest);
            if has_lapsed {
                self.tickets.report_status(QueueStatus::Lapsed);
                self.write(Purpose::Place { since: None, estimate: self.tickets.estimate() }).await?;
                self.tickets.remove(std::mem::replace(&mut self.place, self.newest.serial)).await?;
                continue;
            }
            for serial in self.others(self.newest.serial) {
                self.tickets.remove(serial).await?;
            }
            (self.oldest, self.since) = (self.newest.serial, Some(queue_position.since));
            return Ok(queue_position);
        }
    }

    /// Lists the tickets until a listing shows this run's newest ticket. Such a listing also shows every ticket created
    /// before that one. Returns the listing and that ticket.
    async fn fresh_listing(&mut self) -> Result<(Vec<IssuedTicket>, IssuedTicket)> {
        loop {
            let tickets = self.tickets.list().await?;
            if let Some(newest) =
                tickets.iter().find(|it| it.run == self.run && it.ticket == self.newest).cloned()
            {
                return Ok((tickets, newest));
            }
            // Either the listing is stale or the ticket has been removed. Writing a new ticket shows which.
            match self.tickets.elapsed() >= self.written + LISTING_LAG {
                true => self.write(Purpose::Renewal).await?,
                false => self.tickets.sleep(SHORTEST_PAUSE).await,
            }
        }
    }
}
