//! Reads what this container uses from its cgroup, of version 1 or 2.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::container::Container;
use crate::protocol::usage::Sample;

/// The time between two readings. A memory peak that is shorter than this can be missed.
pub const PERIOD: Duration = Duration::from_millis(250);
const SAMPLE_LENGTH: Duration = Duration::from_secs(2);
/// The lines of `memory.stat` that count toward an OOM kill. The rest is cache, which the kernel drops first. Files in
/// a tmpfs, such as /dev/shm, are counted among the anonymous pages.
const UNRECLAIMABLE_V1: [&str; 3] = ["total_active_anon", "total_inactive_anon", "total_unevictable"];
const UNRECLAIMABLE_V2: [&str; 7] = [
    "active_anon",
    "inactive_anon",
    "unevictable",
    "kernel_stack",
    "pagetables",
    "slab_unreclaimable",
    "sock",
];

/// The directories of the cgroup.
enum Cgroup {
    V1 { memory: PathBuf, cpu: PathBuf },
    V2(PathBuf),
}

fn sum_of(file: &Path, keys: &[&str]) -> Option<u64> {
    let text = fs::read_to_string(file).ok()?;
    let pairs = text.lines().filter_map(|line| line.split_once(' '));
    pairs
        .filter(|(key, _)| keys.contains(key))
        .filter_map(|(_, value)| value.parse::<u64>().ok())
        .reduce(u64::saturating_add)
}

impl Cgroup {
    /// `membership` is the text of /proc/self/cgroup. An engine mounts either the container's own cgroup at `root`,
    /// or the host's whole tree.
    fn find(root: &Path, membership: &str) -> Option<Self> {
        let directory = |controller: &str| {
            let mut rows = membership.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
            let path =
                rows.find(|(names, _)| names.split(',').any(|it| it == controller)).unwrap_or_default().1;
            let (mount, below) = (root.join(controller), path.trim_start_matches('/'));
            Some(mount.join(below)).filter(|own| own.is_dir()).unwrap_or(mount)
        };
        let both =
            [Self::V1 { memory: directory("memory"), cpu: directory("cpuacct") }, Self::V2(directory(""))];
        both.into_iter().find(|cgroup| cgroup.memory().and(cgroup.cpu_time()).is_some())
    }

    fn memory(&self) -> Option<u64> {
        match self {
            Self::V1 { memory, .. } => sum_of(&memory.join("memory.stat"), &UNRECLAIMABLE_V1),
            Self::V2(directory) => sum_of(&directory.join("memory.stat"), &UNRECLAIMABLE_V2),
        }
    }

    /// In milliseconds, since the container's start.
    fn cpu_time(&self) -> Option<u64> {
        match self {
            Self::V1 { cpu, .. } => Some(
                fs::read_to_string(cpu.join("cpuacct.usage")).ok()?.trim().parse::<u64>().ok()? / 1_000_000,
            ),
            Self::V2(directory) => Some(sum_of(&directory.join("cpu.stat"), &["usage_usec"])? / 1000),
        }
    }
}

pub struct Meter {
    cgroup: Cgroup,
    /// `began`, `cpu_time_before` and `memory` describe the interval that is being measured.
    began: Instant,
    cpu_time_before: u64,
    memory: u64,
    /// The highest memory use in any earlier interval.
    peak: u64,
}

impl Meter {
    pub fn open(container: &Container) -> Option<Self> {
        let membership = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let cgroup = Cgroup::find(&container.layout.at("/sys/fs/cgroup"), &membership);
        let cgroup = cgroup.filter(|_| container.settings.has_cgroup)?;
        Some(Self { cgroup, began: container.began, cpu_time_before: 0, memory: 0, peak: 0 })
    }

    /// Call this every `PERIOD`. Returns a sample when an interval ends. An interval ends early at a new memory peak,
    /// since an OOM kill may be near.
    pub fn read(&mut self, is_last: bool) -> Option<Sample> {
        self.memory = self.memory.max(self.cgroup.memory()?);
        if !is_last && self.began.elapsed() < SAMPLE_LENGTH && !is_new_peak(self.memory, self.peak) {
            return None;
        }
        let (now, cpu_time) = (Instant::now(), self.cgroup.cpu_time()?);
        self.peak = self.peak.max(self.memory);
        Some(Sample {
            milliseconds: (now - std::mem::replace(&mut self.began, now)).as_millis() as u64,
            cpu_milliseconds: cpu_time.saturating_sub(std::mem::replace(&mut self.cpu_time_before, cpu_time)),
            memory: std::mem::take(&mut self.memory),
        })
    }
}

/// Whether `memory` is far enough above the earlier peak to be reported at once. That happens about 200 times at most.
pub fn is_new_peak(memory: u64, peak: u64) -> bool {
    memory > peak + (peak / 25).max(16 << 20)
}

#[test]
fn both_versions_are_read_without_their_cache_wherever_they_are_mounted() {
    let read = |membership: &str, files: &[(&str, &str)]| {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in files.iter().map(|(name, text)| (root.path().join(name), text)) {
            fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, text)).unwrap();
        }
        Cgroup::find(root.path(), membership).and_then(|it| it.memory().zip(it.cpu_time()))
    };
    let v2 = "anon 90\nfile 9000\nshmem 10\ninactive_anon 30\nactive_anon 70\nactive_file 8990\nsock 1\nslab_reclaimable 500";
    let (memory, cpu) = (("memory.stat", v2), ("cpu.stat", "usage_usec 2500000\nuser_usec 7"));
    assert_eq!(read("0::/", &[memory, cpu]), Some((101, 2500)));
    let below =
        [("docker/a/memory.stat", "active_anon 5"), ("docker/a/cpu.stat", "usage_usec 7000"), memory, cpu];
    assert_eq!(read("0::/docker/a", &below), Some((5, 7)));
    let v1 =
        "cache 9000\nactive_anon 70\ntotal_active_anon 70\ntotal_inactive_anon 30\ntotal_inactive_file 8990";
    let files = [("memory/memory.stat", v1), ("cpuacct/cpuacct.usage", "3000000000\n")];
    assert_eq!(read("5:memory:/docker/a\n4:cpu,cpuacct:/docker/a\n0::/", &files), Some((100, 3000)));
    assert_eq!(read("0::/", &[cpu]), None);
}
