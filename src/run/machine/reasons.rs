//! Error messages and hints for the ways in which a container fails.

use super::Problem;
use crate::cluster::{Member, State, missing_bind};
use crate::image::{DEFAULT_BASE, refusal};
use crate::legacy;
use crate::plan::Record;
use crate::protocol::{Failure, MissingParts};

/// Explains a container's exit code.
pub fn of_exit_code(code: i64, record: &Record) -> Problem {
    if let Some((words, is_image)) = legacy::explain_exit_code(code).filter(|_| !record.has_agent()) {
        return Problem::new(words).with_hint(if is_image { base_hint() } else { DOCTOR.into() });
    }
    if let Some(failure) = u8::try_from(code).ok().and_then(Failure::of_code) {
        return of_failure(failure, record);
    }
    let (words, hint) = match code {
        126 | 127 => {
            return Problem::new("the image has no sh that runs on this node").with_hint(base_hint());
        }
        137 => (
            "it was killed (exit code 137), by hand or for lack of memory",
            "see the node's dockerd log and dmesg",
        ),
        143 => ("it was stopped", DOCTOR),
        0 => ("its link to the master closed", OVERLAY),
        _ => return Problem::new(format!("it exited with code {code}")).with_hint(DOCTOR),
    };
    Problem::new(words).with_hint(hint)
}

fn of_failure(failure: Failure, record: &Record) -> Problem {
    const NO_NIO: &str = "no NIO adaptor in /opt/COMPSs/Runtime/adaptors";
    const NO_PYTHON: &str = "no Python on the run's PATH";
    let (words, hint): (String, String) = match failure {
        Failure::Lacks(MissingParts { nio_adaptor: true, python }) => (
            format!(
                "the image has {NO_NIO}{}",
                if python { format!(", and {NO_PYTHON}") } else { "".into() }
            ),
            base_hint(),
        ),
        Failure::Lacks(_) => (
            format!("the image has {NO_PYTHON}"),
            format!("check any PATH that --env sets, and --python_interpreter. Or {}", base_hint()),
        ),
        Failure::NoContext if record.sent.is_some() => {
            ("a mount hides the context directory".into(), "mount it elsewhere in the override".into())
        }
        Failure::NoContext => (
            format!("the image has no context directory {}", record.context),
            "give --c the path that the image was built from, or omit --c if compss_docker_gen_image built it".into(),
        ),
        Failure::NoRuncompss => {
            ("the image has no runcompss in /opt/COMPSs/Runtime/scripts/user".into(), base_hint())
        }
        Failure::NoBash => ("the image has no bash".into(), base_hint()),
        Failure::NoMaster => ("it could not connect to the master".into(), OVERLAY.into()),
        Failure::CannotUnpack => (
            "it could not unpack the context".into(),
            "make room on that node's disk, where each container holds its own copy".into(),
        ),
        Failure::CacheFull => (
            "its node's disk has no room for the data, the packages and the context".into(),
            "make room there; `runcompss-docker prune` empties the caches of earlier runs on every node"
                .into(),
        ),
        Failure::Damaged => (
            "the cluster's copy of the context, the data or what was installed is damaged".into(),
            "run again, which makes a new one".into(),
        ),
        Failure::NoAgent => (
            "it could not unpack the agent".into(),
            "the image needs gzip and coreutils, and that node's disk needs room".into(),
        ),
        Failure::CannotStart => (
            "its agent could not start".into(),
            "that node's disk may be full; `docker logs` there says more".into(),
        ),
    };
    Problem::new(words).with_hint(hint)
}

pub fn base_hint() -> String {
    format!(
        "build the image with --image-base={DEFAULT_BASE}, or on another base with COMPSs, bash and coreutils. From \
         COMPSs 4.0 on, take one whose name ends in -hpc, such as compss/pycompss-hpc"
    )
}

pub const DOCTOR: &str = "`runcompss-docker doctor --i=IMAGE` tests each node";
pub const OVERLAY: &str = "the nodes must reach each other on 4789/udp and 7946/tcp+udp, with the right MTU";

/// A hint, if a container's error text says that its node cannot execute the image's programs.
pub fn emulation_hint(words: &str) -> Option<&'static str> {
    words.to_lowercase().contains("exec format error").then_some(
        "the image is for another processor, and the engine has no emulator for it. Turn one on (Rosetta in Docker \
         Desktop, or the package qemu-user-static), or use a base for this processor: COMPSs has arm64 from 3.2",
    )
}

/// Why a container is no longer part of the run. `None` if it is running or may still start.
pub fn of_state(state: &State, record: &Record) -> Option<Problem> {
    let (words, hint) = match state {
        State::Pending(_) | State::Unplaceable(_) | State::Running => return None,
        State::Leaving(why) => ((*why).to_owned(), "see `docker node ls`"),
        State::NodeDown => ("its node is down".to_owned(), "see `docker node ls`"),
        State::Removed => ("it was removed".to_owned(), "somebody removed a part of the run by hand"),
        State::Ended { code: Some(code), .. } => return Some(of_exit_code(*code, record)),
        State::Ended { error, .. } if refusal::is_failed_pull(error) => {
            return Some(failed_pull(error, record));
        }
        State::Ended { error, .. } if let Some(missing) = missing_bind(error) => {
            return Some(Problem::new(missing.message).with_hint(missing.hint));
        }
        State::Ended { error, .. } if error.contains("Pool overlaps") => (
            "its node has another network in the run's subnet".to_owned(),
            "a run that has just ended may still hold it, so try again; or name another subnet in an override",
        ),
        State::Ended { error, .. } => (error.clone(), emulation_hint(error).unwrap_or(DOCTOR)),
    };
    Some(Problem::new(words).with_hint(hint))
}

fn failed_pull(error: &str, record: &Record) -> Problem {
    let image = record.image.parse().ok();
    let unknown_cause = || {
        let login = image.as_ref().map(refusal::login_hint).unwrap_or_default();
        format!("the node must reach and trust the registry; its dockerd log says more. If {login}")
    };
    let message = format!("its node cannot pull {}", record.image);
    if error.contains("No such image") {
        return Problem::new(message).with_hint(unknown_cause());
    }
    let hint = match error.contains("no space left") {
        true => "make room on that node's disk".to_owned(),
        false => image.as_ref().and_then(|image| refusal::hint(error, image)).unwrap_or_else(unknown_cause),
    };
    Problem::new(format!("{message} ({error})")).with_hint(hint)
}

/// "worker2 on n3".
pub fn who(member: &Member) -> String {
    member.node.as_ref().map_or(member.name.clone(), |node| format!("{} on {node}", member.name))
}

/// The error for a member that failed, if it has.
pub fn failure(member: &Member, doing: &str, record: &Record) -> Option<Problem> {
    of_state(&member.state, record)?;
    // A worker's last attempt may have failed from the race in `is_secret_mount_race`. That must not hide why the
    // earlier attempts failed.
    let has_own_fault =
        |it: &&Member| matches!(it.state, State::Ended { .. }) && !it.state.is_secret_mount_race();
    let member = member
        .earlier
        .iter()
        .rfind(has_own_fault)
        .filter(|_| member.state.is_secret_mount_race())
        .unwrap_or(member);
    let reason = of_state(&member.state, record)?;
    Some(Problem { message: format!("{} {doing}: {}", who(member), reason.message), ..reason })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reason_for(error: &str) -> String {
        let record = r#"{"format": 1, "run": "0123456789ab", "image": "hub.example/john/app", "context": "/app",
            "workers": 1, "arguments": [], "started": "", "start_timeout": 1, "delivery": "log"}"#;
        let state = State::Ended { code: None, error: error.into() };
        let Problem { message, hint, .. } = of_state(&state, &Record::parse(record).unwrap()).unwrap();
        format!("{message}: {}", hint.unwrap())
    }

    #[test]
    fn dockers_race_on_the_last_attempt_does_not_hide_why_a_worker_failed() {
        let attempt = |code, error: &str| {
            Member::new(
                "worker1".into(),
                None,
                State::Ended { code, error: error.into() },
                crate::cluster::Handle::NotCreated,
            )
        };
        let raced = attempt(None, "unable to remount dir as readonly");
        let record = Record::example();
        let message =
            |earlier| failure(&Member { earlier, ..raced.clone() }, "failed", &record).unwrap().message;
        let unpacking = attempt(Some(Failure::CannotUnpack.code().into()), "");
        assert!(message(vec![unpacking, raced.clone()]).contains("could not unpack"));
        assert!(message(vec![raced.clone()]).contains("unable to remount"));
    }

    #[test]
    fn a_failed_pull_has_its_cause_and_cure_in_the_words_of_any_docker() {
        for (error, cure) in [
            ("No such image: hub.example/john/app", "must reach and trust"),
            ("unauthorized: authentication required", "docker login hub.example"),
            ("pull access denied for john/app, repository does not exist", "docker login hub.example"),
            ("toomanyrequests: You have reached your pull rate limit.", "pull quota"),
            (r#"Get "https://hub.example/v2/": tls: failed to verify certificate"#, "must reach and trust"),
            (r#"failed to resolve reference "hub.example/john/app": not found"#, "must reach and trust"),
            ("failed to register layer: write /a: no space left on device", "make room"),
        ] {
            let reason = reason_for(error);
            assert!(
                reason.starts_with("its node cannot pull hub.example") && reason.contains(cure),
                "{reason}"
            );
        }
    }

    #[test]
    fn a_missing_bind_is_named_whatever_its_path() {
        let reason =
            reason_for(r#"invalid mount config for type "bind": bind source path does not exist: /srv/v2/x"#);
        assert!(reason.starts_with("its node has no /srv/v2/x,") && !reason.contains("doctor"), "{reason}");
    }
}
