//! The limits that an engine cannot put on a container.

use bollard::models::SystemInfo;

use crate::plan::facts::Limit;

/// If the engine's cgroup `controllers` are known, they take precedence over what its `info` reports.
pub fn missing(info: &SystemInfo, controllers: Option<&[String]>) -> Vec<Limit> {
    let limits = [
        (Limit::Cpus, "cpu", info.cpu_cfs_quota),
        (Limit::CpuShares, "cpu", info.cpu_shares),
        (Limit::Memory, "memory", info.memory_limit),
        (Limit::Processes, "pids", info.pids_limit),
    ];
    let lacks = |controller: &str, has: Option<bool>| match controllers {
        Some(controllers) => !controllers.iter().any(|it| it == controller),
        None => has == Some(false),
    };
    limits.into_iter().filter(|(_, controller, has)| lacks(controller, *has)).map(|(it, ..)| it).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn controllers_overrule_what_podman_says_on_cgroup_v2() {
        let (no, yes) = (Some(false), Some(true));
        let info = SystemInfo {
            cpu_cfs_quota: no,
            cpu_shares: no,
            memory_limit: yes,
            pids_limit: yes,
            ..Default::default()
        };
        let with =
            |names: &[&str]| missing(&info, Some(&names.iter().map(|it| it.to_string()).collect::<Vec<_>>()));
        assert!(with(&["cpuset", "cpu", "memory", "pids"]).is_empty());
        assert!(with(&["cpu"]) == [Limit::Memory, Limit::Processes]);
        assert!(missing(&info, None) == [Limit::Cpus, Limit::CpuShares]);
    }
}
