//! Where each `--data` goes in the containers, and the places where it cannot.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::error::{Mistakes, hinted};
use crate::image::Data;
use crate::names::{ContextDir, clean_path, relative_path};
use crate::plan::Request;
use crate::spellings::{self, Link};

/// Each `--data` takes two mounts in every container.
const MAX_DATA: usize = 32;
/// A read-only mount over one of these would break the container.
const SYSTEM_DIRS: &str =
    "/bin /etc /lib /lib64 /opt/COMPSs /root /run /sbin /tmp /usr/bin /usr/lib /usr/local /var/tmp";
/// The same goes for any path inside these.
const SYSTEM_TREES: [&str; 3] = ["/dev", "/proc", "/sys"];

#[derive(Debug, Clone)]
pub struct DataFlag {
    /// Absolute.
    pub source: PathBuf,
    /// The path in the containers. A relative path starts at the context.
    pub target: Option<PathBuf>,
}

/// Decides each flag's path in the containers. If two flags have the same target the last one wins, so that the command
/// line overrides the project file.
pub fn place(flags: &[DataFlag], request: &Request, context: &ContextDir) -> Result<Vec<Data>> {
    let (mut placed, mut mistakes) = (Vec::<Data>::new(), Mistakes::default());
    for DataFlag { source, target } in flags {
        let target = match target {
            Some(target) => clean_path(&context.path().join(target)),
            None => in_context(source, context).unwrap_or(source.clone()),
        };
        placed.retain(|earlier| Path::new(&earlier.target) != target);
        placed.push(Data {
            source: source.clone(),
            target: target.display().to_string(),
            is_file: !source.is_dir(),
        });
    }
    if placed.len() > MAX_DATA {
        return Err(Mistakes::one(hinted(
            format!("--data is given {} times, and the limit is {MAX_DATA}", placed.len()),
            "give the directory that holds them",
        )));
    }
    for data in &placed {
        if let Some(why) = target_error(data, &placed, request, context) {
            let source = data.source.display();
            mistakes.add(hinted(
                format!("--data={source} cannot go to {}: {why}", data.target),
                format!("name another directory, or give it another place, as in --data={source}:/data"),
            ));
        }
    }
    mistakes.finish().map(|()| placed)
}

/// The path of `source` in the containers, if it is inside the context. Only its parent is resolved, because the last
/// component may be a symlink that leads out of the context.
fn in_context(source: &Path, context: &ContextDir) -> Option<PathBuf> {
    Some(context.path().join(spellings::inside(context, source.parent()?)?).join(source.file_name()?))
}

fn target_error(data: &Data, all: &[Data], request: &Request, context: &ContextDir) -> Option<String> {
    let target = Path::new(&data.target);
    let services = &request.stack.services;
    let mut mounts = services.master.volumes.iter().chain(&services.worker.volumes).map(|it| &it.target);
    let is_system = SYSTEM_DIRS.split(' ').any(|it| Path::new(it).starts_with(target))
        || SYSTEM_TREES.iter().any(|it| target.starts_with(it))
        || data.target.starts_with("/runcompss-docker");
    if context.path().starts_with(target) {
        Some("data is read-only, and that would cover the context".into())
    } else if is_system {
        Some("the containers need that path".into())
    } else if let Some(outer) =
        all.iter().find(|it| it.target != data.target && target.starts_with(&it.target))
    {
        Some(format!("that lies inside the read-only {}", outer.target))
    } else {
        // A single data file appears in the container as a symlink, which would be written into the override's mount.
        let clashes = |mount: &&String| {
            Path::new(mount).starts_with(target) || data.is_file && target.starts_with(mount)
        };
        mounts.find(clashes).map(|mount| format!("an override mounts {mount}"))
    }
}

/// The symlinks to create in the containers so that paths with `..` find the data. If the context's path has a symlink
/// in it, `..` leads to a different directory there than on this machine. The same goes for `$PWD/../data` from a shell
/// that entered its directory through a symlink.
pub fn other_paths(placed: &[Data], context: &ContextDir) -> Vec<Link> {
    let starts = [Some(context.path().to_owned()), spellings::shell_directory()];
    let from = |start: &PathBuf, data: &Data| {
        let (target, real) = (PathBuf::from(&data.target), start.canonicalize().ok()?);
        let path = clean_path(&start.join(relative_path(&target, &real)));
        let is_free =
            !path.starts_with(context.path()) && !context.path().starts_with(&path) && path != target;
        (is_free && target == data.source).then_some(Link { path, target })
    };
    starts
        .iter()
        .flatten()
        .flat_map(|start| placed.iter().filter_map(move |data| from(start, data)))
        .collect()
}
