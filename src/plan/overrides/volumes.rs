//! Mounts, and the volumes that they name.

use std::path::Path;

use anyhow::{Result, ensure};

use super::field::Field;
use crate::error::{Mistakes, hinted};
use crate::names::{Memory, clean_path};
use crate::plan::compose::{Mount, MountKind, Stack, Volume};
use crate::protocol::{AGENT_DIR, FILES_DIR, RESULTS_DIR};

const SHARED: &str = "x-compss-shared";

pub fn declare(volume: &mut Volume, name: &str, field: &Field<'_>) -> Result<()> {
    if !name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c)) {
        return Err(field.fault("a volume's name is letters, digits, '.', '_' and '-'"));
    }
    field.keys(&["name", "external", "driver", "driver_opts", "labels", SHARED], |key, field| match key {
        "name" => field.text().map(|name| volume.name = name),
        "external" => field.flag().map(|external| volume.external = external),
        "driver" => field.text().map(|driver| volume.driver = driver),
        "driver_opts" => field.merge_into(&mut volume.driver_opts),
        "labels" => field.merge_into(&mut volume.labels),
        _ => field.flag().map(|shared| volume.shared = shared),
    })
}

pub fn mount(field: &Field<'_>) -> Result<Mount> {
    let mut mount = if field.is_mapping() { long_form(field)? } else { short_form(field)? };
    let is_path = mount.source.starts_with(['/', '.', '~']);
    let kind = *mount.kind.get_or_insert(if is_path { MountKind::Bind } else { MountKind::Volume });
    if kind == MountKind::Bind && !mount.source.is_empty() {
        mount.source = field.local_path(&mount.source)?.to_string_lossy().into_owned();
    }
    checked(mount, kind, field)
}

/// An item of a service's `tmpfs`: `TARGET` or `TARGET:size=1g,mode=700`.
pub fn tmpfs(field: &Field<'_>) -> Result<Mount> {
    let text = field.text()?;
    let (target, options) = text.split_once(':').unwrap_or((&text, ""));
    let mut mount = Mount { kind: Some(MountKind::Tmpfs), target: target.into(), ..Mount::default() };
    for option in options.split(',').map(str::trim) {
        match option.split_once('=').unwrap_or((option, "")) {
            ("size", size) => {
                mount.tmpfs.size = Some(field.with_location(Memory::try_from(size.to_owned()))?.0)
            }
            ("mode", mode) => mount.tmpfs.mode = Some(octal(mode, field)?),
            ("ro" | "rw", "") => mount.read_only = option == "ro",
            ("" | "noexec" | "nosuid" | "nodev", "") => {} // Docker sets these on every tmpfs
            _ => return Err(unknown_option(option, field)),
        }
    }
    checked(mount, MountKind::Tmpfs, field)
}

fn octal(text: &str, field: &Field<'_>) -> Result<u32> {
    let mode = u32::from_str_radix(text.trim_start_matches("0o"), 8).ok().filter(|mode| *mode <= 0o7777);
    mode.ok_or_else(|| field.fault(format!("expected a mode in octal, such as 1777, not {text:?}")))
}

fn unknown_option(option: &str, field: &Field<'_>) -> anyhow::Error {
    field.fault(format!("runcompss-docker does not deploy the mount option '{option}'"))
}

fn checked(mut mount: Mount, kind: MountKind, field: &Field<'_>) -> Result<Mount> {
    mount.target = clean_path(Path::new(&mount.target)).to_string_lossy().into_owned();
    field.with_location(check(&mount, kind))?;
    Ok(mount)
}

fn check(mount: &Mount, kind: MountKind) -> Result<()> {
    ensure!(mount.target.starts_with('/'), "the target must be an absolute path");
    ensure!(
        mount.target != "/"
            && ![FILES_DIR, AGENT_DIR, RESULTS_DIR]
                .iter()
                .any(|ours| Path::new(&mount.target).starts_with(ours)),
        "nothing can be mounted on {}",
        mount.target
    );
    ensure!(
        !format!("{}{}", mount.source, mount.target).contains(char::is_control),
        "a path cannot hold a control character"
    );
    ensure!(
        !mount.source.is_empty() || (kind != MountKind::Bind && !mount.shared),
        "this mount needs a source"
    );
    ensure!(mount.source.is_empty() || kind != MountKind::Tmpfs, "a tmpfs has no source");
    ensure!(mount.tmpfs.size.is_none() || kind == MountKind::Tmpfs, "only a tmpfs takes tmpfs.size");
    ensure!(!mount.volume.nocopy || kind == MountKind::Volume, "only a volume takes nocopy");
    Ok(())
}

fn short_form(field: &Field<'_>) -> Result<Mount> {
    let text = field.text()?;
    let (source, target, options) = match text.split(':').collect::<Vec<_>>()[..] {
        [target] => ("", target, "rw"),
        [source, target] => (source, target, "rw"),
        [source, target, options] => (source, target, options),
        _ => return Err(field.fault("expected SOURCE:TARGET or SOURCE:TARGET:ro")),
    };
    let mut mount = Mount { source: source.into(), target: target.into(), ..Mount::default() };
    for option in options.split(',') {
        match option {
            "ro" | "rw" => mount.read_only = option == "ro",
            "nocopy" => mount.volume.nocopy = true,
            _ => return Err(unknown_option(option, field)),
        }
    }
    Ok(mount)
}

fn long_form(field: &Field<'_>) -> Result<Mount> {
    let mut mount = Mount::default();
    field.keys(
        &["type", "source", "target", "read_only", "volume", "tmpfs", SHARED],
        |key, field| match key {
            "type" => serde_json::from_value(field.text()?.into())
                .map(|kind| mount.kind = Some(kind))
                .map_err(|_| field.fault("expected bind, volume or tmpfs")),
            "source" => field.text().map(|source| mount.source = source),
            "target" => field.text().map(|target| mount.target = target),
            "read_only" => field.flag().map(|read_only| mount.read_only = read_only),
            "volume" => {
                field.keys(&["nocopy"], |_, field| field.flag().map(|nocopy| mount.volume.nocopy = nocopy))
            }
            "tmpfs" => {
                field.keys(&["size"], |_, field| field.size().map(|size| mount.tmpfs.size = Some(size.0)))
            }
            _ => field.flag().map(|shared| mount.shared = shared),
        },
    )?;
    Ok(mount)
}

/// Names the volumes, and tells each mount whether its volume is shared.
pub fn link(stack: &mut Stack) -> Result<()> {
    for (key, volume) in stack.volumes.iter_mut().filter(|(_, volume)| volume.name.is_empty()) {
        // The name includes a hash of the driver and its options. A volume outlives its run, and a node keeps the
        // options with which it first created a volume of that name.
        let options = blake3::hash(&serde_json::to_vec(&(&volume.driver, &volume.driver_opts))?).to_hex();
        volume.name = if volume.external { key.clone() } else { format!("compss_{key}_{}", &options[..8]) };
    }
    let mut mistakes = Mistakes::default();
    let mounts = stack.services.master.volumes.iter_mut().chain(&mut stack.services.worker.volumes);
    for mount in mounts.filter(|mount| mount.kind == Some(MountKind::Volume) && !mount.source.is_empty()) {
        match stack.volumes.get(&mount.source) {
            Some(volume) => mount.shared |= volume.shared,
            None => mistakes.add(hinted(
                format!(
                    "an override mounts the volume '{}' on {}, but no override declares that volume",
                    mount.source, mount.target
                ),
                "add it under the top-level `volumes:`, or start a path with / or ./",
            )),
        }
    }
    mistakes.finish()
}
