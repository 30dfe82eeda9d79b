//! Words for the ways in which a container fails.

use super::Problem;
use crate::cluster::{Member, State};
use crate::image::refusal;
use crate::plan::Record;

/// The exit codes of `docker/launch/common.sh`, and what else a code can tell.
pub fn of_exit_code(code: i64, record: &Record) -> Problem {
    let (words, hint) = match code {
        101 if record.sent.is_some() => {
            ("a mount hides the context directory", "mount it elsewhere in the override")
        }
        101 => {
            let words = format!("the image has no context directory {}", record.context);
            return Problem::new(words).with_hint(
                "give --c the path that the image was built from, or leave it out for an image of ours",
            );
        }
        102 => ("the image has no runcompss in /opt/COMPSs/Runtime/scripts/user", BASE),
        103 => ("the image has no sshd", BASE),
        104 => ("the image has no working ssh and ssh-keygen", BASE),
        105 => ("its sshd stopped", BASE),
        106 => ("the master never logged in to it", OVERLAY),
        107 => ("it ran out of memory", "raise --c-memory"),
        108 => ("its end of the link to the master died", DOCTOR),
        109 => ("the image has no tar, which a run with no registry needs", BASE),
        110 => (
            "it could not unpack the context",
            "make room on that node's disk, where each container holds its own copy; the image needs GNU tar",
        ),
        111 => (
            "the manager's copy of the context or of the packages is damaged",
            "run again, which makes a new one",
        ),
        126 | 127 => ("the image has no bash that runs on this node", BASE),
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

pub const BASE: &str = "build the image on compss/compss, or on a base with COMPSs, bash and OpenSSH";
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
