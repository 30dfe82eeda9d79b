//! Which layer a file goes to. That depends on the file alone, so an edit changes one layer, and
//! code never shares a layer with data.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use super::{Layer, Times};
use crate::image::context::{Context, Entry, Kind};

/// The extensions of code: the files that people edit or rebuild between runs.
const CODE: &[&str] = &[
    "bash",
    "c",
    "cc",
    "cfg",
    "class",
    "conf",
    "cpp",
    "cu",
    "f",
    "f90",
    "h",
    "hpp",
    "idl",
    "ini",
    "ipynb",
    "jar",
    "java",
    "jl",
    "md",
    "o",
    "pl",
    "properties",
    "py",
    "pyc",
    "pyx",
    "r",
    "sh",
    "so",
    "toml",
    "yaml",
    "yml",
];
const SMALL: u64 = 64 << 10;
const LARGE_CODE: u64 = 512 << 10;

/// The group of files that makes up one layer. The variants are in layer order, with what changes least first. There
/// are at most 16 groups.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Group {
    LargeData(u8),
    SmallData(u8),
    LargeCode,
    NestedCode(u8),
    /// Code at the top of the context. Also holds every symbolic link, and every directory, so that empty ones are not
    /// lost.
    TopCode,
}

fn group(entry: &Entry) -> Group {
    let bucket = |path: &Path, buckets: u8| blake3::hash(path.as_os_str().as_bytes()).as_bytes()[0] % buckets;
    let is_code = match entry.path.extension() {
        Some(extension) => CODE.iter().any(|code| extension.eq_ignore_ascii_case(code)),
        None => entry.mode & 0o111 != 0,
    };
    let directory = entry.path.parent().filter(|parent| !parent.as_os_str().is_empty());
    match (entry.kind, is_code, directory) {
        (Kind::Link | Kind::Directory, ..) => Group::TopCode,
        (_, false, _) if entry.size > SMALL => Group::LargeData(bucket(&entry.path, 8)),
        (_, false, _) => Group::SmallData(bucket(&entry.path, 4)),
        _ if entry.size > LARGE_CODE => Group::LargeCode,
        (.., Some(directory)) => Group::NestedCode(bucket(directory, 2)),
        (.., None) => Group::TopCode,
    }
}

pub fn into_layers(context: Arc<Context>, times: Times) -> Vec<Layer> {
    let mut groups = BTreeMap::from([(Group::TopCode, Vec::new())]);
    for (index, entry) in context.entries.iter().enumerate() {
        // A hard link must be in the layer of the file that it names.
        let file = entry.first_name.map_or(entry, |first| &context.entries[first as usize]);
        groups.entry(group(file)).or_default().push(index);
    }
    let layer =
        |(group, members)| Layer::new(context.clone(), members, times, matches!(group, Group::LargeData(_)));
    groups.into_iter().map(layer).collect()
}
