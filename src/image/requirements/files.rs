//! The files that are copied into pip's container, and the cache keys for the packages that pip installs from them.
//!
//! Each file has the same path in the container as on this machine, so that pip finds it as it would here.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use tar::{Builder, EntryType, Header};

use super::inputs::{Input, Requirements};
use super::levels::{Level, Levels, content_affects_cache_key};
use super::project::{Form, Item, Project};
use super::syntax;
use crate::image::context::unless_gone;
use crate::names::clean_path;

/// A larger file is identified by its size and modification time instead of a hash, unless the build is expected to
/// read it.
const LARGEST_HASHED: u64 = 16 << 20;

struct Listed {
    item: Item,
    /// The item's path in the container.
    place: PathBuf,
    level: Level,
    /// Whether the item's name goes into every cache key, even the keys that do not cover its content.
    is_name_covered: bool,
}

pub struct Files {
    listed: Vec<Listed>,
    /// The levels that occur among the files, from the lowest. There is one cache key for each.
    levels: Vec<Level>,
    pub warnings: Vec<String>,
}

impl Files {
    pub fn list(wanted: &Requirements) -> Result<Self> {
        let (mut listed, mut warnings) = (Vec::new(), Vec::new());
        for (root_place, input) in &wanted.inputs {
            let mut add = |item: Item, level, is_name_covered| {
                let place = clean_path(&root_place.join(&item.path));
                // A project may hold the requirements file, and our decoded copy is the one to read.
                if !wanted.texts().any(|(known, _)| *known == place) {
                    listed.push(Listed { item, place, level, is_name_covered });
                }
            };
            let file = |path: PathBuf, source| Item { path, source, form: Form::File };
            match input {
                Input::Text(_) | Input::Certificate(_) => {}
                Input::Links(root) if root.is_dir() => {
                    let entries =
                        fs::read_dir(root).with_context(|| format!("cannot read {}", root.display()))?;
                    let names: BTreeSet<_> = entries.flatten().map(|entry| entry.file_name()).collect();
                    for name in names.into_iter().filter(|name| syntax::is_archive(&name.to_string_lossy())) {
                        add(file(name.clone().into(), root.join(name)), Level::Build, true);
                    }
                }
                Input::Package(root) | Input::Editable(root) if root.is_dir() => {
                    let is_editable = matches!(input, Input::Editable(_));
                    let project = Project::list(root, is_editable, wanted.context.path())?;
                    let levels = Levels::of(&project, is_editable);
                    for item in project.items {
                        let (level, is_name_covered) = (levels.level(&item.path), levels.covers_name(&item));
                        add(item, level, is_name_covered);
                    }
                    warnings.extend(project.warnings);
                }
                Input::Package(root) | Input::Editable(root) | Input::Links(root) => {
                    ensure!(root.is_file(), "{} is neither a regular file nor a folder", root.display());
                    add(file(PathBuf::new(), root.clone()), Level::Build, true);
                }
            }
        }
        let levels: BTreeSet<_> = listed.iter().map(|it| it.level).chain([Level::Build]).collect();
        Ok(Self { listed, levels: levels.into_iter().collect(), warnings })
    }

    /// One cache key for each level. The keys do not depend on where the files are on the disk. `start` has already
    /// hashed everything else that determines the packages.
    pub fn keys(&self, start: &blake3::Hasher) -> Result<Vec<String>> {
        let mut hashers: Vec<_> = self.levels.iter().map(|level| (*level, start.clone())).collect();
        for Listed { item, level, is_name_covered, .. } in &self.listed {
            if !content_affects_cache_key(&item.path) {
                continue;
            }
            let content =
                describe(item, *level).with_context(|| format!("cannot read {}", item.source.display()))?;
            for (covered, hasher) in &mut hashers {
                if level <= covered {
                    writeln!(hasher, "{:?} {:?} {content}", item.path, item.form)?;
                } else if *is_name_covered {
                    writeln!(hasher, "{:?} {:?}", item.path, item.form)?;
                }
            }
        }
        let key = |(level, mut hasher): (Level, blake3::Hasher)| {
            hasher.update(&[level as u8]).finalize().to_hex()[..20].to_owned()
        };
        Ok(hashers.into_iter().map(key).collect())
    }

    /// Each file that the first key does not cover, with the index of the first key that does.
    pub fn watched(&self) -> BTreeMap<String, usize> {
        let mut watched = BTreeMap::new();
        for Listed { place, level, .. } in self.listed.iter().filter(|it| it.item.form == Form::File) {
            let index = self.levels.partition_point(|lower| lower < level);
            let known = watched.entry(place.to_string_lossy().into_owned()).or_insert(index);
            *known = index.min(*known);
        }
        watched.retain(|_, index| *index > 0);
        watched
    }

    /// The folders that hold a `.git`.
    pub fn repositories(&self) -> Vec<String> {
        let found = self.listed.iter().filter(|it| it.place.ends_with(".git"));
        found.filter_map(|it| Some(it.place.parent()?.to_string_lossy().into_owned())).collect()
    }

    /// Appends all of pip's input files to a tar that is unpacked at the container's root.
    pub fn append_to(&self, wanted: &Requirements, tar: &mut Builder<impl Write>) -> Result<()> {
        append_text(tar, &wanted.directory.join(".runcompss-docker"), "")?; // for the directory to exist
        for Listed { item, place, .. } in &self.listed {
            append(tar, place, item).with_context(|| format!("cannot read {}", item.source.display()))?;
        }
        for (place, input) in &wanted.inputs {
            match input {
                Input::Text(text) => append_text(tar, place, text)?,
                Input::Certificate(file) if file.is_dir() => {
                    tar.append_dir_all(place.strip_prefix("/")?, file)?
                }
                Input::Certificate(file) => tar.append_path_with_name(file, place.strip_prefix("/")?)?,
                _ => {}
            }
        }
        Ok(())
    }
}

/// `None` if the item has vanished since it was listed, or is not a regular file.
fn open(item: &Item) -> io::Result<Option<File>> {
    if item.form == Form::File && item.source.is_file() {
        unless_gone(File::open(&item.source))
    } else {
        Ok(None)
    }
}

fn describe(item: &Item, level: Level) -> io::Result<String> {
    let Some(file) = open(item)? else { return Ok(String::new()) };
    let metadata = file.metadata()?;
    Ok(match metadata.len() > LARGEST_HASHED && level != Level::Build {
        true => format!("{} {:?}", metadata.len(), metadata.modified()?),
        false => {
            format!("{} {}", metadata.mode() & 0o100, blake3::Hasher::new().update_reader(file)?.finalize())
        }
    })
}

/// Every entry is owned by root, who runs pip, because git refuses a repository that belongs to another user.
fn header(kind: EntryType, mode: u32, size: u64) -> Header {
    let mut header = Header::new_gnu();
    header.set_entry_type(kind);
    header.set_mode(mode);
    header.set_size(size);
    header
}

fn append(tar: &mut Builder<impl Write>, place: &Path, item: &Item) -> Result<()> {
    let place = place.strip_prefix("/")?;
    match (&item.form, open(item)?) {
        (Form::Directory, _) => {
            tar.append_data(&mut header(EntryType::Directory, 0o755, 0), place, io::empty())?
        }
        (Form::Link(target), _) => {
            tar.append_link(&mut header(EntryType::Symlink, 0o777, 0), place, target)?
        }
        (Form::File, Some(file)) => {
            let metadata = file.metadata()?;
            let mut header = header(EntryType::Regular, metadata.mode() & 0o777, metadata.len());
            header.set_mtime(metadata.mtime().max(0) as u64);
            // A file such as a log may grow or shrink while it is read, so cut or pad it to the size in the header.
            tar.append_data(&mut header, place, file.chain(io::repeat(0)).take(metadata.len()))?;
        }
        (Form::File, None) => {}
    }
    Ok(())
}

pub fn append_text(tar: &mut Builder<impl Write>, place: &Path, text: &str) -> Result<()> {
    let mut header = header(EntryType::Regular, 0o644, text.len() as u64);
    Ok(tar.append_data(&mut header, place.strip_prefix("/")?, text.as_bytes())?)
}
