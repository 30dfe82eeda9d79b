//! Warnings about a context: links that will dangle in the image, and files that should not be published.

use std::fs;
use std::path::Path;

use super::{Context, Entry, Kind, credentials};
use crate::names::clean_path;
use crate::text::{self, some_of};

/// A link into one of these directories is assumed to be meant for the base image's files, and is not reported.
const SYSTEM: [&str; 10] =
    ["/bin", "/dev", "/etc", "/lib", "/lib64", "/opt", "/proc", "/sbin", "/sys", "/usr"];
const LARGEST_KEY: u64 = 32 << 10;
const MAX_LINES: usize = 20;

pub fn dangling_links(context: &Context) -> Option<String> {
    let root = context.dir.path();
    let dangles = |entry: &Entry| {
        let link = root.join(&entry.path);
        let written = fs::read_link(&link).ok()?;
        let target = clean_path(&link.parent()?.join(&written));
        let will_dangle = match target.strip_prefix(root) {
            // A target that is reached through another link is not reported here: that other link is checked by itself.
            Ok(inside) => {
                let is_link = |path| context.find(path).is_some_and(|it| it.kind == Kind::Link);
                target != root
                    && target.exists()
                    && context.find(inside).is_none()
                    && !inside.ancestors().any(is_link)
            }
            // An absolute link that dangles on this machine too is not reported, since it may be meant for a mount.
            Err(_) => {
                written.is_relative() || target.exists() && !SYSTEM.iter().any(|it| target.starts_with(it))
            }
        };
        let is_in_environment = || entry.path.ancestors().any(|above| context.is_environment(above));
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

fn read_small(context: &Context, entry: &Entry) -> Option<String> {
    let is_small = entry.kind == Kind::File && entry.size <= LARGEST_KEY;
    is_small.then(|| text::read(&context.dir.path().join(&entry.path), LARGEST_KEY))?.ok()
}

/// A file is opened only if its name or its owner-only permissions suggest a key.
fn is_private_key(context: &Context, entry: &Entry, name: &str) -> bool {
    let is_likely = name.starts_with("id_")
        || name.contains("key")
        || [".pem", ".ppk"].iter().any(|ending| name.ends_with(ending))
        || entry.mode & 0o077 == 0 && !name.contains('.');
    let is_key = |line: &str| {
        line.starts_with("-----BEGIN") && line.contains("PRIVATE KEY") || line.starts_with("PuTTY-User-Key")
    };
    is_likely && read_small(context, entry).is_some_and(|text| text.lines().any(is_key))
}

/// The paths that should not be published, each with a description such as "a private key".
pub fn private_paths(context: &Context) -> Vec<(&Path, &'static str)> {
    let mut found = Vec::<(&Path, &str)>::new();
    for entry in &context.entries {
        if found.last().is_some_and(|(above, _)| entry.path.starts_with(above)) {
            continue;
        }
        let name = entry.path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        let is_sample = name.split('.').any(|part| ["example", "sample", "template"].contains(&part));
        let what = match entry.kind {
            Kind::Directory if name == ".git" => "a repository's history",
            Kind::Directory if context.is_environment(&entry.path) => "a virtual environment",
            Kind::File if (name.ends_with(".env") || name.starts_with(".env.")) && !is_sample => {
                "an env file"
            }
            Kind::File if is_private_key(context, entry, &name) => "a private key",
            Kind::File | Kind::Directory
                if credentials::found_in_file(&entry.path, || read_small(context, entry)) =>
            {
                "credentials"
            }
            _ => continue,
        };
        found.push((&entry.path, what));
    }
    found
}

/// The warning that lists the context's `private_paths`, for an image that is pushed to a registry.
pub fn private_files_warning(context: &Context) -> Option<String> {
    let found = private_paths(context);
    let named = found.iter().map(|(path, what)| format!("{} ({what})", path.display()));
    let lines: String =
        found.iter().take(MAX_LINES).map(|(path, _)| format!("\n  {}", as_pattern(path))).collect();
    (!found.is_empty()).then(|| {
        format!(
            "whoever can pull the image gets {}. To leave them out, add to .dockerignore:{lines}",
            some_of(named)
        )
    })
}

pub fn as_pattern(path: &Path) -> String {
    let escape = |c: char| if r"*?[\!#".contains(c) { format!(r"\{c}") } else { c.into() };
    path.to_string_lossy().chars().map(escape).collect()
}
