//! The services `master` and `worker`.

use anyhow::Result;

use super::field::Field;
use super::{deploy, volumes};
use crate::plan::compose::{Service, Setting, Ulimit};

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

pub fn merge(service: &mut Service, field: &Field<'_>, swarm_only: &mut Vec<String>) -> Result<()> {
    field.keys(&["environment", "volumes", "labels", "ulimits", "deploy"], |key, field| match key {
        "environment" => field.pairs(|name, setting, field| {
            let inherited =
                || Some(Setting { value: field.source.variables.get(name)?.clone(), private: true });
            match setting.or_else(inherited) {
                Some(setting) => service.environment.insert(name.to_owned(), setting),
                None => service.environment.remove(name),
            };
            Ok(())
        }),
        "volumes" => field.items(|item| {
            let mount = volumes::mount(&item)?;
            service.volumes.retain(|earlier| earlier.target != mount.target);
            service.volumes.push(mount);
            Ok(())
        }),
        "labels" => field.merge_into(&mut service.labels),
        "ulimits" => field.keys(&ULIMITS, |name, field| {
            service.ulimits.insert(name.to_owned(), ulimit(&field)?);
            Ok(())
        }),
        _ => deploy::merge(&mut service.deploy, &field, swarm_only),
    })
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
