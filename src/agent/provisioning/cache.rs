//! The node's cache: a volume that the containers of all runs on the node share, with no daemon to manage it.
//!
//! Each entry is a directory with the files below. Clients of later releases may share the volume, so the meaning of
//! the locks must not change.
//!
//! - `use`: each container that needs the entry holds a shared lock on it, and eviction needs an exclusive one.
//! - `fill`: locked by whoever checks or fills the entry, so one container fetches it while the others wait.
//! - `marker`: the completion marker, written last. It says what the entry held when it was whole.
//! - `files/`: the content. The content of a `--data` is in a data volume instead, which Docker mounts at the data's
//!   target.
//!
//! Nothing is flushed to the disk. Instead a marker holds the node's boot id, so a crash or reboot invalidates every
//! marker.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use serde::{Deserialize, Serialize};
use walkdir::WalkDir;

use super::InstallError;
use super::unpack::remove;
use crate::agent::layout::Layout;
use crate::protocol::provisioning::{CACHE_VOLUME, WRITABLE_DIR};
use crate::transfer::Hasher;

/// The limits on the cache's size. The data volumes do not count toward them: the client limits their number.
const MAX_BYTES: u64 = 20 << 30;
const MAX_ENTRIES: usize = 256;
/// How long `empty` waits for held entries. The containers of a run that has just ended take a moment to exit.
const LEAVING_TIME: Duration = Duration::from_secs(2);
const ENTRIES_DIR: &str = "entries";
const DATA_VOLUMES_DIR: &str = "data-volumes";

pub struct Cache {
    pub root: PathBuf,
    most_bytes: u64,
}

pub struct Entry {
    state: PathBuf,
    pub files: PathBuf,
}

/// Keeps an entry from being evicted.
pub struct EntryGuard(File);

/// Unlocks explicitly. Closing the file would not release the lock while a newly forked child shares the descriptor.
impl Drop for EntryGuard {
    fn drop(&mut self) {
        _ = self.0.unlock();
    }
}

/// The right to fill an entry that is missing or damaged.
pub struct FillGuard<'a> {
    entry: &'a Entry,
    marker: Marker,
    _lock: File,
}

#[derive(Default, Serialize, Deserialize)]
struct Marker {
    key: String,
    boot: String,
    /// See `Entry::fingerprint`.
    fingerprint: String,
    size: u64,
    /// The last run for which the fingerprint was checked. The other containers of that run skip the check.
    run: String,
}

impl Cache {
    pub fn in_container(layout: &Layout) -> Self {
        Self { root: layout.at(WRITABLE_DIR).join(CACHE_VOLUME), most_bytes: MAX_BYTES }
    }

    pub fn entry(&self, key: &str) -> Entry {
        let state = self.root.join(ENTRIES_DIR).join(key);
        Entry { files: state.join("files"), state }
    }

    pub fn data_volume(&self, volume: &str) -> Entry {
        Entry {
            state: self.root.join(DATA_VOLUMES_DIR).join(volume),
            files: self.root.with_file_name(volume),
        }
    }

    fn entries(&self) -> Vec<Entry> {
        names_in(&self.root.join(ENTRIES_DIR)).map(|key| self.entry(&key)).collect()
    }

    /// Evicts the least recently used entries, until `needed` bytes fit both within the cache's limits and on the disk.
    fn make_room(&self, needed: u64, place: &Path) -> Result<(), InstallError> {
        let has_room = || rustix::fs::statvfs(place).map(|disk| disk.f_bavail * disk.f_frsize >= needed);
        let counted = if place.starts_with(&self.root) { needed } else { 0 };
        let mut entries: Vec<_> =
            self.entries().into_iter().map(|it| (it.last_used(), it.size(), it)).collect();
        entries.sort_by_key(|(used, ..)| *used);
        let (mut count, mut bytes) = (entries.len(), entries.iter().map(|(_, size, _)| size).sum::<u64>());
        for (used, size, entry) in entries {
            // An entry with no marker was abandoned, unless it is being filled. In that case it is held and `evict`
            // skips it.
            let is_needless = used.is_none() || count > MAX_ENTRIES || bytes + counted > self.most_bytes;
            if (is_needless || !has_room()?) && entry.evict()? {
                (count, bytes) = (count - 1, bytes - size);
            }
        }
        if has_room()? { Ok(()) } else { Err(InstallError::DiskFull) }
    }

    /// Evicts every entry that no container holds, including the content of each mounted data volume.
    pub fn empty(&self) -> io::Result<()> {
        let volumes = names_in(self.root.parent().unwrap_or(&self.root));
        let data_volumes = volumes.filter(|name| name != CACHE_VOLUME).map(|name| self.data_volume(&name));
        let (mut left, began) = (data_volumes.chain(self.entries()).collect::<Vec<_>>(), Instant::now());
        loop {
            let mut held = Vec::new();
            for entry in left {
                held.extend((!entry.evict()?).then_some(entry));
            }
            if held.is_empty() || began.elapsed() > LEAVING_TIME {
                return Ok(());
            }
            left = held;
            std::thread::sleep(Duration::from_millis(100));
        }
    }
}

fn names_in(directory: &Path) -> impl Iterator<Item = String> + use<> {
    fs::read_dir(directory).into_iter().flatten().flatten().filter_map(|it| it.file_name().into_string().ok())
}

impl Entry {
    /// Holds the entry, and waits while another container fills it. Returns no `FillGuard` if the entry is already
    /// complete and has the content for `key`.
    pub fn open(&self, key: &str, run: &str) -> io::Result<(EntryGuard, Option<FillGuard<'_>>)> {
        let held = loop {
            if let Some(file) = self.lock_use(|file| file.lock_shared().map(|()| true))? {
                break EntryGuard(file);
            }
        };
        let lock = File::create(self.state.join("fill"))?;
        lock.lock()?;
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let is_whole = |marker: &Marker| {
            (&marker.key[..], &marker.boot) == (key, &boot)
                && (marker.run == run || self.fingerprint().is_ok_and(|now| now == marker.fingerprint))
        };
        match self.read_marker().filter(is_whole) {
            Some(marker) => self.write_marker(&Marker { run: run.into(), ..marker }).map(|()| (held, None)),
            None => {
                let marker = Marker { key: key.into(), boot, run: run.into(), ..Marker::default() };
                Ok((held, Some(FillGuard { entry: self, marker, _lock: lock })))
            }
        }
    }

    /// Locks the entry's `use` file. Returns `None` if `lock` gave up, or if the entry was evicted meanwhile, which
    /// leaves the lock on a deleted file.
    fn lock_use(&self, lock: impl FnOnce(&File) -> io::Result<bool>) -> io::Result<Option<File>> {
        let path = self.state.join("use");
        let file = match fs::create_dir_all(&self.state).and_then(|()| File::create(&path)) {
            // Somebody is removing the directory.
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::AlreadyExists) => {
                return Ok(None);
            }
            file => file?,
        };
        let inode = file.metadata()?.ino();
        Ok((lock(&file)? && path.metadata().is_ok_and(|it| it.ino() == inode)).then_some(file))
    }

    /// A hash of every file's path, size and ctime. Any write, rename or change of mode gives a file a new ctime, and
    /// no program can set that back.
    fn fingerprint(&self) -> io::Result<String> {
        let mut hasher = Hasher::default();
        for entry in WalkDir::new(&self.files).min_depth(1).sort_by_file_name() {
            let entry = entry?;
            let metadata = entry.path().symlink_metadata()?;
            hasher.update(
                entry.path().strip_prefix(&self.files).unwrap_or(entry.path()).as_os_str().as_bytes(),
            );
            hasher.update(
                format!("\0{} {} {}\0", metadata.len(), metadata.ctime(), metadata.ctime_nsec()).as_bytes(),
            );
        }
        Ok(hasher.to_hex())
    }

    fn read_marker(&self) -> Option<Marker> {
        serde_json::from_slice(&fs::read(self.state.join("marker")).ok()?).ok()
    }

    fn write_marker(&self, marker: &Marker) -> io::Result<()> {
        let part = self.state.join("marker.part");
        fs::write(&part, serde_json::to_vec(marker)?)
            .and_then(|()| fs::rename(part, self.state.join("marker")))
    }

    fn last_used(&self) -> Option<SystemTime> {
        self.state.join("marker").metadata().and_then(|it| it.modified()).ok()
    }

    fn size(&self) -> u64 {
        self.read_marker().map_or(0, |marker| marker.size)
    }

    /// Removes the marker, so that the next container that needs the entry fetches it again.
    pub fn invalidate(&self) -> io::Result<()> {
        match fs::remove_file(self.state.join("marker")) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }

    /// Deletes the entry's content but not its directory, which for a data volume is a mount point.
    fn clear(&self) -> io::Result<()> {
        self.invalidate().and_then(|()| fs::create_dir_all(&self.files))?;
        fs::read_dir(&self.files)?.try_for_each(|entry| remove(&entry?.path()))
    }

    /// Removes the entry. Returns false, and leaves it, if a container holds it.
    fn evict(&self) -> io::Result<bool> {
        let Some(_lock) = self.lock_use(|file| Ok(file.try_lock().is_ok()))? else { return Ok(false) };
        self.clear()?;
        for name in ["files", "fill", "marker.part", "use"] {
            _ = remove(&self.state.join(name));
        }
        // Once `use` has gone, another container may begin to make the entry again.
        _ = fs::remove_dir(&self.state);
        Ok(true)
    }
}

impl FillGuard<'_> {
    /// `write` gets an empty directory.
    pub fn fill(
        self,
        cache: &Cache,
        size: u64,
        write: impl FnOnce(&Path) -> Result<(), InstallError>,
    ) -> Result<(), InstallError> {
        let entry = self.entry;
        entry.clear()?;
        cache.make_room(size, &entry.files)?;
        write(&entry.files).inspect_err(|_| _ = entry.clear())?;
        Ok(entry.write_marker(&Marker { fingerprint: entry.fingerprint()?, size, ..self.marker })?)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

    use super::*;

    fn cache(most_bytes: u64) -> (tempfile::TempDir, Cache) {
        let disk = tempfile::tempdir().unwrap();
        let root = disk.path().join(CACHE_VOLUME);
        (disk, Cache { root, most_bytes })
    }

    /// Also says whether the entry had to be filled.
    fn hold(cache: &Cache, entry: &Entry, key: &str, run: &str) -> (EntryGuard, bool) {
        let (held, filling) = entry.open(key, run).unwrap();
        let write = |files: &Path| Ok(fs::write(files.join("file"), key)?);
        let was_filled = filling.map(|it| it.fill(cache, 10, write).unwrap()).is_some();
        assert_eq!(fs::read_to_string(entry.files.join("file")).unwrap(), key);
        (held, was_filled)
    }

    fn keys(cache: &Cache) -> String {
        let mut keys: Vec<_> = names_in(&cache.root.join(ENTRIES_DIR)).collect();
        keys.sort();
        keys.concat()
    }

    #[test]
    fn containers_that_start_together_fill_an_entry_once() {
        let ((_disk, cache), fills) = (cache(100), AtomicU32::new(0));
        std::thread::scope(|threads| {
            for run in ["a", "b"].repeat(8) {
                threads
                    .spawn(|| fills.fetch_add(hold(&cache, &cache.entry("k"), "k", run).1.into(), Relaxed));
            }
        });
        assert_eq!(fills.into_inner(), 1);
    }

    #[test]
    fn a_held_entry_stays_whole_while_others_evict_and_fill() {
        let (_disk, cache) = cache(0);
        std::thread::scope(|threads| {
            for key in ["a", "a", "b", "b"] {
                let cache = &cache;
                threads.spawn(move || (0..200).for_each(|_| _ = hold(cache, &cache.entry(key), key, "run")));
            }
        });
    }

    #[test]
    fn an_entry_that_is_half_written_changed_or_from_an_earlier_boot_is_filled_again() {
        let (_disk, cache) = cache(100);
        let entry = cache.entry("k");
        let is_refilled = |run| hold(&cache, &entry, "k", run).1;
        assert!(is_refilled("1") && !is_refilled("2"));
        entry.invalidate().unwrap();
        assert!(is_refilled("3"));
        fs::write(entry.files.join("file"), "rot").unwrap();
        assert!(is_refilled("4"));
        fs::write(entry.files.join("stray"), "").unwrap();
        assert!(is_refilled("5") && !entry.files.join("stray").exists());
        entry.write_marker(&Marker { boot: "earlier".into(), ..entry.read_marker().unwrap() }).unwrap();
        assert!(is_refilled("5") && !is_refilled("6"));
    }

    #[test]
    fn a_data_volume_holds_the_data_that_was_asked_for_last() {
        let (_disk, cache) = cache(100);
        let fills =
            ["one", "one", "two", "one"].map(|key| hold(&cache, &cache.data_volume("volume"), key, "run").1);
        assert_eq!(fills, [true, false, true, true]);
    }

    #[test]
    fn the_oldest_entries_make_room_and_held_ones_never_go() {
        let (_disk, cache) = cache(30);
        let take = |key: &str, age: u64| {
            let (entry, used) = (cache.entry(key), SystemTime::now() - Duration::from_secs(age));
            let held = hold(&cache, &entry, key, "run").0;
            File::open(entry.state.join("marker")).unwrap().set_modified(used).unwrap();
            held
        };
        let live = (take("a", 400), hold(&cache, &cache.data_volume("live"), "data", "run"));
        [("b", 100), ("c", 300), ("d", 0)].into_iter().for_each(|(key, age)| drop(take(key, age)));
        hold(&cache, &cache.data_volume("old"), "data", "run");
        assert_eq!(keys(&cache), "abd");
        cache.empty().unwrap();
        let has_data = ["live", "old"].map(|name| cache.data_volume(name).files.join("file").exists());
        assert_eq!((keys(&cache), has_data), ("a".into(), [true, false]));
        drop(live);
    }

    #[test]
    fn what_cannot_fit_the_disk_is_refused_before_it_is_written() {
        let (_disk, cache) = cache(u64::MAX);
        let entry = cache.entry("k");
        let (_held, filling) = entry.open("k", "run").unwrap();
        let filled = filling.unwrap().fill(&cache, 1 << 60, |_| panic!("it must not be written"));
        assert!(matches!(filled, Err(InstallError::DiskFull)));
    }
}
