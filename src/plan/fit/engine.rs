//! Fits a stack to what its one engine can do.

use crate::names::Platform;
use crate::plan::Notice;
use crate::plan::compose::{Resources, Stack};
use crate::plan::facts::{Facts, Limit};
use crate::text::any_of;

/// Podman's log driver. Like Docker's `local`, it keeps every line in a file that can be read again.
const OTHER_LOG_DRIVER: &str = "k8s-file";

pub fn choose_log_driver(stack: &mut Stack, facts: &Facts) {
    let has = |driver: &str| facts.log_drivers.iter().any(|it| it == driver);
    for logging in stack.both_mut().map(|service| &mut service.logging) {
        if !has(&logging.driver) && has(OTHER_LOG_DRIVER) {
            logging.driver = OTHER_LOG_DRIVER.into();
            logging.options.retain(|name, _| name == "max-size");
        }
    }
}

pub fn emulate(stack: &mut Stack, facts: &Facts, image: &[Platform]) -> Option<Notice> {
    let platform = facts.emulated(image)?;
    stack.both_mut().into_iter().for_each(|service| service.platform = platform.to_string());
    Some(Notice::Note(format!(
        "the image is for {platform} and the engine is {}, so it runs under emulation, which is slower",
        facts.nodes[0].platform
    )))
}

/// Removes the limits that the engine cannot enforce, since it would refuse a container that has them. Call this after
/// the XML files are rendered: they need the amounts, and the runtime keeps to those by itself.
pub fn drop_limits(stack: &mut Stack, missing: &[Limit]) -> Option<Notice> {
    let mut drop = |limit: &&Limit| {
        let take = |Resources { limits, reservations }: &mut Resources| match limit {
            Limit::Cpus => limits.cpus.take().is_some(),
            Limit::CpuShares => reservations.cpus.take().is_some(),
            Limit::Memory => limits.memory.take().or(reservations.memory.take()).is_some(),
            Limit::Processes => limits.pids.take().is_some(),
        };
        stack.both_mut().map(|service| take(&mut service.deploy.resources)).contains(&true)
    };
    let dropped = any_of(missing.iter().filter(&mut drop).map(|limit| limit.words()));
    (!dropped.is_empty()).then(|| {
        Notice::Note(format!(
            "this engine cannot limit {dropped}, so the containers have no such limit; `runcompss-docker doctor` says how to change that"
        ))
    })
}
