//! What the watch says about a run that is starting, or cannot go on.

use std::time::Duration;

use anyhow::{Error, anyhow};

use super::Watch;
use crate::error::{Hinted, hint_of, hinted};
use crate::run::reason;
use crate::text::some_of;

impl Watch<'_> {
    pub(super) fn show_progress(&self) {
        let (image, run) = (self.record.image_name(), &self.record.run);
        let (readiness, waiting) = (self.roster.readiness(), self.roster.waiting_for());
        self.session
            .report
            .status(&format!("starting run {run}\nimage {image}\n{readiness}\nwaiting for {waiting}"));
    }

    pub(super) fn too_late(&self) -> Error {
        let limit = humantime::format_duration(Duration::from_secs(self.record.start_timeout));
        let waiting = self.roster.waiting_for();
        let hint = if waiting.contains("no login yet") {
            reason::OVERLAY
        } else {
            "a first pull can be slow: raise --start-timeout"
        };
        self.with_remarks(hinted(
            format!("the run did not start within {limit}; it was waiting for {waiting}"),
            hint,
        ))
    }

    pub(super) fn all_lost(&self) -> Error {
        let reasons =
            self.roster.lost.iter().map(|loss| format!("{}: {}", self.roster.who(&loss.worker), loss.reason));
        anyhow!(some_of(reasons)).context("all workers were lost")
    }

    pub(super) fn with_remarks(&self, error: Error) -> Error {
        if self.remarks.is_empty() {
            return error;
        }
        let hint = hint_of(&error).unwrap_or(reason::DOCTOR);
        anyhow!(self.remarks.join("; ")).context(Hinted::new(error.to_string(), hint))
    }
}
