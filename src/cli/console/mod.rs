//! The client's own messages on stderr: a live display on a terminal, and plain lines anywhere else.

mod progress;

use std::io::{IsTerminal, Write, stderr, stdout};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use console::{Style, Term, truncate_str};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use crate::error::{Mistakes, hint_of};
use crate::report::Reporter;
use progress::ProgressLine;

/// Without a live display, a status is printed after `SLOW` with no other message. An unchanged status is repeated only
/// after `REPEAT`.
const SLOW: Duration = Duration::from_secs(3);
const REPEAT: Duration = Duration::from_secs(30);

pub struct Console {
    is_live: bool,
    state: Mutex<State>,
}

struct State {
    quiet: bool,
    bar: Option<ProgressBar>,
    /// `status` is printed if a wait drags on and there is no live display. `told` is the last such line printed.
    status: Option<String>,
    told: String,
    bytes: Option<(String, u64, u64)>,
    last_line: Instant,
    /// Whether the application left the cursor in the middle of a line.
    mid_line: bool,
    /// Like `mid_line`, for a stdout that is not the terminal but may still be merged with stderr, as by `2>&1`.
    stdout_mid_line: bool,
    /// Whether a write of the application's output is in progress.
    is_writing: bool,
    progress: ProgressLine,
    unfinished: Option<String>,
}

impl Console {
    pub fn new() -> Self {
        let is_live = stderr().is_terminal()
            && std::env::var("TERM").is_ok_and(|term| term != "dumb")
            && std::env::var_os("RUST_LOG").is_none();
        let state = State {
            quiet: false,
            bar: None,
            status: None,
            told: String::new(),
            bytes: None,
            last_line: Instant::now(),
            mid_line: false,
            stdout_mid_line: false,
            is_writing: false,
            progress: ProgressLine::new(is_live),
            unfinished: None,
        };
        Self { is_live, state: Mutex::new(state) }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    pub fn set_quiet(&self, quiet: bool) {
        self.state().quiet = quiet;
    }

    pub fn unfinished(&self) -> Option<String> {
        self.state().unfinished.clone()
    }

    /// Prints even with `--quiet`.
    pub fn line(&self, text: &str) {
        self.state().line(text);
    }

    pub fn labelled(&self, label: &str, style: Style, text: &str) {
        self.line(&format!("{} {text}", style.for_stderr().bold().apply_to(format!("{label}:"))));
    }

    pub fn error(&self, error: &anyhow::Error) {
        if let Some(Mistakes(several)) = error.downcast_ref() {
            return several.iter().for_each(|mistake| self.error(mistake));
        }
        self.labelled("error", Style::new().red(), &error.to_string());
        error
            .chain()
            .skip(1)
            .for_each(|cause| self.labelled("  Caused by", Style::new().red(), &cause.to_string()));
        hint_of(error).inspect(|hint| self.hint(hint));
    }

    pub fn hint(&self, text: &str) {
        self.labelled("hint", Style::new().cyan(), text);
    }

    /// Called every second. Without a live display, prints the tasks' progress and the status of a long wait.
    pub fn tick(&self) {
        let mut state = self.state();
        if !(state.mid_line || state.stdout_mid_line || state.is_writing)
            && let Some(text) = state.progress.take_due()
        {
            state.line(&text);
        }
        let text = match &state.bytes {
            Some((label, done, total)) => format!("{label}: {}%", done.min(total) * 100 / total.max(&1)),
            None => state
                .status
                .as_ref()
                .map(|status| format!("Still {}", status.replace('\n', "; ")))
                .unwrap_or_default(),
        };
        let quiet_for = state.last_line.elapsed();
        if !self.is_live
            && !state.quiet
            && !text.is_empty()
            && quiet_for >= if text == state.told { REPEAT } else { SLOW }
        {
            state.line(&text);
            state.told = text;
        }
    }

    fn show(&self, state: &mut State, template: &str, total: Option<u64>) {
        state.clear();
        if self.is_live && !state.quiet {
            state.progress.erase();
            state.end_line();
            let style = ProgressStyle::with_template(template)
                .expect("the templates are valid")
                .progress_chars("=> ");
            let bar = ProgressBar::with_draw_target(total, ProgressDrawTarget::stderr()).with_style(style);
            bar.enable_steady_tick(Duration::from_millis(100));
            state.bar = Some(bar);
        }
    }
}

impl State {
    fn end_line(&mut self) {
        if std::mem::take(&mut self.mid_line) {
            _ = writeln!(stderr());
        }
    }

    fn draw_progress(&mut self) {
        if !self.mid_line && !self.is_writing && self.bar.is_none() {
            self.progress.draw();
        }
    }

    fn line(&mut self, text: &str) {
        self.progress.erase();
        self.end_line();
        self.last_line = Instant::now();
        // A closed stderr must not end the run.
        let print = || _ = writeln!(stderr(), "{text}");
        self.bar.as_ref().map_or_else(print, |bar| bar.suspend(print));
        self.draw_progress();
    }

    fn clear(&mut self) {
        self.bar.take().inspect(|bar| bar.finish_and_clear());
        (self.status, self.bytes) = (None, None);
    }
}

impl Reporter for Console {
    fn step(&self, text: &str) {
        if !self.state().quiet {
            self.line(text);
        }
    }

    fn status(&self, text: &str) {
        let mut state = self.state();
        if state.status.is_none() {
            self.show(&mut state, "{spinner:.cyan} {msg}", None);
            state.last_line = Instant::now();
        }
        if let Some(bar) = &state.bar {
            let width = usize::from(Term::stderr().size().1).saturating_sub(3);
            bar.set_message(
                text.lines().map(|line| truncate_str(line, width, "...")).collect::<Vec<_>>().join("\n  "),
            );
        }
        state.status = Some(text.to_owned());
    }

    fn note(&self, text: &str) {
        if !self.state().quiet {
            self.labelled("note", Style::new(), text);
        }
    }

    fn warn(&self, text: &str) {
        self.labelled("warning", Style::new().yellow(), text);
    }

    fn begin_bytes(&self, label: &str, total: u64) {
        let mut state = self.state();
        self.show(&mut state, "{msg} [{wide_bar:.cyan}] {percent:>3}% {elapsed}", Some(total));
        state.bar.iter().for_each(|bar| bar.set_message(label.to_owned()));
        state.bytes = Some((label.to_owned(), 0, total));
    }

    fn advance(&self, bytes: u64) {
        let mut state = self.state();
        state.bytes.iter_mut().for_each(|(_, done, _)| *done += bytes);
        state.bar.iter().for_each(|bar| bar.inc(bytes));
    }

    fn clear(&self) {
        self.state().clear();
    }

    fn saw_output(&self, is_stderr: bool, bytes: &[u8]) {
        let mut state = self.state();
        state.clear();
        state.progress.erase();
        state.is_writing = true;
        if is_stderr || (self.is_live && stdout().is_terminal()) {
            state.mid_line = !bytes.ends_with(b"\n");
        } else {
            state.stdout_mid_line = !bytes.ends_with(b"\n");
        }
    }

    fn wrote_output(&self) {
        let mut state = self.state();
        state.is_writing = false;
        state.draw_progress();
    }

    fn progress(&self, text: Option<String>) {
        let mut state = self.state();
        if !state.quiet && text != state.progress.text {
            state.progress.text = text;
            state.progress.erase();
            state.draw_progress();
        }
    }

    fn set_unfinished(&self, command: Option<String>) {
        self.state().unfinished = command;
    }
}
