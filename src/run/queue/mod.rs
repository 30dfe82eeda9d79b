//! `--queue`: runs take turns for room, first come, first served, with no server but the engine.

mod order;
#[cfg(test)]
mod simulation;
mod waiter;

use std::time::{Duration, SystemTime};

use anyhow::Result;
use async_trait::async_trait;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

pub use waiter::{LeftQueue, Waiter};

use super::Session;
use crate::cluster::ticket::{IssuedTicket, Ticket};
use crate::cluster::{Member, State};
use crate::plan::Record;
use crate::text::count;
use waiter::{QueueStatus, Tickets};

/// Swarm's scheduler can lag behind the list of tasks, so its refusal counts only once it has stood for this long.
const REFUSAL_TIME: Duration = Duration::from_secs(3);
/// If a run's containers have no nodes after this long, the cause is something other than a lack of room.
const PLACEMENT_TIME: Duration = Duration::from_secs(30);

/// A run's tickets on a real cluster.
pub struct OnCluster<'a> {
    session: &'a Session,
    record: Record,
    began: Instant,
    is_silent: bool,
    awaited: watch::Sender<String>,
}

impl<'a> OnCluster<'a> {
    pub fn new(session: &'a Session, record: &Record) -> Self {
        let began = Instant::now();
        Self { session, record: record.clone(), began, is_silent: false, awaited: watch::Sender::default() }
    }

    /// Leaves out the message that the run waits, for a caller that gives up instead of waiting.
    pub fn silently(self) -> Self {
        Self { is_silent: true, ..self }
    }

    /// What the run is waiting for. It is empty until the run has had to wait.
    pub fn awaited(&self) -> watch::Receiver<String> {
        self.awaited.subscribe()
    }
}

#[async_trait(?Send)]
impl Tickets for OnCluster<'_> {
    async fn list(&self) -> Result<Vec<IssuedTicket>> {
        self.session.cluster.backend.tickets().await
    }

    async fn add(&self, ticket: Ticket) -> Result<()> {
        self.session.cluster.backend.add_ticket(&self.record, ticket).await
    }

    async fn remove(&self, serial: u32) -> Result<()> {
        self.session.cluster.backend.remove_ticket(&self.record, serial).await
    }

    fn estimate(&self) -> SystemTime {
        self.session.cluster.engine.estimated_time()
    }

    fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    async fn sleep(&self, time: Duration) {
        sleep(time).await;
    }

    fn report_status(&self, news: QueueStatus) {
        let (report, run) = (&self.session.report, &self.record.run);
        let awaited = match news {
            QueueStatus::Behind(ahead) => {
                format!("number {} in the queue, behind {}", ahead + 1, count(ahead, "run"))
            }
            QueueStatus::First(lacking) => format!("number 1 in the queue; {lacking}"),
            QueueStatus::Lapsed => {
                return report.warn("this client was asleep or cut off for too long, so the run goes to the back of the queue");
            }
        };
        if self.awaited.borrow().is_empty() && !self.is_silent {
            report.step(&format!("Run {run} waits as {awaited}"));
        }
        report.status(&format!("waiting as {awaited}"));
        self.awaited.send_replace(awaited);
    }
}

/// Waits until each container of a run that was just deployed has a node, so that the next run in the queue sees the
/// room as taken. Returns false if something else took the room first. The state machine reports every other fault.
pub async fn is_placed(session: &Session, record: &Record) -> Result<bool> {
    let (began, mut refused) = (Instant::now(), None);
    while began.elapsed() < PLACEMENT_TIME {
        let members = session.cluster.backend.poll(&record.run).await?;
        let placed = members.iter().filter(|it| it.node.is_some()).count() as u32;
        let is_refused = |it: &Member| matches!(it.state, State::Unplaceable(_));
        if placed > record.workers {
            break;
        } else if members.iter().any(is_refused) {
            if refused.get_or_insert_with(Instant::now).elapsed() > REFUSAL_TIME {
                // With --min-workers, the application may have started.
                let has_master = members.iter().any(|it| it.is_master() && it.node.is_some());
                return Ok(has_master && placed > record.workers_to_start());
            }
        } else if members.is_empty() && !session.cluster.backend.has_master(record).await? {
            break;
        }
        sleep(Duration::from_millis(40).max(began.elapsed() / 4)).await;
    }
    Ok(true)
}
