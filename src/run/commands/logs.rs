//! `logs`: a run's output, read without changing anything.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};

use crate::cluster::{Handle, State};
use crate::engine::MAX_DOWNTIME;
use crate::protocol::log::{Channel, Frame};
use crate::run::log::{DAMAGED, Follower, Item, Shown, Sinks};
use crate::run::machine::reasons;
use crate::run::{Session, await_or_pending};

impl Session {
    pub async fn logs(&self, prefix: &str, follow: bool, task_output: bool) -> Result<()> {
        let mut sinks = Sinks::new(self, Shown::output(task_output));
        let read = self.read_log(prefix, follow, &mut sinks).await;
        sinks.finish(None).await;
        read
    }

    async fn read_log(&self, prefix: &str, follow: bool, sinks: &mut Sinks<'_>) -> Result<()> {
        let (run, mut objects) = self.find(prefix).await?;
        self.record_of(&run, &objects)?;
        let (mut follower, mut is_last_read, mut quiet_since) = (None, false, Instant::now());
        loop {
            let master = objects.master();
            let is_alive = match master.map(|master| &master.state) {
                Some(State::NodeDown) => {
                    return Err(anyhow!("the master's node is down, and its log with it"));
                }
                Some(State::Ended { .. } | State::Removed) | None => false,
                Some(_) => true,
            };
            let is_gone = master.is_some_and(|master| master.handle == Handle::Gone);
            ensure!(!is_gone, "the master's container has been removed, and its log with it");
            if let Some(master) = master.filter(|master| master.handle != Handle::NotCreated) {
                let follower = follower
                    .get_or_insert_with(|| Follower::new(&self.cluster.engine, master.handle.clone()));
                if !(follow && is_alive || is_last_read) {
                    follower.switch_to(master.handle.clone());
                    follower.catch_up();
                    (is_last_read, quiet_since) = (true, Instant::now());
                }
                ensure!(
                    !is_last_read || quiet_since.elapsed() < MAX_DOWNTIME,
                    "the log of {} cannot be read",
                    reasons::who(master)
                );
            } else if !(follow && is_alive) {
                return Ok(());
            }
            // Read until the log has been silent for 2 s, and then poll to see whether the master is still there.
            loop {
                sinks.show_tasks(false).await;
                let next = await_or_pending(follower.as_mut().map(Follower::next));
                let Ok(item) = tokio::time::timeout(Duration::from_secs(2), next).await else { break };
                quiet_since = Instant::now();
                match item {
                    Item::Damaged => self.report.warn(DAMAGED),
                    Item::Frame(_, Frame::Data(channel, bytes))
                        if !sinks.output(channel, &bytes, None).await && channel == Channel::Stdout =>
                    {
                        return Ok(());
                    }
                    Item::Frame(_, Frame::Tasks(worker, records)) => {
                        sinks.task_output(&worker, &records, None)
                    }
                    Item::Frame(_, Frame::Tick) => sinks.tick(None),
                    Item::Frame(_, Frame::Exit { .. }) | Item::CaughtUp { .. } => return Ok(()),
                    _ => {}
                }
            }
            objects.members = self.cluster.backend.poll(&run).await?;
        }
    }
}
