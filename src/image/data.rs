//! `--data`: a file or a directory of this machine, as a hash and as a tar.
//!
//! Links are followed, since data is often a folder of links to somewhere else. The hash covers names, contents and
//! whether a file may be run. It leaves out times, so a fresh copy of the same data is not sent again.

use std::fs::{File, Metadata};
use std::io::{self, BufWriter, ErrorKind, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tar::{Builder, EntryType, Header};
use walkdir::WalkDir;

use crate::error::hinted;
use crate::names::Memory;
use crate::plan::DataRecord;
use crate::report::Report;
use crate::text::{count, some_of};

const BUFFER: usize = 256 << 10;
/// The name of a single file in its tar.
const ONLY_FILE: &str = "file";

#[derive(Debug, Clone)]
pub struct Data {
    /// Absolute.
    pub source: PathBuf,
    /// The data's path in the containers.
    pub target: String,
    pub is_file: bool,
}

/// The data as it was when it was read.
#[derive(Clone)]
pub struct Dataset {
    pub data: Data,
    pub hash: String,
    pub size: u64,
    files: usize,
    /// Links that lead nowhere, pipes, sockets and devices.
    left_out: Vec<String>,
}

impl Data {
    pub async fn scan(&self, report: &Report) -> Result<Dataset> {
        let (data, source) = (self.clone(), self.source.display());
        report.status(&format!("reading {source}"));
        let set =
            tokio::task::spawn_blocking(move || data.read(None::<&mut Builder<io::Sink>>, None)).await??;
        report.clear();
        if !set.left_out.is_empty() {
            let names = some_of(&set.left_out);
            report
                .warn(&format!("broken links, sockets, pipes and devices in {source} are left out: {names}"));
        }
        report.step(&format!("Data {source}: {}, {}", count(set.files, "file"), Memory(set.size)));
        Ok(set)
    }

    /// The data's name in the tar, if it is a single file. The name keeps its extension, for a program that resolves
    /// the symbolic link to the file.
    pub fn file_name(&self) -> Option<String> {
        let name = Path::new(&self.target).file_name().and_then(|name| name.to_str());
        self.is_file.then(|| name.unwrap_or(ONLY_FILE).to_owned())
    }

    /// Hashes the data, and also writes it to `tar` if one is given. No state is kept per file, so memory use does not
    /// grow with the number of files.
    fn read(&self, mut tar: Option<&mut Builder<impl Write>>, report: Option<&Report>) -> Result<Dataset> {
        let mut set =
            Dataset { data: self.clone(), hash: String::new(), size: 0, files: 0, left_out: Vec::new() };
        let (mut hasher, mut buffer) = (blake3::Hasher::new(), vec![0; BUFFER]);
        let walk = WalkDir::new(&self.source).follow_links(true).sort_by_file_name();
        for entry in walk.min_depth((!self.is_file).into()) {
            let path = match entry {
                Ok(entry) => entry.into_path(),
                Err(error) => {
                    set.left_out.push(self.broken_link(error)?);
                    continue;
                }
            };
            let name = self.file_name().map_or(path.strip_prefix(&self.source)?.to_owned(), PathBuf::from);
            let mut add = || {
                let metadata = path.metadata()?;
                if !metadata.is_dir() && !metadata.is_file() {
                    set.left_out.push(name.display().to_string());
                    return Ok(());
                }
                let mut header = header_of(&metadata);
                let size = header.size()?;
                hasher.update(name.as_os_str().as_bytes());
                write!(hasher, "\0{} {} {size}\0", metadata.is_dir(), header.mode()?)?;
                tar.as_mut().map(|tar| tar.append_data(&mut header, &name, io::empty())).transpose()?;
                if metadata.is_file() {
                    let (mut file, mut left) = (File::open(&path)?.take(size), size);
                    while let read @ 1.. = file.read(&mut buffer)? {
                        hasher.update(&buffer[..read]);
                        tar.as_mut().map(|tar| tar.get_mut().write_all(&buffer[..read])).transpose()?;
                        report.inspect(|report| report.advance(read as u64));
                        left -= read as u64;
                    }
                    if left > 0 {
                        return Err(io::Error::other("it shrank as it was read"));
                    }
                    let padding = &[0; 512][..(size.next_multiple_of(512) - size) as usize];
                    tar.as_mut().map(|tar| tar.get_mut().write_all(padding)).transpose()?;
                    (set.files, set.size) = (set.files + 1, set.size + size);
                }
                Ok(())
            };
            add().with_context(|| format!("cannot read {}", path.display()))?;
        }
        Ok(Dataset { hash: hasher.finalize().to_hex()[..32].into(), ..set })
    }

    /// Returns the link's name if the error is about a broken link. Any other error is returned as an error.
    fn broken_link(&self, error: walkdir::Error) -> Result<String> {
        let path = error.path().unwrap_or(&self.source).to_owned();
        match error.io_error().map(io::Error::kind) {
            Some(ErrorKind::NotFound) if path != self.source => {
                Ok(path.strip_prefix(&self.source)?.display().to_string())
            }
            Some(_) => Err(error).with_context(|| format!("cannot read {}", path.display())),
            None => Err(hinted(
                format!(
                    "{} is a link to one of its parent directories, so the directory tree has no end",
                    path.display()
                ),
                "remove the link, or give --data a directory that does not hold it",
            )),
        }
    }
}

fn header_of(metadata: &Metadata) -> Header {
    let mut header = Header::new_gnu();
    header.set_entry_type(if metadata.is_dir() { EntryType::Directory } else { EntryType::Regular });
    header.set_mode(if metadata.is_dir() || metadata.mode() & 0o100 != 0 { 0o755 } else { 0o644 });
    header.set_size(if metadata.is_dir() { 0 } else { metadata.len() });
    header.set_mtime(metadata.mtime().max(0) as u64);
    header
}

impl Dataset {
    /// Writes the data as a tar. Fails if the data has changed since it was scanned, because the nodes cache the tar
    /// under the hash from that scan.
    pub fn write(&self, out: impl Write, report: Option<&Report>) -> Result<()> {
        let mut tar = Builder::new(BufWriter::with_capacity(BUFFER, out));
        if self.data.read(Some(&mut tar), report)?.hash != self.hash {
            return Err(hinted(
                format!("{} changed while it was being sent", self.data.source.display()),
                "wait until nothing writes there, and run again",
            ));
        }
        Ok(tar.into_inner()?.flush()?)
    }

    /// The approximate size as a tar, including the overhead of each file.
    pub fn archive_size(&self) -> u64 {
        self.size + 1024 * self.files as u64
    }

    pub fn record(&self) -> DataRecord {
        let Data { source, target, .. } = &self.data;
        DataRecord {
            path: source.display().to_string(),
            target: target.clone(),
            hash: self.hash.clone(),
            size: self.size,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use super::*;

    fn scan(source: &Path) -> Result<Dataset> {
        let data = Data { source: source.into(), target: "/in/x.csv".into(), is_file: source.is_file() };
        data.read(None::<&mut Builder<io::Sink>>, None)
    }

    fn contents(set: &Dataset) -> String {
        let (mut tar, mut all) = (Vec::new(), String::new());
        set.write(&mut tar, None).unwrap();
        for mut entry in tar::Archive::new(&tar[..]).entries().unwrap().map(Result::unwrap) {
            all += &format!(" {}:", entry.path().unwrap().display());
            entry.read_to_string(&mut all).unwrap();
        }
        all
    }

    #[test]
    fn links_are_followed_and_only_names_and_contents_change_the_hash() {
        let disk = tempfile::tempdir().unwrap();
        let (at, data) = (|name: &str| disk.path().join(name), disk.path().join("data"));
        fs::create_dir_all(at("data/empty")).unwrap();
        fs::write(at("far"), "far").unwrap();
        symlink("../far", at("data/link")).unwrap();
        symlink("nowhere", at("data/broken")).unwrap();
        let first = scan(&data).unwrap();
        assert_eq!(
            (contents(&first), &first.left_out[..]),
            (" empty: link:far".into(), &["broken".into()][..])
        );
        assert_eq!(contents(&scan(&at("data/link")).unwrap()), " x.csv:far");

        File::open(at("far")).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
        assert_eq!(scan(&data).unwrap().hash, first.hash);
        fs::write(at("far"), "FAR").unwrap();
        assert!(first.write(io::sink(), None).unwrap_err().to_string().contains("changed while"));
        symlink(".", at("data/loop")).unwrap();
        assert!(scan(&data).err().unwrap().to_string().contains("has no end"));
    }
}
