//! An exception as a log shows it, in either language, reduced to the user's part.

use std::path::{Path, PathBuf};

use crate::results::lines::pattern;

/// How many of the user's frames are shown for an exception.
pub const FRAMES: usize = 3;
/// How many lines of an exception's message are shown.
pub const MESSAGE_LINES: usize = 4;

#[derive(Debug, Clone, Default)]
pub struct ExceptionInfo {
    /// The type and the message, which may go on for some lines.
    pub message: Vec<String>,
    /// The innermost frames in the user's code, the innermost first, each with the lines that show it.
    pub frames: Vec<Vec<String>>,
}

impl ExceptionInfo {
    pub fn headline(&self) -> &str {
        self.message.first().map_or("", String::as_str)
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Language {
    Python,
    Java,
}

#[derive(Debug, Clone)]
pub struct Trace {
    pub language: Language,
    pub error: ExceptionInfo,
    /// The first exception in the chain that led to it, if that is another one.
    pub root: Option<ExceptionInfo>,
}

/// A line of the user's code.
#[derive(Debug, Clone)]
pub struct Place {
    pub source: Source,
    pub line: u32,
}

#[derive(Debug, Clone)]
pub enum Source {
    /// A file's path in the containers, and also relative to the context if it is in there.
    File { path: PathBuf, in_context: Option<PathBuf> },
    /// Java knows only the end of a source file's path: its package and its name.
    Ending(PathBuf),
}

impl Trace {
    /// The innermost frame in the user's code.
    pub fn place(&self, context: &Path) -> Option<Place> {
        let frame =
            self.root.iter().chain([&self.error]).find_map(|thrown| thrown.frames.first()?.first())?;
        let (source, line) = match self.language {
            Language::Python => {
                let found = pattern!(r#"^File "(.*)", line (\d+)"#).captures(frame)?;
                let path = context.join(&found[1]);
                let in_context = path.strip_prefix(context).ok().map(Path::to_owned);
                (Source::File { path, in_context }, found[2].parse().ok()?)
            }
            Language::Java => {
                let found = pattern!(r"at ((?:[^.(]+\.)*)[^.(]+\.[^.(]+\(([^:]+):(\d+)\)").captures(frame)?;
                (Source::Ending((found[1].replace('.', "/") + &found[2]).into()), found[3].parse().ok()?)
            }
        };
        Some(Place { source, line })
    }

    /// The first line of each exception's message. The root cause comes first, since it is the most informative.
    pub fn headlines(&self) -> impl Iterator<Item = &str> {
        self.root.iter().chain([&self.error]).map(ExceptionInfo::headline)
    }

    /// A key for grouping failures: the exception's type and place, without its message.
    pub fn signature(&self) -> String {
        let thrown = self.root.as_ref().unwrap_or(&self.error);
        let place = thrown.frames.first().or(self.error.frames.first()).and_then(|frame| frame.first());
        format!("{} {}", thrown.headline().split(':').next().unwrap_or_default(), place.map_or("", |it| it))
    }

    /// The trace's lines, in the order in which the language itself prints them.
    pub fn lines(&self) -> Vec<String> {
        let show = |thrown: &ExceptionInfo, frames: usize| {
            let frames = thrown.frames.iter().take(frames);
            match self.language {
                Language::Python => frames.rev().flatten().chain(&thrown.message).cloned().collect(),
                Language::Java => thrown.message.iter().chain(frames.flatten()).cloned().collect::<Vec<_>>(),
            }
        };
        let mut lines = show(&self.error, FRAMES);
        if let Some(root) = &self.root {
            let shown = show(root, 1);
            match self.language {
                Language::Python => lines = [shown, vec!["which caused:".into()], lines].concat(),
                Language::Java => {
                    lines.push(format!("Caused by: {}", shown[0]));
                    lines.extend_from_slice(&shown[1..]);
                }
            }
        }
        lines
    }
}
