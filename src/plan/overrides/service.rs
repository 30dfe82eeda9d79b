//! The services `master` and `worker`.

use anyhow::Result;

use super::field::{Field, add_once};
use super::{deploy, lookup, volumes};
use crate::plan::compose::{Mount, Service, Setting, Ulimit};

const ULIMITS: [&str; 15] = [
    "core",
    "cpu",
    "data",
    "fsize",
    "locks",
    "memlock",
    "msgqueue",
    "nice",
    "nofile",
    "nproc",
    "rss",
    "rtprio",
    "rttime",
    "sigpending",
    "stack",
];

const KEYS: [&str; 13] = [
    "environment",
    "env_file",
    "volumes",
    "tmpfs",
    "shm_size",
    "labels",
    "ulimits",
    "sysctls",
    "cap_add",
    "dns",
    "dns_search",
    "extra_hosts",
    "deploy",
];

pub fn merge(service: &mut Service, field: &Field<'_>, swarm_only: &mut Vec<String>) -> Result<()> {
    field.keys(&KEYS, |key, field| match key {
        "environment" => field.pairs(|name, setting, field| {
            let inherited = field.source.variables.get(name).filter(|_| setting.is_none());
            field.with_location(field.budget.spend(inherited.map_or(0, String::len)))?;
            let inherited = || inherited.map(|value| Setting { value: value.clone(), private: true });
            match setting.or_else(inherited) {
                Some(setting) => service.environment.insert(name.to_owned(), setting),
                None => service.environment.remove(name),
            };
            Ok(())
        }),
        "env_file" => field.one_or_more(|item| env_file(service, &item)),
        "volumes" => field.items(|item| volumes::mount(&item).map(|mount| service.mount(mount))),
        "tmpfs" => field.one_or_more(|item| volumes::tmpfs(&item).map(|mount| service.mount(mount))),
        "shm_size" => field.size().map(|size| service.mount(Mount::shared_memory(size))),
        "sysctls" => field.merge_into(&mut service.sysctls),
        "cap_add" => field.items(|item| capability(&item).map(|name| add_once(&mut service.cap_add, name))),
        "dns" | "dns_search" | "extra_hosts" => lookup::merge(service, key, &field),
        "labels" => field.merge_into(&mut service.labels),
        "ulimits" => field.keys(&ULIMITS, |name, field| {
            service.ulimits.insert(name.to_owned(), ulimit(&field)?);
            Ok(())
        }),
        _ => deploy::merge(&mut service.deploy, &field, swarm_only),
    })
}

fn env_file(service: &mut Service, field: &Field<'_>) -> Result<()> {
    let (mut name, mut is_required) = (String::new(), true);
    if field.is_mapping() {
        field.keys(&["path", "required"], |key, field| match key {
            "path" => field.text().map(|path| name = path),
            _ => field.flag().map(|required| is_required = required),
        })?;
    } else {
        name = field.text()?;
    }
    if name.is_empty() {
        return Err(field.fault("give the file's path"));
    }
    let path = field.local_path(&name)?;
    match (field.source.read_env_file)(&path)? {
        Some(values) => {
            // Each file is charged at least 8 KiB, since even one with only comments has to be read.
            let size =
                values.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>().max(8 << 10);
            field.with_location(field.budget.spend(size))?;
            service.env_file_values.extend(values);
            service.env_file.push(path.to_string_lossy().into_owned());
            Ok(())
        }
        None if is_required => Err(field.fault(format!("there is no file {}", path.display()))),
        None => Ok(()),
    }
}

/// A capability's name, in the form that Swarm compares: `CAP_SYS_PTRACE`, or `ALL`.
fn capability(field: &Field<'_>) -> Result<String> {
    let name = field.text()?.trim().to_uppercase();
    match name.trim_start_matches("CAP_") {
        "ALL" => Ok("ALL".into()),
        bare if !bare.is_empty() && bare.chars().all(|c| c.is_ascii_uppercase() || c == '_') => {
            Ok(format!("CAP_{bare}"))
        }
        _ => Err(field.fault(format!("expected a capability such as SYS_PTRACE, not {name:?}"))),
    }
}

fn ulimit(field: &Field<'_>) -> Result<Ulimit> {
    let number = |field: &Field<'_>| field.parse::<i64>("a whole number, or -1 for no limit");
    if !field.is_mapping() {
        return number(field).map(|both| Ulimit { soft: both, hard: both });
    }
    let (mut soft, mut hard) = (None, None);
    field.keys(&["soft", "hard"], |key, field| {
        *(if key == "soft" { &mut soft } else { &mut hard }) = Some(number(&field)?);
        Ok(())
    })?;
    soft.zip(hard)
        .map(|(soft, hard)| Ulimit { soft, hard })
        .ok_or_else(|| field.fault("give both soft and hard"))
}
