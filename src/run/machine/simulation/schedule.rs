//! What a simulated run is like, and what goes wrong in it. Times are in milliseconds.

use proptest::prelude::*;
use proptest::sample::select;

pub const START_TIMEOUT: u64 = 20;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Place {
    /// A Swarm, with the master on the manager.
    Pinned,
    /// A Swarm, with the master on another node.
    Far,
    Plain,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    KillWorker(usize),
    /// The kernel kills the runtime's process on that worker for lack of memory. The worker has none until the runtime
    /// starts another.
    StarveWorker(usize),
    /// The runtime can no longer start its process on that worker.
    RuntimeGivesUp(usize),
    WorkersNodeDown(usize),
    /// From now on no container can be placed.
    ClusterFull,
    /// For this long, the master's disk has no room for the workers' files.
    MastersDiskFull(u64),
    KillMaster,
    DrainMaster,
    /// The manager's dockerd restarts, which removes the master's container.
    RestartManager,
    MastersNodeDown,
    RemoveMaster,
    /// For 5 s, polls show the cluster as it is now.
    StalePolls,
    /// A poll's answer takes this long, so that later ones overtake it.
    SlowPoll(u64),
    StallLog(u64),
    ReplayLog,
    Sleep(u64),
    ManagerAway,
    DiskFull,
    Signal,
    Attach,
    Stop,
}

impl Fault {
    /// Whether the run must end as if the fault had not happened, even if it ends later.
    pub fn is_harmless(self) -> bool {
        matches!(self, Self::StalePolls | Self::SlowPoll(_) | Self::ReplayLog)
            || matches!(self, Self::StallLog(time) | Self::Sleep(time) if time < 90_000)
    }
}

#[derive(Debug, Clone)]
pub struct Schedule {
    pub place: Place,
    pub workers: usize,
    pub spare_workers: usize,
    pub detach: bool,
    pub keep: bool,
    /// When the master's container starts.
    pub pull_time: u64,
    /// The application prints one byte a second.
    pub length: u8,
    pub code: u8,
    /// Whether the runtime goes back to a worker that it has lost.
    pub reconnects_to_lost_workers: bool,
    /// Whether the client's machine has the input that did not change.
    pub has_input: bool,
    pub faults: Vec<(u64, Fault)>,
    /// For latencies, and for the order of things that happen at once.
    pub seed: u64,
}

fn fault() -> impl Strategy<Value = Fault> {
    (0..22, 0..3_usize, select(&[300, 3_000, 25_000, 120_000][..])).prop_map(|(kind, worker, time)| {
        use Fault::*;
        [
            KillWorker(worker),
            KillWorker(0),
            StarveWorker(worker),
            WorkersNodeDown(worker),
            ClusterFull,
            MastersDiskFull(time),
            KillMaster,
            DrainMaster,
            RestartManager,
            RuntimeGivesUp(worker),
            MastersNodeDown,
            RemoveMaster,
            StalePolls,
            SlowPoll(time),
            StallLog(time),
            ReplayLog,
            Sleep(time),
            ManagerAway,
            DiskFull,
            Signal,
            Attach,
            Stop,
        ][kind as usize]
    })
}

pub fn schedule() -> impl Strategy<Value = Schedule> {
    let rarely = || prop::bool::weighted(0.15);
    let run =
        (select(&[Place::Pinned, Place::Far, Place::Plain][..]), 1..=3_usize, rarely(), rarely(), rarely());
    let application =
        (select(&[300, 300, 300, 2_000, 20_100][..]), 0..6_u8, select(&[0, 1, 42][..]), rarely());
    (run, application, prop::collection::vec((0..8_000_u64, fault()), 0..5), any::<u64>()).prop_map(
        |(
            (place, workers, has_spare, detach, keep),
            (pull_time, length, code, is_stubborn),
            faults,
            seed,
        )| {
            Schedule {
                place,
                workers,
                spare_workers: usize::from(has_spare && workers > 1),
                detach,
                keep,
                pull_time,
                length,
                code,
                reconnects_to_lost_workers: !is_stubborn,
                has_input: seed % 2 == 0,
                faults,
                seed,
            }
        },
    )
}
