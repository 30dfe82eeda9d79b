//! What the mounts in and around the context mean for the results.

use std::collections::BTreeSet;
use std::path::Path;

use crate::names::ContextDir;
use crate::plan::Notice;
use crate::plan::compose::{Mount, Service, Services};
use crate::protocol::WorkerSettings;
use crate::text::some_of;

fn mounts_overlapping_context<'a>(
    service: &'a Service,
    context: &'a ContextDir,
) -> impl Iterator<Item = &'a Mount> {
    let touches = |target: &Path| target.starts_with(context.path()) || context.path().starts_with(target);
    service.volumes.iter().filter(move |mount| touches(Path::new(&mount.target)))
}

/// Finds the workers' shared volumes, whose files only one container has to list for the results: the master if it has
/// the same volume writable, or else one worker. On a single node, every mount with a source is shared.
pub fn shared(services: &Services, context: &ContextDir, is_one_node: bool) -> WorkerSettings {
    let mut settings = WorkerSettings::default();
    let is_shared = |mount: &&Mount| mount.shared || (is_one_node && !mount.source.is_empty());
    for mount in mounts_overlapping_context(&services.worker, context).filter(is_shared) {
        let is_same = |theirs: &Mount| (&theirs.source, &theirs.target) == (&mount.source, &mount.target);
        match services.master.volumes.iter().any(|theirs| is_same(theirs) && !theirs.read_only) {
            true => settings.masters_volumes.push(mount.target.clone()),
            false => settings.shared_volumes.push(mount.target.clone()),
        }
    }
    settings
}

/// A note that the master's read-only mounts are left out of the results. The run cannot have written anything there.
pub fn left_out(services: &Services, context: &ContextDir) -> Option<Notice> {
    let targets: BTreeSet<_> = mounts_overlapping_context(&services.master, context)
        .filter(|it| it.read_only)
        .map(|it| &it.target)
        .collect();
    (!targets.is_empty())
        .then(|| Notice::Note(format!("read-only mounts are left out of the results: {}", some_of(targets))))
}
