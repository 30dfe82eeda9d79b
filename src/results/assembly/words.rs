//! How an assembly's warnings name files.

use std::path::{Path, PathBuf};

use super::tree::Tree;
use crate::text::some_of;

/// Finishes a tree, with a warning if its disk could not keep some names.
pub fn renaming(tree: Tree) -> Option<String> {
    let (refused, alike): (Vec<_>, Vec<_>) =
        tree.finish().into_iter().partition(|(_, name)| name.is_absolute());
    let sentence = |cause: &str, place: &str, renamed: Vec<(PathBuf, PathBuf)>| {
        let pair = |(path, name): &(PathBuf, PathBuf)| {
            format!("{} is {}", shortened(path), shown(name.file_name().unwrap_or_default().as_ref()))
        };
        (!renamed.is_empty())
            .then(|| format!("this disk {cause}, so {place} {}", some_of(renamed.iter().map(pair))))
    };
    let sentences = [
        sentence("ignores the case of names", "in the results", alike),
        sentence(
            "refuses some paths for their length or their characters",
            "at the top of their folder",
            refused,
        ),
    ];
    sentences.into_iter().flatten().reduce(|first, second| format!("{first}; {second}"))
}

/// Cuts out the middle of a long path, which can have thousands of characters.
fn shortened(path: &Path) -> String {
    match shown(path).chars().collect::<Vec<_>>() {
        all if all.len() <= 200 => String::from_iter(all),
        all => format!("{}...{}", String::from_iter(&all[..60]), String::from_iter(&all[all.len() - 60..])),
    }
}

/// A name's control characters must not reach the terminal.
pub fn shown(path: &Path) -> String {
    path.to_string_lossy().replace(char::is_control, "?")
}
