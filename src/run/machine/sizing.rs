//! What the log says of a run's size: what its containers use, and how long the runtime takes to stop its workers.

use std::time::Duration;

use jiff::{SignedDuration, Timestamp};

use super::{Machine, Message};
use crate::protocol::MASTER;
use crate::protocol::usage::Sample;
use crate::results::usage::{is_near_limit, rounded};

/// The most workers that get a memory warning. Workers tend to fill up together, so more warnings would add nothing.
const MAX_WARNINGS: usize = 5;
/// The runtime waits this long at most for one worker's Python to stop.
const STOP_PERIOD: SignedDuration = SignedDuration::from_secs(5);
/// Two workers' stops that are further apart than this do not belong to the same shutdown.
const STOP_GAP: SignedDuration = SignedDuration::from_secs(15);

/// Times the latest series of stops, in which the runtime stops the workers' Python processes one after another.
#[derive(Default)]
pub struct StopTimer {
    pub last_output: Option<Timestamp>,
    /// When the runtime began to wait for the first worker, and when the last worker had stopped.
    span: Option<(Timestamp, Timestamp)>,
}

impl StopTimer {
    pub fn add(&mut self, now: Timestamp) {
        let earlier = self.span.filter(|(_, last)| now.duration_since(*last) <= STOP_GAP);
        let began = (now - STOP_PERIOD).max(self.last_output.unwrap_or(Timestamp::MIN));
        self.span = Some((earlier.map_or(began, |(began, _)| began), now));
    }

    /// The time from the start of the series to `end`, the application's end. `None` if the series did not lead up to
    /// `end`.
    pub fn until(&self, end: Timestamp) -> Option<Duration> {
        let (began, _) = self.span.filter(|(_, last)| end.duration_since(*last) <= STOP_GAP)?;
        end.duration_since(began).try_into().ok()
    }
}

impl Machine<'_> {
    pub(super) fn on_usage(&mut self, logged: Timestamp, samples: Vec<(String, Sample)>) {
        for (name, sample) in samples {
            let is_near =
                name != MASTER && is_near_limit(sample.memory, self.record) && self.is_application_running();
            if let Some(size) = self.record.worker_size.filter(|_| is_near)
                && self.near_limit.len() < MAX_WARNINGS
                && self.near_limit.insert(name.clone())
            {
                self.say(Message::Warning(format!(
                    "{} is near its memory limit, with {} of {} in use; raise --c-memory for the next run",
                    self.workers.who(&name),
                    rounded(sample.memory),
                    size.memory
                )));
            }
            self.usage.add(logged, name, sample);
        }
    }

    /// How long the runtime took to stop its Python workers.
    pub fn stopping_time(&self) -> Option<Duration> {
        self.stops.until(self.ending?)
    }
}

#[test]
fn only_stops_that_lead_up_to_the_end_count_as_the_ending() {
    let at = |second| Timestamp::from_second(second).unwrap();
    let ending = |last_output, times: &[i64], end| {
        let mut stops = StopTimer { last_output: Some(at(last_output)), span: None };
        times.iter().for_each(|time| stops.add(at(*time)));
        stops.until(at(end)).map(|time| time.as_secs())
    };
    assert_eq!(ending(98, &[100, 104, 109, 113], 115), Some(17));
    assert_eq!(ending(0, &[40, 100, 104], 106), Some(11));
    assert_eq!(ending(0, &[40, 44], 106), None);
}
