//! What the watch makes of each survey of the cluster.

use std::time::Duration;

use anyhow::{Result, anyhow};
use futures::FutureExt;
use tokio::time::sleep;

use super::{Cause, Master, Watch};
use crate::cluster::{Handle, Mark, Member, State};
use crate::run::follow::Follower;
use crate::run::reason;

/// A master that has not been listed for this long is not about to be.
const LISTING_TIME: Duration = Duration::from_secs(10);

impl Watch<'_> {
    pub(super) fn survey_now(&mut self) {
        (self.survey, self.is_surveyed) = (self.session.cluster.backend.survey(&self.record.run), false);
    }

    /// Surveys come quickly while they can speed up the start, and then at most every 2 s.
    pub(super) fn survey_later(&mut self) {
        let age = self.began.elapsed();
        let pause = match (&self.follower, self.started) {
            _ if self.roster.has_suspects() => Duration::from_millis(250),
            (None, _) => (age / 8).clamp(Duration::from_millis(100), Duration::from_secs(2)),
            (_, None) => (age / 4).clamp(Duration::from_secs(1), Duration::from_secs(2)),
            _ => Duration::from_secs(2),
        };
        let (backend, run) = (&self.session.cluster.backend, &self.record.run);
        self.survey = sleep(pause).then(|()| backend.survey(run)).boxed_local();
    }

    /// A short run can end before any survey has seen where each member is.
    pub async fn learn_nodes(&mut self) {
        if !self.roster.knows_every_node()
            && let Ok(members) = self.session.cluster.backend.survey(&self.record.run).await
        {
            self.roster.update(members);
        }
    }

    pub(super) async fn on_survey(&mut self, members: Vec<Member>) -> Result<Option<Master>> {
        self.roster.update(members);
        self.is_surveyed = true;
        let step = self.check_master();
        self.survey_later();
        if step.is_some() || self.exit.is_some() {
            return Ok(step);
        }
        if self.started.is_some() {
            self.roster.suspect_dead_nodes();
            self.settle_suspects().await?;
            return self.report_losses().await;
        }
        self.show_progress();
        let failure = self.roster.start_failure().or_else(|| self.is_late.then(|| self.too_late()));
        match failure.filter(|_| self.pending_end.is_none() && self.cause.is_none()) {
            Some(error) => Ok(self.end_unless_log_differs(Master::Running, Some(error))),
            None => Ok(None),
        }
    }

    fn check_master(&mut self) -> Option<Master> {
        let Some(master) = self.roster.master().cloned() else {
            let is_missing = !self.is_current || self.began.elapsed() > LISTING_TIME;
            return is_missing.then(|| self.end(Master::Removed, Some(anyhow!("the master was removed"))));
        };
        if self.follower.is_none()
            && master.handle != Handle::NotCreated
            && !matches!(master.state, State::Pending(_))
        {
            self.follower = Some(Follower::new(&self.session.cluster.engine, master.handle.clone()));
        }
        let failure = reason::failure(
            &master,
            if self.may_have_results() { "was lost" } else { "did not start" },
            self.record,
        );
        match master.state {
            State::NodeDown => Some(self.end(Master::NodeDown, failure)),
            State::Removed => Some(self.end(Master::Removed, failure)),
            State::Ended { .. } if !matches!(self.pending_end, Some((Master::Dead, _))) => {
                self.end_unless_log_differs(Master::Dead, failure)
            }
            _ => None,
        }
    }

    /// Workers that were removed in order to stop the run are not lost.
    pub(super) async fn settle_suspects(&mut self) -> Result<()> {
        if self.roster.has_removed_suspects()
            && self.session.cluster.backend.is_marked(self.record, Mark::Stopped).await?
        {
            self.roster.forget_suspects();
            self.cause.get_or_insert(Cause::Stopped);
        }
        self.roster.convict();
        Ok(())
    }

    pub(super) async fn report_losses(&mut self) -> Result<Option<Master>> {
        for loss in &self.roster.lost[self.reported_losses..] {
            self.session.report.warn(&format!("{} was lost: {}", self.roster.who(&loss.worker), loss.reason));
        }
        self.reported_losses = self.roster.lost.len();
        // runcompss would wait for ever.
        if self.roster.all_lost() && !self.is_ending() {
            return self.halt(Cause::Failed(self.all_lost())).await;
        }
        Ok(None)
    }
}
