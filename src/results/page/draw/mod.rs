//! The parts of the page.

mod chart;
pub mod graphs;
pub mod jobs;
mod layout;
pub mod load;
pub mod log;
pub mod overview;
pub mod tables;
pub mod usage;

use maud::{Markup, html};

use super::Run;

/// Why a part has nothing to show.
#[derive(Clone, Copy, PartialEq)]
pub enum EmptyReasons {
    Flag,
    /// The run has `-m`, but the runtime has written no data.
    Data,
}

impl EmptyReasons {
    pub fn new(run: &Run) -> Self {
        if run.record.is_monitored() { Self::Data } else { Self::Flag }
    }

    /// `subject` ends in a verb, as in "The times need".
    fn say(self, subject: &str, flags: &[&str]) -> Markup {
        html! {
            p.faint {
                @if self == Self::Data { "The runtime has written nothing for this part." } @else {
                    (subject) " a run with "
                    @for (index, flag) in flags.iter().enumerate() { @if index > 0 { " or " } code { (flag) } } "."
                }
            }
        }
    }
}

/// "250 ms", "4.2 s", "3 min 20 s", "2 h 5 min".
fn time(seconds: f64) -> String {
    let whole = seconds.round() as u64;
    match seconds {
        0.0 => "0".into(),
        ..0.9995 => format!("{:.0} ms", seconds * 1000.0),
        ..59.95 => format!("{seconds:.1} s"),
        ..3599.5 => format!("{} min {} s", whole / 60, whole % 60),
        _ => format!("{} h {} min", whole / 3600, whole % 3600 / 60),
    }
}

fn hex(colour: u32) -> String {
    format!("#{colour:06x}")
}

/// Black or white, whichever reads better on that colour.
fn contrasting_text_colour(colour: u32) -> &'static str {
    let [_, red, green, blue] = colour.to_be_bytes().map(u32::from);
    if 299 * red + 587 * green + 114 * blue > 140_000 { "#000" } else { "#fff" }
}

fn key(colour: u32) -> Markup {
    html! { span.key style={ "background:" (hex(colour)) } {} }
}

/// A terminal's escapes and other control characters mean nothing on a page.
fn without_control_codes(text: &str) -> String {
    let one_line = text.trim_end_matches('\r').replace('\r', " ");
    console::strip_ansi_codes(&one_line).replace(|c: char| c.is_control() && c != '\t', "")
}
