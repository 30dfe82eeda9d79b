//! The end of the main program's output, and of the runtime's log.

use std::path::Path;

use maud::{Markup, html};

use super::{EmptyReasons, without_control_codes};
use crate::results::lines::last_lines_of;
use crate::results::{STDERR_LOG, STDOUT_LOG};

const SHOWN: u64 = 128 << 10;
const OUTPUT_BYTES: u64 = 16 << 10;
const OUTPUT_LINES: usize = 12;

pub fn output(results: &Path) -> Markup {
    let latest = |name| {
        // A progress bar redraws its line, and only the last drawing shows.
        let shown = |line: String| {
            without_control_codes(line.trim_end_matches('\r').rsplit('\r').next().unwrap_or_default())
        };
        let mut lines: Vec<_> = last_lines_of(&results.join(name), OUTPUT_BYTES).map(shown).collect();
        lines.retain(|line| !line.trim().is_empty());
        lines.split_off(lines.len().saturating_sub(OUTPUT_LINES)).join("\n")
    };
    let (stdout, stderr) = (latest(STDOUT_LOG), latest(STDERR_LOG));
    html! {
        @if stdout.is_empty() { p.faint { "The main program has printed nothing on stdout." } } @else { pre { (stdout) } }
        @if !stderr.is_empty() { details #stderr { summary { "stderr" } pre { (stderr) } } }
    }
}

pub fn tail(file: Option<&Path>, lacking: EmptyReasons) -> Markup {
    let is_cut = file.and_then(|file| file.metadata().ok()).is_some_and(|file| file.len() > SHOWN);
    let lines = file.into_iter().flat_map(|file| last_lines_of(file, SHOWN)).skip(is_cut.into());
    let lines: Vec<_> = lines.map(|line| without_control_codes(&line)).collect();
    html! {
        @if !lines.is_empty() {
            details #runtime-log {
                summary { @if is_cut { "The last " (lines.len()) " lines of " } "runtime.log" }
                pre.scroll #runtime-lines { (lines.join("\n")) }
            }
        }
        @if lines.is_empty() || lacking == EmptyReasons::Flag { (lacking.say("The log has only warnings. The full log needs", &["-m", "-d"])) }
    }
}
