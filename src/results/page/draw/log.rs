//! The end of the runtime's log.

use std::path::Path;

use maud::{Markup, html};

use super::{Lacking, printable};
use crate::results::lines::last_lines_of;

const SHOWN: u64 = 128 << 10;

pub fn tail(file: Option<&Path>, lacking: Lacking) -> Markup {
    let is_cut = file.and_then(|file| file.metadata().ok()).is_some_and(|file| file.len() > SHOWN);
    let lines = file.into_iter().flat_map(|file| last_lines_of(file, SHOWN)).skip(is_cut.into());
    let lines: Vec<_> = lines.map(|line| printable(&line)).collect();
    html! {
        @if !lines.is_empty() {
            details #runtime-log {
                summary { @if is_cut { "The last " (lines.len()) " lines of " } "runtime.log" }
                pre.scroll #runtime-lines { (lines.join("\n")) }
            }
        }
        @if lines.is_empty() || lacking == Lacking::Flag { (lacking.say("More than its warnings needs", &["-m", "-d"])) }
    }
}
