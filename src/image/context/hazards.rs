//! What in a context will surprise its owner: links that will dangle, and things that should not be published.

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;

use super::{Context, Entry, Kind};
use crate::names::clean_path;
use crate::text::some_of;

/// A link to one of these is meant for the base's.
const SYSTEM: [&str; 10] =
    ["/bin", "/dev", "/etc", "/lib", "/lib64", "/opt", "/proc", "/sbin", "/sys", "/usr"];
const LARGEST_KEY: u64 = 32 << 10;
const MOST_LINES: usize = 20;

pub fn dangling_links(context: &Context) -> Option<String> {
    let root = context.dir.path();
    let dangles = |entry: &Entry| {
        let link = root.join(&entry.path);
        let written = fs::read_link(&link).ok()?;
        let target = clean_path(&link.parent()?.join(&written));
        let will_dangle = match target.strip_prefix(root) {
            // What is past another link is that link's matter.
            Ok(inside) => {
                let is_link = |path| context.find(path).is_some_and(|it| it.kind == Kind::Link);
                target != root
                    && target.exists()
                    && context.find(inside).is_none()
                    && !inside.ancestors().any(is_link)
            }
            // One that dangles here too may be meant for a mount.
            Err(_) => {
                written.is_relative() || target.exists() && !SYSTEM.iter().any(|it| target.starts_with(it))
            }
        };
        let is_in_environment = || entry.path.ancestors().any(|above| is_environment(context, above));
        (will_dangle && !is_in_environment())
            .then(|| format!("{} -> {}", entry.path.display(), written.display()))
    };
    let links: Vec<_> =
        context.entries.iter().filter(|entry| entry.kind == Kind::Link).filter_map(dangles).collect();
    (!links.is_empty()).then(|| {
        format!(
            "these links lead to what is not in the image, and will dangle: {}. Copy it into the context, or mount \
             it with --compose-override",
            some_of(links)
        )
    })
}

fn is_environment(context: &Context, directory: &Path) -> bool {
    ["pyvenv.cfg", "conda-meta"].iter().any(|mark| context.find(&directory.join(mark)).is_some())
}

/// Only a file that is named or guarded like a key is opened.
fn is_private_key(context: &Context, entry: &Entry, name: &str) -> bool {
    let is_likely = name.starts_with("id_")
        || name.contains("key")
        || [".pem", ".ppk"].iter().any(|ending| name.ends_with(ending))
        || entry.mode & 0o077 == 0 && !name.contains('.');
    let read = || {
        let mut text = String::new();
        File::open(context.dir.path().join(&entry.path))
            .ok()?
            .take(LARGEST_KEY)
            .read_to_string(&mut text)
            .ok()?;
        Some(text)
    };
    let is_key = |line: &str| {
        line.starts_with("-----BEGIN") && line.contains("PRIVATE KEY") || line.starts_with("PuTTY-User-Key")
    };
    is_likely && entry.size <= LARGEST_KEY && read().is_some_and(|text| text.lines().any(is_key))
}

/// For an image that goes to a registry.
pub fn private_things(context: &Context) -> Option<String> {
    let mut found = Vec::<(&Path, &str)>::new();
    for entry in &context.entries {
        if found.last().is_some_and(|(above, _)| entry.path.starts_with(above)) {
            continue;
        }
        let name = entry.path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        let is_sample = [".example", ".sample", ".template"].iter().any(|ending| name.ends_with(ending));
        let what = match entry.kind {
            Kind::Directory if name == ".git" => "a repository's history",
            Kind::Directory if is_environment(context, &entry.path) => "a virtual environment",
            Kind::File if (name == ".env" || name.starts_with(".env.")) && !is_sample => "an env file",
            Kind::File if is_private_key(context, entry, &name) => "a private key",
            _ => continue,
        };
        found.push((&entry.path, what));
    }
    let named = found.iter().map(|(path, what)| format!("{} ({what})", path.display()));
    let lines: String =
        found.iter().take(MOST_LINES).map(|(path, _)| format!("\n  {}", as_pattern(path))).collect();
    (!found.is_empty()).then(|| {
        format!(
            "whoever can pull the image gets {}. To leave them out, add to .dockerignore:{lines}",
            some_of(named)
        )
    })
}

fn as_pattern(path: &Path) -> String {
    let escape = |c: char| if r"*?[\!#".contains(c) { format!(r"\{c}") } else { c.into() };
    path.to_string_lossy().chars().map(escape).collect()
}
