//! At the end of a run the master saves the files that would otherwise be lost, or slow to collect: each worker's
//! changes, and its own. They are kept in one directory, where any client can collect them later.

use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use flate2::Compression;
use flate2::write::GzEncoder;

use super::Master;
use super::log::Writer;
use super::machine::{Archive, FilesToCopy, Gathered};
use crate::agent::connection::{CONNECT_TIMEOUT, Connection};
use crate::agent::files::{self, Found, Hashes, Packer, Scope};
use crate::protocol::link::{Packet, Request};
use crate::protocol::log::{Channel, Frame, MAX_DATA};
use crate::protocol::{GATHERED_DIR, Handover, MASTER, RESULTS_DIR, worker_number};
use crate::transfer::manifest::Kind;
use crate::transfer::{self, Hasher, Part};

const AT_ONCE: usize = 16;
const STALL_TIMEOUT: Duration = Duration::from_secs(60);
/// The number of bytes that must stay free on the disk.
const RESERVED_BYTES: u64 = 16 << 20;
/// The size limit for `FilesToCopy::Small`. A larger file is worth a separate request from the client, and copying it
/// would only delay the client.
const SMALL: u64 = 16 << 20;
const BUFFER: usize = 128 << 10;
/// The pause before the master sends a large rest of the context. A client that already has the input removes the run
/// during the pause, and so does not have to read the rest of the log.
const REMOVAL_PAUSE: Duration = Duration::from_secs(2);
const MIN_SIZE_FOR_PAUSE: u64 = 1 << 20;

/// Some of the master's files, with the approximate size of their tar.
#[derive(Default)]
pub struct Selection {
    paths: Vec<PathBuf>,
    size: u64,
}

impl Selection {
    fn add(&mut self, found: Found) {
        self.size += files::packed_size(&found);
        self.paths.push(found.entry.path);
    }
}

#[derive(Default)]
struct MasterFiles {
    in_memory: Selection,
    /// Saved if there is room.
    wanted: Selection,
    rest: Selection,
}

fn pack(selections: &[&Selection], directory: &Path, out: impl Write) -> Result<()> {
    let mut packer = Packer::new(directory, out)?;
    selections.iter().flat_map(|it| &it.paths).try_for_each(|path| packer.add(path).map(drop))?;
    packer.finish()
}

fn is_disk_full(error: &anyhow::Error) -> bool {
    let kinds = error.chain().filter_map(|cause| cause.downcast_ref::<io::Error>()).map(io::Error::kind);
    kinds.into_iter().any(|kind| matches!(kind, ErrorKind::StorageFull | ErrorKind::QuotaExceeded))
}

impl Master {
    /// With `Handover::Manual` there is no client, and the documentation tells users to look in `RESULTS_DIR`.
    fn gathered_dir(&self) -> PathBuf {
        self.container.layout.at(if self.settings.handover == Handover::Manual {
            RESULTS_DIR
        } else {
            GATHERED_DIR
        })
    }

    /// Returns the free bytes that are needed to save `size` bytes, and the bytes that are actually free.
    fn needed_and_free_bytes(&self, size: u64) -> (u64, u64) {
        // With `Handover::Log`, the container's log stores the same bytes a second time, in base64.
        let needed =
            RESERVED_BYTES + if self.settings.handover == Handover::Log { size * 5 / 2 } else { size };
        let disk = self.gathered_dir().ancestors().find_map(|path| rustix::fs::statvfs(path).ok());
        (needed, disk.map_or(0, |disk| disk.f_bavail * disk.f_frsize))
    }

    fn check_room(&self, size: u64) -> io::Result<()> {
        let (needed, free) = self.needed_and_free_bytes(size);
        if free < needed { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    /// Writes one gathered file atomically: it appears complete or not at all.
    fn save(
        &self,
        what: transfer::Gathered,
        write: impl FnOnce(&mut BufWriter<File>) -> Result<()>,
    ) -> Result<()> {
        let path = self.gathered_dir().join(what.file());
        let part = path.with_extension("part");
        let written = || {
            fs::create_dir_all(path.parent().unwrap_or(&path))?;
            let mut out = BufWriter::with_capacity(BUFFER, File::create(&part)?);
            write(&mut out)?;
            Ok(out.flush().and_then(|()| fs::rename(&part, &path))?)
        };
        written().inspect_err(|_| _ = fs::remove_file(&part))
    }

    /// Carries out `Action::Gather`. A worker's address is `None` if its link has closed.
    pub(super) fn gather(
        &self,
        workers: &[(String, Option<SocketAddr>, u64)],
        own: Option<FilesToCopy>,
    ) -> Gathered {
        let mut size = workers.iter().map(|(.., size)| size).sum();
        let has_room = self.check_room(size).is_ok();
        let (queue, outcomes) = (Mutex::new(workers.iter()), Mutex::new(Vec::new()));
        let fetch = || {
            let next = || queue.lock().expect("a panic ends the agent").next();
            while let Some((name, address, _)) = next() {
                let outcome = match address {
                    Some(_) if !has_room => Err(io::Error::from(ErrorKind::StorageFull).into()),
                    _ => self.fetch(name, *address),
                };
                outcomes.lock().expect("a panic ends the agent").push((name.clone(), outcome));
            }
        };
        let of_master = thread::scope(|threads| {
            (0..workers.len().min(AT_ONCE))
                .for_each(|_| _ = thread::Builder::new().spawn_scoped(threads, fetch));
            let of_master = own.map(|keep| (MASTER.into(), self.save_own(keep, &mut size)));
            fetch(); // in case no thread could be started
            of_master
        });
        let mut outcomes = outcomes.into_inner().expect("a panic ends the agent");
        outcomes.extend(of_master);

        let (needed, free) = self.needed_and_free_bytes(size);
        let mut gathered = Gathered { needed, free, ..Gathered::default() };
        for (name, outcome) in outcomes {
            match outcome {
                Ok(()) => gathered.saved.push(name),
                Err(error) if is_disk_full(&error) => gathered.postponed.push(name),
                Err(error) => {
                    self.log.write(&Frame::Warning(format!("cannot gather the files of {name}: {error:#}")))
                }
            }
        }
        gathered
    }

    fn fetch(&self, name: &str, address: Option<SocketAddr>) -> Result<()> {
        let (number, address) = worker_number(name).zip(address).context("its link has closed")?;
        let mut receiver =
            Connection::open(address, &self.container.key, &Request::Changes, CONNECT_TIMEOUT)?.receiver;
        receiver.set_timeout(self.settings.test_timeout.or(Some(STALL_TIMEOUT)))?;
        let mut stderr_bytes = Vec::new();
        self.save(transfer::Gathered::Archive(Part::Worker(number)), |out| {
            loop {
                match receiver.receive().context("it has died or stalled")? {
                    Packet::Stdout(bytes) => out.write_all(&bytes)?,
                    Packet::Stderr(bytes) => stderr_bytes = bytes,
                    Packet::Exit(0) => return Ok(()),
                    _ => bail!("{}", String::from_utf8_lossy(&stderr_bytes).trim()),
                }
            }
        })
    }

    /// Saves the master's own files. The client asks the container for whatever is not saved here, so only two kinds of
    /// file are essential: those in a tmpfs, which vanish when the container stops, and the runtime's logs if the
    /// master is on another node. `promised` is the disk space that other files need, and this adds the size of the
    /// essential files to it.
    fn save_own(&self, keep: FilesToCopy, promised: &mut u64) -> Result<()> {
        for (part, directory) in
            [(Part::Context, self.container.context()), (Part::Logs, self.log_dir.clone())]
        {
            let scope = self.container.scope(directory);
            let MasterFiles { in_memory, wanted, mut rest } = self.list(part, &scope, keep)?;
            let is_all_needed = part == Part::Logs && self.settings.handover == Handover::Log;
            let needed = if is_all_needed { vec![&in_memory, &wanted, &rest] } else { vec![&in_memory] };
            let size_of = |selections: &[&Selection]| selections.iter().map(|it| it.size).sum::<u64>();
            let others = std::mem::replace(promised, *promised + size_of(&needed));
            let save = |selections: &[&Selection]| {
                self.check_room(others + size_of(selections))?;
                self.save(transfer::Gathered::Archive(part), |out| pack(selections, &scope.directory, out))
            };
            let mut saved = Ok(());
            if is_all_needed || wanted.paths.is_empty() || save(&[&in_memory, &wanted]).is_err() {
                if size_of(&needed) > 0 {
                    saved = save(&needed);
                }
                rest.paths.extend(wanted.paths);
            }
            // Done even if saving failed, since sending through the log needs no room in the results directory.
            if part == Part::Context && self.settings.handover == Handover::Log {
                *self.rest_of_context.lock().expect("a panic ends the agent") = Some(rest);
            }
            saved?;
        }
        Ok(())
    }

    /// Sorts the directory's files by how they are saved. Also saves the manifest, if there is a client and the disk
    /// has room.
    fn list(&self, part: Part, scope: &Scope<'_>, keep: FilesToCopy) -> Result<MasterFiles> {
        let (mut own, hashes) =
            (MasterFiles::default(), if part == Part::Context { Hashes::Unchanged } else { Hashes::None });
        let sort = |found: Found| match found.entry.kind {
            Kind::File { .. } if found.is_in_memory => own.in_memory.add(found),
            Kind::File { .. } if part == Part::Context && !found.entry.is_changed => own.rest.add(found),
            Kind::File { .. } if keep == FilesToCopy::All || found.stored < SMALL => own.wanted.add(found),
            Kind::File { .. } => own.rest.add(found),
            _ => {}
        };
        let save = |out: &mut BufWriter<File>| files::write_manifest(scope, hashes, out, sort);
        if self.settings.handover != Handover::Manual
            && self.save(transfer::Gathered::Manifest(part), save).is_ok()
        {
            return Ok(own);
        }
        // With no manifest the client takes the whole directory.
        own = MasterFiles::default();
        scope.scan(|found| {
            match found.entry.kind {
                Kind::LeftOut => {}
                _ if found.is_in_memory => own.in_memory.add(found),
                _ => own.rest.add(found),
            }
            Ok(())
        })?;
        Ok(own)
    }

    /// Writes the archive to the log, which is how a master on another node delivers files.
    pub(super) fn send(&self, archive: Archive) {
        let channel = if archive == Archive::Gathered { Channel::Gathered } else { Channel::Context };
        let mut writer = Writer { log: &self.log, channel, hasher: Hasher::default() };
        let mut gzip = GzEncoder::new(BufWriter::with_capacity(MAX_DATA, &mut writer), Compression::fast());
        let packed = match archive {
            Archive::Gathered => self.pack_gathered(&mut gzip),
            Archive::RestOfContext => self.pack_rest(&mut gzip),
        };
        let sent = gzip.finish().and_then(|mut out| out.flush()).map_err(Into::into).and(packed);
        if let Err(error) = &sent {
            self.log.write(&Frame::Warning(format!("the master cannot send its files: {error:#}")));
        }
        self.log.write(&Frame::ArchiveEnd { channel, sha256: sent.ok().map(|()| writer.hasher.to_hex()) });
    }

    fn pack_gathered(&self, out: impl Write) -> Result<()> {
        let (directory, mut files) = (self.gathered_dir(), Selection::default());
        for entry in [&directory, &directory.join("workers")].into_iter().flat_map(fs::read_dir).flatten() {
            files.paths.push(entry?.path().strip_prefix(&directory)?.into());
        }
        pack(&[&files], &directory, out)
    }

    fn pack_rest(&self, out: impl Write) -> Result<()> {
        let rest = self.rest_of_context.lock().expect("a panic ends the agent").take();
        let rest = rest.context("its context could not be listed")?;
        if rest.size > MIN_SIZE_FOR_PAUSE {
            thread::sleep(REMOVAL_PAUSE);
        }
        pack(&[&rest], &self.container.context(), out)
    }
}
