//! Lets a test shorten the timeouts of a minute that it would otherwise have to wait out: for an engine that is away,
//! for a worker that the runtime does not use, and for a worker that has stalled.

use std::time::Duration;

/// The value of `RUNCOMPSS_DOCKER_TEST_TIMEOUT`, in seconds. A release build ignores that variable.
pub fn test_timeout() -> Option<Duration> {
    let seconds = std::env::var("RUNCOMPSS_DOCKER_TEST_TIMEOUT").ok().filter(|_| cfg!(debug_assertions))?;
    seconds.parse().ok().map(Duration::from_secs)
}
