//! The exit codes that only the bash script of formats 1 and 2 uses.

/// Why a container failed, and whether its image is at fault.
pub fn explain_exit_code(code: i64) -> Option<(String, bool)> {
    let lacking = [
        "no sshd (OpenSSH's server)",
        "no ssh and ssh-keygen (OpenSSH's client)",
        "no NIO adaptor in /opt/COMPSs/Runtime/adaptors",
        "no Python on the run's PATH",
        "no bash of version 4.4 or later",
    ];
    let (words, is_image) = match code {
        65..=95 => {
            let named = lacking.into_iter().enumerate().filter(|(bit, _)| (code - 64) & 1 << bit != 0);
            return Some((
                format!("the image has {}", named.map(|it| it.1).collect::<Vec<_>>().join(", ")),
                true,
            ));
        }
        103 => ("the image has no sshd", true),
        104 => ("the image has no working ssh and ssh-keygen", true),
        105 => ("its sshd stopped", true),
        107 => ("it ran out of memory", false),
        108 => ("its end of the link to the master died", false),
        109 => ("the image has no tar, which a run with no registry needs", true),
        126 | 127 => ("the image has no bash that runs on this node", true),
        _ => return None,
    };
    Some((words.into(), is_image))
}
