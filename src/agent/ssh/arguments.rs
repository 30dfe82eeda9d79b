//! OpenSSH's command line, as far as the agent must understand it.

use std::ffi::OsString;

const TAKE_A_VALUE: &str = "BDEFIJLOPQRSWbceilmopw";
/// The options that only OpenSSH can serve: forwarding, jump hosts, subsystems, going to the background, and queries
/// about ssh itself.
const NEED_OPENSSH: &str = "DGJLNOQRVWfsw";

#[derive(Debug, Default, PartialEq)]
pub struct Call {
    pub host: String,
    pub command: Option<OsString>,
    pub needs_openssh: bool,
    pub reads_stdin: bool,
    pub is_quiet: bool,
    /// The number of `-t`s, or -1 for `-T`.
    terminals: i32,
}

impl Call {
    /// `None` if no host is named. Options may also follow the host, up to the command's first word.
    pub fn parse(words: &[OsString]) -> Option<Self> {
        let mut call = Self { reads_stdin: true, ..Self::default() };
        let (mut words, mut takes_options) = (words.iter().peekable(), true);
        while let Some(word) = words.next_if(|word| {
            call.host.is_empty() || takes_options && word.as_encoded_bytes().starts_with(b"-")
        }) {
            let word = word.to_str()?;
            match word.strip_prefix('-').filter(|_| takes_options) {
                Some("-") => takes_options = false,
                Some(letters) => {
                    let (switches, rest) = letters
                        .split_at(letters.find(|it| TAKE_A_VALUE.contains(it)).unwrap_or(letters.len()));
                    switches.chars().for_each(|letter| call.set(letter, ""));
                    if let Some(letter) = rest.chars().next() {
                        call.set(letter, if rest.len() > 1 { &rest[1..] } else { words.next()?.to_str()? });
                    }
                }
                None => {
                    let (user, host) = word.rsplit_once('@').unwrap_or(("root", word));
                    call.set('l', user);
                    call.host = Some(host).filter(|host| !host.is_empty())?.to_lowercase();
                }
            }
        }
        call.command = words.cloned().reduce(|line, word| OsString::from_iter([line, " ".into(), word]));
        (!call.host.is_empty()).then_some(call)
    }

    /// Applies one option. Values are trimmed because the runtime passes `-p 22` as a single argument.
    fn set(&mut self, letter: char, value: &str) {
        match letter {
            'n' => self.reads_stdin = false,
            'q' => self.is_quiet = true,
            't' => self.terminals = self.terminals.max(0) + 1,
            'T' => self.terminals = -1,
            'l' => self.needs_openssh |= value.trim() != "root",
            'p' => self.needs_openssh |= value.trim() != "22",
            _ => self.needs_openssh |= NEED_OPENSSH.contains(letter),
        }
    }

    pub fn wants_terminal(&self, has_one: bool) -> bool {
        match self.terminals {
            ..0 => false,
            0 => has_one && self.reads_stdin && self.command.is_none(),
            1 => has_one && self.reads_stdin,
            2.. => true,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The words are separated by `|`.
    fn read(line: &str) -> String {
        let Some(call) = Call::parse(&line.split('|').map(OsString::from).collect::<Vec<_>>()) else {
            return "no host".into();
        };
        let notes = [
            (call.needs_openssh, " openssh"),
            (call.wants_terminal(false), " tty"),
            (!call.reads_stdin, " -n"),
        ];
        let notes: String = notes.into_iter().filter(|(holds, _)| *holds).map(|(_, note)| note).collect();
        format!("{}{notes}: {}", call.host, call.command.unwrap_or_default().display())
    }

    #[test]
    fn the_lines_of_the_runtime_open_mpi_and_rsync_are_ours_and_forwarding_is_not() {
        for (line, expected) in [
            (
                "-o StrictHostKeyChecking=no|-o BatchMode=yes|-p 22|worker1|start.sh|-d",
                "worker1: start.sh -d",
            ),
            ("-x|worker2| PATH=/a:$PATH ; orted|-mca|ess", "worker2:  PATH=/a:$PATH ; orted -mca ess"),
            ("-l|root|worker1|rsync|--server|.", "worker1: rsync --server ."),
            ("-nqtti|key|root@Worker1|-p22|--|-odd", "worker1 tty -n: -odd"),
            ("--|worker1|-x", "worker1: -x"),
            ("-fNL|80:a:80|worker1", "worker1 openssh: "),
            ("john@worker1|id", "worker1 openssh: id"),
            ("worker1|-p|2222|id", "worker1 openssh: id"),
            ("-V", "no host"),
            ("worker1|-p", "no host"),
        ] {
            assert_eq!(read(line), expected, "{line}");
        }
    }
}
