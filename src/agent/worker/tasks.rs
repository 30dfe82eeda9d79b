//! Follows what tasks print. The runtime writes each job's output to two files, and this module reads what is new in
//! them, so tasks never wait for the reader. `src/run/log/task_output.rs` turns the bytes into lines, and states the
//! limits.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::protocol::log::TaskRecord;

const PAUSE: Duration = Duration::from_secs(1);
/// The size at which a report is sent. A report stays below twice this size, and so fits in a line of the master's log.
const CHUNK: usize = 5_500;
/// The bytes that a record takes besides its content and its file's name.
const OVERHEAD: usize = 16;

pub struct Tasks {
    /// The bytes left of the worker's quota, or `None` once the quota is used up.
    room: Option<u64>,
    max_bytes_per_file: u64,
    /// How far each file has been read, or `None` once it has been cut.
    taken: HashMap<String, Option<u64>>,
    newest_job: u64,
    due: Instant,
}

/// Collects records until there are enough for a report.
struct Batch<F> {
    records: Vec<TaskRecord>,
    size: usize,
    send: F,
}

impl<F: FnMut(Vec<TaskRecord>) -> io::Result<()>> Batch<F> {
    fn add(&mut self, record: TaskRecord, size: usize) -> io::Result<()> {
        self.records.push(record);
        self.size += size + OVERHEAD;
        if self.size < CHUNK { Ok(()) } else { self.flush() }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.size = 0;
        if self.records.is_empty() { Ok(()) } else { (self.send)(std::mem::take(&mut self.records)) }
    }
}

/// 3 for `job3_NEW.out`.
fn job_number(file: &str) -> Option<u64> {
    file.strip_prefix("job")?.split_once('_')?.0.parse().ok()
}

impl Tasks {
    pub fn new(share: u64) -> Self {
        let room = (share > 0).then_some(share);
        Self {
            room,
            max_bytes_per_file: share / 4,
            taken: HashMap::new(),
            newest_job: 0,
            due: Instant::now(),
        }
    }

    pub fn should_read_now(&self) -> bool {
        self.max_bytes_per_file > 0 && Instant::now() >= self.due
    }

    pub fn read(
        &mut self,
        folders: &[PathBuf],
        send: impl FnMut(Vec<TaskRecord>) -> io::Result<()>,
    ) -> io::Result<()> {
        let (began, newest_before, mut grown) = (Instant::now(), self.newest_job, Vec::new());
        for entry in folders.iter().flat_map(fs::read_dir).flatten().flatten() {
            let Some((name, job)) =
                entry.file_name().into_string().ok().and_then(|it| job_number(&it).map(|job| (it, job)))
            else {
                continue;
            };
            self.newest_job = self.newest_job.max(job);
            if let Some(from) =
                self.taken.get(&name).copied().unwrap_or(Some(0)).filter(|_| self.room.is_some())
                && let Ok(metadata) = entry.metadata()
                && metadata.is_file()
                && metadata.len() > from
            {
                grown.push((metadata.modified()?, job, name, entry.path(), from, metadata.len()));
            }
        }
        // The longer the listing took, the longer the pause before the next one.
        self.due = Instant::now() + PAUSE.max(began.elapsed() * 50);
        grown.sort();
        let mut batch = Batch { records: Vec::new(), size: 0, send };
        for (_, _, name, path, from, size) in grown {
            self.take(name, &path, from, size, &mut batch)?;
        }
        if self.newest_job > newest_before {
            batch.add(TaskRecord::Started(self.newest_job), 0)?;
        }
        batch.flush()
    }

    fn take(
        &mut self,
        name: String,
        path: &Path,
        mut offset: u64,
        size: u64,
        batch: &mut Batch<impl FnMut(Vec<TaskRecord>) -> io::Result<()>>,
    ) -> io::Result<()> {
        let (Some(room), Ok(mut file)) = (&mut self.room, File::open(path)) else { return Ok(()) };
        let end = size.min(self.max_bytes_per_file).min(offset + *room);
        let is_cut = end < size;
        while offset < end {
            let mut bytes = Vec::new();
            let most = (end - offset).min(CHUNK as u64);
            let read =
                file.seek(SeekFrom::Start(offset)).and_then(|_| (&file).take(most).read_to_end(&mut bytes));
            let Ok(read @ 1..) = read else { break };
            batch.add(TaskRecord::Bytes { file: name.clone(), offset, bytes }, read + name.len())?;
            (offset, *room) = (offset + read as u64, *room - read as u64);
        }
        self.taken.insert(name.clone(), (!is_cut).then_some(offset));
        match (is_cut, *room) {
            (false, _) => Ok(()),
            (true, 0) => {
                self.room = None;
                batch.add(TaskRecord::ShareUsed, 0)
            }
            (true, _) => batch.add(TaskRecord::FileCut(name), CHUNK),
        }
    }
}
