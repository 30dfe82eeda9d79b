//! What the watch makes of each line of the master's log.

use std::time::Duration;

use anyhow::{Result, anyhow};
use tokio::time::{Instant, sleep};

use super::{Cause, ENDING_TIME, Master, Watch};
use crate::cluster::State;
use crate::error::hinted;
use crate::names::Memory;
use crate::plan::Delivery;
use crate::run::follow::{DAMAGED, Item};
use crate::run::frames::{Channel, Frame};
use crate::run::reason;

impl Watch<'_> {
    pub(super) async fn on_item(&mut self, item: Item) -> Result<Option<Master>> {
        let (time, frame) = match item {
            Item::Frame(time, frame) => (time, frame),
            Item::Remark(line) => {
                tracing::debug!(line, "the master's stderr");
                if self.started.is_none() && self.remarks.len() < 5 && !self.remarks.contains(&line) {
                    self.remarks.push(line);
                }
                return Ok(None);
            }
            Item::Damaged => {
                self.session.report.warn(DAMAGED);
                return Ok(None);
            }
            Item::CaughtUp => {
                self.is_current = true;
                let end = self
                    .pending_end
                    .take()
                    .filter(|(master, _)| *master == Master::Dead || self.started.is_none());
                return Ok(end.map(|(master, error)| self.end(master, error)));
            }
        };
        let is_ending = self.is_ending() || matches!(self.pending_end, Some((Master::Dead, _)));
        if is_ending && frame != Frame::Tick {
            self.deadline = Some(Instant::now() + ENDING_TIME);
        }
        match frame {
            Frame::Data(channel, bytes) => self.on_data(channel, &bytes).await,
            Frame::Ready(name) => {
                self.roster.set_ready(name);
                self.show_progress();
            }
            Frame::Started { log_dir } => {
                (self.started, self.log_dir) = (Some((time, Instant::now())), log_dir);
                self.deadline = self.deadline.filter(|_| is_ending);
                self.session.report.clear();
                let size =
                    self.record.worker_size.map(|size| format!(", each with {size}")).unwrap_or_default();
                self.session.report.step(&format!(
                    "Run {}: {}{size}",
                    self.record.run,
                    self.roster.readiness()
                ));
            }
            Frame::Lost(name) => {
                self.roster.suspect(name);
                self.survey_later();
            }
            Frame::Unstarted(name) => {
                self.roster.lose(name, "COMPSs could not start its process there".into())
            }
            Frame::OutOfMemory(name) if self.roster.set_out_of_memory(&name) => {
                let who = self.roster.who(&name);
                let cure = if name == "master" { "" } else { "; raise --c-memory" };
                self.session
                    .report
                    .warn(&format!("{who} ran out of memory, and the kernel killed a process{cure}"));
            }
            Frame::Exit { code, why } => {
                (self.exit, self.is_current) = (Some((code, time)), true);
                self.deadline = Some(Instant::now() + ENDING_TIME);
                self.on_exit(code, &why).await?;
                let is_sending = self.record.delivery == Delivery::Log && self.started.is_some();
                return Ok((!is_sending || self.spools.is_none()).then_some(Master::Finished));
            }
            Frame::ArchiveEnd { channel, sha256 } => {
                self.spools.iter_mut().for_each(|spools| spools.expect(channel, sha256.clone()));
            }
            Frame::End => return Ok(Some(Master::Finished)),
            Frame::OutOfMemory(_) | Frame::Tick => {}
        }
        Ok(None)
    }

    async fn on_data(&mut self, channel: Channel, bytes: &[u8]) {
        let length = self.spools.as_mut().map_or(0, |spools| spools.write(channel, bytes));
        if let Some(echo) = &mut self.echo {
            echo.write(channel, bytes).await;
        }
        if matches!(channel, Channel::Context | Channel::Logs) {
            self.session.report.status(&format!("receiving the results: {}", Memory(length)));
        }
    }

    async fn on_exit(&mut self, code: u8, why: &str) -> Result<()> {
        while self.roster.has_suspects()
            || (why == "evicted" && self.roster.master().is_some_and(|m| m.state == State::Running))
        {
            self.roster.update(self.session.cluster.backend.survey(&self.record.run).await?);
            self.settle_suspects().await?;
            if self.roster.has_suspects() || why == "evicted" {
                sleep(Duration::from_millis(250)).await;
            }
        }
        self.report_losses().await?;
        let cause = match why {
            "ended" => None,
            "timeout" => Some(Cause::Timeout),
            "stopped" => Some(Cause::Stopped),
            "late" => Some(Cause::Failed(self.too_late())),
            "lost" if self.started.is_some() => Some(Cause::Failed(self.all_lost())),
            "lost" => Some(Cause::Failed(self.roster.start_failure().unwrap_or_else(|| self.all_lost()))),
            "evicted" => {
                let master = self
                    .roster
                    .master()
                    .filter(|master| !matches!(master.state, State::Ended { code: Some(_), .. }));
                let failure = master.and_then(|master| reason::failure(master, "was lost", self.record));
                Some(Cause::Failed(
                    failure.unwrap_or_else(|| anyhow!("{} was stopped by Docker", self.roster.who("master"))),
                ))
            }
            _ => {
                let (words, hint) = reason::of_exit_code(code.into(), self.record);
                Some(Cause::Failed(self.with_remarks(hinted(words, hint))))
            }
        };
        // A stop that came too late, as it does for a run that ended long ago, changes nothing.
        let is_overtaken = matches!(self.cause, Some(Cause::Stopped)) && !matches!(why, "lost" | "stopped");
        if self.cause.is_none() || is_overtaken {
            self.cause = cause;
        }
        Ok(())
    }
}
