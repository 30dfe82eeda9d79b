//! Collects every container's usage samples and logs them, at intervals that grow as the run gets longer.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::Master;
use crate::agent::cgroup::{self, Meter, is_new_peak};
use crate::agent::spawn;
use crate::protocol::MASTER;
use crate::protocol::log::Frame;
use crate::protocol::usage::Sample;

/// A logged sample covers `1 / SHARE` of the run so far, so a week gives about 400 samples for each container.
const SHARE: u32 = 40;
const SHORTEST: Duration = Duration::from_secs(2);
/// The number of samples that fit in one line of the log.
const IN_A_FRAME: usize = 150;

#[derive(Default)]
struct UsageSampler {
    /// What has not been logged yet.
    pending: BTreeMap<String, Sample>,
    /// Each container's highest memory use that has been logged.
    peaks: BTreeMap<String, u64>,
    /// When all pending samples are next logged, measured from the master's start.
    due: Duration,
}

impl UsageSampler {
    /// Takes the samples to log now. A new memory peak is taken at once, so that the client can warn about it.
    fn take_due(&mut self, now: Duration, is_last: bool) -> Vec<(String, Sample)> {
        let is_due = is_last || now >= self.due;
        if is_due {
            self.due = now + SHORTEST.max(now / SHARE);
        }
        let is_taken = |name: &String, sample: &mut Sample| {
            let peak = self.peaks.entry(name.clone()).or_default();
            let is_taken = is_due || is_new_peak(sample.memory, *peak);
            *peak = if is_taken { sample.memory.max(*peak) } else { *peak };
            is_taken
        };
        self.pending.extract_if(.., is_taken).collect()
    }
}

#[derive(Default)]
pub struct Usage {
    ledger: Mutex<UsageSampler>,
    /// The master's own meter, until the last samples are logged. This lock is held while the log is written, which can
    /// block. The threads that read the links must keep adding samples meanwhile, so `ledger` has a separate lock.
    meter: Mutex<Option<Meter>>,
}

impl Usage {
    pub fn add(&self, container: &str, sample: Sample) {
        let mut ledger = self.ledger.lock().expect("a panic ends the agent");
        ledger.pending.entry(container.into()).or_default().extend(sample);
    }
}

impl Master {
    pub(super) fn measure_usage(self: &Arc<Self>) {
        let Some(meter) = Meter::open(&self.container) else { return self.log.write(&Frame::Unmeasured) };
        *self.usage.meter.lock().expect("a panic ends the agent") = Some(meter);
        let master = self.clone();
        spawn(move || {
            while master.log_usage(false) {
                std::thread::sleep(cgroup::PERIOD);
            }
        });
    }

    /// Logs the samples that are due. Returns false once the last samples have been logged.
    pub(super) fn log_usage(&self, is_last: bool) -> bool {
        let mut held = self.usage.meter.lock().expect("a panic ends the agent");
        let Some(meter) = held.as_mut() else { return false };
        meter.read(is_last).inspect(|sample| self.usage.add(MASTER, *sample));
        let now = self.container.began.elapsed();
        let due = self.usage.ledger.lock().expect("a panic ends the agent").take_due(now, is_last);
        due.chunks(IN_A_FRAME).for_each(|samples| self.log.write(&Frame::Usage(samples.into())));
        held.take_if(|_| is_last).is_none()
    }
}

#[test]
fn a_week_takes_few_samples_and_loses_neither_cpu_time_nor_the_peak() {
    const WEEK: u64 = 7 * 86_400;
    let (usage, mut logged) = (Usage::default(), Vec::new());
    for second in (10..=WEEK).step_by(10) {
        let memory = if second == WEEK / 2 { 9 << 30 } else { second * 10_000 };
        usage.add("worker1", Sample { milliseconds: 10_000, cpu_milliseconds: 5000, memory });
        let due = usage.ledger.lock().unwrap().take_due(Duration::from_secs(second), second == WEEK);
        assert!(second != WEEK / 2 || due.len() == 1, "a peak is logged at once");
        logged.extend(due);
    }
    let mut all = Sample::default();
    logged.iter().for_each(|(_, sample)| all.extend(*sample));
    assert_eq!(all, Sample { milliseconds: WEEK * 1000, cpu_milliseconds: WEEK * 500, memory: 9 << 30 });
    assert!((200..600).contains(&logged.len()), "{}", logged.len());
}
