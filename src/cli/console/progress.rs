//! The line that says how far the tasks are. It shares the screen with the application's output.

use std::io::{IsTerminal, Write, stderr, stdout};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use console::{Term, truncate_str};
use nix::sys::stat::{SFlag, fstat};

/// Without a live display, progress is printed `FIRST` after it is first known, and then at most once per `REPEAT`.
const FIRST: Duration = Duration::from_secs(5);
const REPEAT: Duration = Duration::from_secs(30);

enum Style {
    /// Kept on the terminal's last line, and erased before anything else is written there.
    Live {
        is_drawn: bool,
    },
    Plain {
        told: String,
        due: Option<Instant>,
    },
}

pub struct ProgressLine {
    pub text: Option<String>,
    style: Style,
}

impl ProgressLine {
    /// A program that reads our stdout, such as `tee`, may write to the terminal at any time. So the line is not live
    /// if stdout is a pipe or a socket.
    pub fn new(is_live: bool) -> Self {
        let kind =
            fstat(stdout().as_fd()).map(|stat| SFlag::from_bits_truncate(stat.st_mode) & SFlag::S_IFMT);
        let has_reader = !stdout().is_terminal()
            && kind.is_ok_and(|kind| kind == SFlag::S_IFIFO || kind == SFlag::S_IFSOCK);
        let style = match is_live && !has_reader {
            true => Style::Live { is_drawn: false },
            false => Style::Plain { told: String::new(), due: None },
        };
        Self { text: None, style }
    }

    pub fn erase(&mut self) {
        if let Style::Live { is_drawn } = &mut self.style
            && std::mem::take(is_drawn)
        {
            _ = stderr().write_all(b"\r\x1b[K");
        }
    }

    /// The cursor must be at the start of an empty line, or on the progress line itself.
    pub fn draw(&mut self) {
        if let (Style::Live { is_drawn }, Some(text)) = (&mut self.style, &self.text) {
            let width = usize::from(Term::stderr().size().1).saturating_sub(1);
            _ = stderr().write_all(format!("\r{}\x1b[K", truncate_str(text, width, "")).as_bytes());
            *is_drawn = true;
        }
    }

    /// The progress text to print as a plain line, if it has changed and is due. Always `None` for a live line.
    pub fn take_due(&mut self) -> Option<String> {
        let (Style::Plain { told, due }, Some(text)) = (&mut self.style, &self.text) else { return None };
        if Instant::now() < *due.get_or_insert(Instant::now() + FIRST) || text == told {
            return None;
        }
        (*told, *due) = (text.clone(), Some(Instant::now() + REPEAT));
        Some(text.clone())
    }
}
