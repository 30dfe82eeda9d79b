//! The script that runs in the containers. `.ci/run` joins its parts in this order too.

pub const LAUNCH_SCRIPT: &str = concat!(
    include_str!("../../docker/launch/common.sh"),
    "readonly RCD_SUMS_PROGRAM='",
    include_str!("../../docker/launch/sums.py"),
    "'\n",
    include_str!("../../docker/launch/files.sh"),
    include_str!("../../docker/launch/worker.sh"),
    include_str!("../../docker/launch/frames.sh"),
    include_str!("../../docker/launch/links.sh"),
    include_str!("../../docker/launch/supply.sh"),
    include_str!("../../docker/launch/presence.sh"),
    include_str!("../../docker/launch/gather.sh"),
    include_str!("../../docker/launch/tasks.sh"),
    include_str!("../../docker/launch/progress.sh"),
    include_str!("../../docker/launch/visit.sh"),
    include_str!("../../docker/launch/master.sh"),
    include_str!("../../docker/launch/main.sh"),
);
