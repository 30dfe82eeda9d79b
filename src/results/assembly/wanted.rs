//! The files that must be downloaded, and the cheapest set of requests for them: file by file, or whole directories.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::tree::PathSet;

/// The overhead of one request, and of one archive entry, each as the number of bytes that could be sent in that time.
const REQUEST: u64 = 2 << 20;
const ENTRY: u64 = 1024;
const NEVER: u64 = u64::MAX / 4;
/// Half of what Linux allows.
const LONGEST_PATH: usize = 2048;

#[derive(Default, Clone)]
struct Costs {
    /// The cost of downloading the whole directory in one request.
    whole: u64,
    /// The cost of downloading only the wanted files and subdirectories, each in its cheapest way.
    in_parts: u64,
}

#[derive(Debug, PartialEq)]
pub enum Request {
    File(PathBuf),
    Directory(PathBuf),
}

#[derive(Default)]
pub struct Wanted {
    paths: PathSet,
    files: Vec<Box<Path>>,
    directories: BTreeMap<PathBuf, Costs>,
}

impl Wanted {
    fn costs_above(&mut self, path: &Path) -> &mut Costs {
        self.directories.entry(path.parent().unwrap_or(path).to_owned()).or_default()
    }

    /// Counts a file that is here already, and so only adds to the cost of downloading its whole directory.
    pub fn pass(&mut self, path: &Path, size: u64) {
        let costs = self.costs_above(path);
        costs.whole = (costs.whole + size.min(NEVER) + ENTRY).min(NEVER);
    }

    /// Marks a mount that must not be downloaded. Another mount inside it may still have wanted files.
    pub fn avoid(&mut self, path: &Path) {
        self.directories.entry(path.to_owned()).or_default().whole = NEVER;
    }

    pub fn want(&mut self, path: &Path, size: u64) {
        self.pass(path, size);
        let cost = alone(path, size);
        let costs = self.costs_above(path);
        costs.in_parts = (costs.in_parts + cost).min(NEVER);
        self.paths.insert(path);
        self.files.push(path.into());
    }

    /// Counts a further hard link to a file. It need not be requested, but is accepted if it arrives.
    pub fn allow(&mut self, path: &Path, size: u64) {
        self.pass(path, size);
        self.paths.insert(path);
    }

    pub fn accepts(&self, path: &Path) -> bool {
        self.paths.contains(path)
    }

    pub fn files(&self) -> impl Iterator<Item = &Path> {
        self.files.iter().map(AsRef::as_ref)
    }

    pub fn requests(&self) -> Vec<Request> {
        let (mut whole, mut rest) =
            (BTreeSet::new(), Self { directories: self.directories.clone(), ..Self::default() });
        // Subdirectories sort after their parent, so everything under the last directory has already been counted.
        while let Some((directory, costs)) = rest.directories.pop_last() {
            let as_one = alone(&directory, costs.whole);
            if !directory.as_os_str().is_empty() {
                rest.pass(&directory, costs.whole);
                let above = rest.costs_above(&directory);
                above.in_parts = (above.in_parts + costs.in_parts.min(as_one)).min(NEVER);
            }
            if as_one <= costs.in_parts && as_one < NEVER
                || costs.in_parts == NEVER && can_be_asked_for(&directory)
            {
                whole.insert(directory);
            }
        }
        let is_covered = |path: &Path| path.ancestors().skip(1).any(|above| whole.contains(above));
        let files = self.files().filter(|file| !is_covered(file)).map(|file| Request::File(file.to_owned()));
        files.chain(whole.iter().filter(|it| !is_covered(it)).cloned().map(Request::Directory)).collect()
    }
}

/// The engine's archive API takes only UTF-8 paths, and prefixes them with its own storage path, which leaves less of
/// the length limit.
fn can_be_asked_for(path: &Path) -> bool {
    path.to_str().is_some_and(|path| path.len() <= LONGEST_PATH)
}

fn alone(path: &Path, size: u64) -> u64 {
    if can_be_asked_for(path) { (REQUEST + size.min(NEVER)).min(NEVER) } else { NEVER }
}

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStrExt;

    use super::*;

    fn requests(build: impl FnOnce(&mut Wanted)) -> String {
        let mut wanted = Wanted::default();
        build(&mut wanted);
        format!("{:?}", wanted.requests())
    }

    #[test]
    fn few_files_come_alone_and_many_with_their_directory() {
        let small = |wanted: &mut Wanted| {
            ["a.py", "src/x/b.py", "src/c.py"].into_iter().for_each(|it| wanted.want(it.as_ref(), 9))
        };
        assert_eq!(requests(|wanted| wanted.pass("a".as_ref(), 9)), "[]");
        assert_eq!(requests(small), r#"[Directory("")]"#);
        for beside in [
            |it: &mut Wanted| it.pass("data/big".as_ref(), 1 << 30),
            |it: &mut Wanted| it.avoid("data".as_ref()),
        ] {
            let both = |wanted: &mut Wanted| {
                small(wanted);
                beside(wanted);
            };
            assert_eq!(requests(both), r#"[File("a.py"), Directory("src")]"#);
        }
    }

    #[test]
    fn a_name_that_is_not_utf_8_comes_with_the_directory_above_it() {
        let odd = |wanted: &mut Wanted| {
            wanted.pass("in/big".as_ref(), 1 << 30);
            wanted.want(std::ffi::OsStr::from_bytes(b"in/caf\xe9/x").as_ref(), 9);
        };
        assert_eq!(requests(odd), r#"[Directory("in")]"#);
    }
}
