//! Words for the ways in which a container fails.

use super::Problem;
use crate::cluster::{Member, State};
use crate::image::{DEFAULT_BASE, refusal};
use crate::plan::Record;

/// The exit codes of `docker/launch/common.sh`, and what else a code can tell.
pub fn of_exit_code(code: i64, record: &Record) -> Problem {
    let unfit = |words: &str| Problem::new(words).with_hint(base_hint());
    let (words, hint) = match code {
        65..=95 => return unfit(&missing_parts(code - 64)),
        101 if record.sent.is_some() => {
            ("a mount hides the context directory", "mount it elsewhere in the override")
        }
        101 => {
            let words = format!("the image has no context directory {}", record.context);
            return Problem::new(words).with_hint(
                "give --c the path that the image was built from, or leave it out for an image of ours",
            );
        }
        102 => return unfit("the image has no runcompss in /opt/COMPSs/Runtime/scripts/user"),
        // Only the script of earlier releases exits with this one.
        103 => return unfit("the image has no sshd"),
        104 => return unfit("the image has no working ssh and ssh-keygen"),
        105 => return unfit("its sshd stopped"),
        106 => ("the master never logged in to it", OVERLAY),
        107 => ("it ran out of memory", "raise --c-memory"),
        108 => ("its end of the link to the master died", DOCTOR),
        109 => return unfit("the image has no tar, which a run with no registry needs"),
        110 => (
            "it could not unpack the context",
            "make room on that node's disk, where each container holds its own copy; the image needs GNU tar",
        ),
        111 => (
            "the manager's copy of the context or of the packages is damaged",
            "run again, which makes a new one",
        ),
        126 | 127 => return unfit("the image has no bash that runs on this node"),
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

/// `bits` has one bit for each part that `check_image` in `docker/launch/common.sh` did not find.
fn missing_parts(bits: i64) -> String {
    let parts = [
        "no sshd (OpenSSH's server)",
        "no ssh and ssh-keygen (OpenSSH's client)",
        "no NIO adaptor in /opt/COMPSs/Runtime/adaptors",
        "no Python of the name that runcompss will start",
        "no bash of version 4.4 or later",
    ];
    let missing = parts.into_iter().enumerate().filter(|(bit, _)| bits & 1 << bit != 0);
    format!("the image has {}", missing.map(|(_, part)| part).collect::<Vec<_>>().join(", "))
}

pub fn base_hint() -> String {
    format!(
        "build the image with --image-base={DEFAULT_BASE}, or on another base with COMPSs, bash and OpenSSH. From \
         COMPSs 4.0 on, compss/compss:latest is not such a base"
    )
}

pub const DOCTOR: &str = "`runcompss-docker doctor --i=IMAGE` tests each node";
pub const OVERLAY: &str = "the nodes must reach each other on 4789/udp and 7946/tcp+udp, with the right MTU";

/// The cure, if a container's words say that its node cannot run the image's programs.
pub fn emulation_hint(words: &str) -> Option<&'static str> {
    words.to_lowercase().contains("exec format error").then_some(
        "the image is for another processor, and the engine has no emulator for it. Turn one on (Rosetta in Docker \
         Desktop, or the package qemu-user-static), or use a base for this processor: COMPSs has arm64 from 3.2",
    )
}

/// Why a member takes no part any more, or `None` if it does or still may.
pub fn of_state(state: &State, record: &Record) -> Option<Problem> {
    let (words, hint) = match state {
        State::Pending(_) | State::Unplaceable(_) | State::Running => return None,
        State::Leaving(why) => ((*why).to_owned(), "see `docker node ls`"),
        State::NodeDown => ("its node is down".to_owned(), "see `docker node ls`"),
        State::Removed => ("it was removed".to_owned(), "somebody removed a part of the run by hand"),
        State::Ended { code: Some(code), .. } => return Some(of_exit_code(*code, record)),
        State::Ended { error, .. } if error.contains("No such image") => {
            let image = record.image.parse().ok();
            let login = image.map(|image| refusal::login_hint(&image)).unwrap_or_default();
            let hint =
                format!("the node must reach and trust the registry; its dockerd log says more. If {login}");
            return Some(Problem::new(format!("its node cannot pull {}", record.image)).with_hint(hint));
        }
        State::Ended { error, .. } if error.contains("Pool overlaps") => (
            "its node has another network in the run's subnet".to_owned(),
            "a run that has just ended may still hold it, so try again; or name another subnet in an override",
        ),
        State::Ended { error, .. } => (error.clone(), emulation_hint(error).unwrap_or(DOCTOR)),
    };
    Some(Problem::new(words).with_hint(hint))
}

/// "worker2 on n3".
pub fn who(member: &Member) -> String {
    member.node.as_ref().map_or(member.name.clone(), |node| format!("{} on {node}", member.name))
}

/// The error for a member that failed, if it has.
pub fn failure(member: &Member, doing: &str, record: &Record) -> Option<Problem> {
    let reason = of_state(&member.state, record)?;
    Some(Problem { message: format!("{} {doing}: {}", who(member), reason.message), ..reason })
}
