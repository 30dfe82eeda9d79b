//! Java's stack traces in a log.

use regex::Regex;

use super::trace::{ExceptionInfo, FRAMES, Language, MESSAGE_LINES, Trace};
use crate::results::lines::pattern;

/// An exception and its causes, the outermost first.
#[derive(Default)]
pub struct Chain(Vec<ExceptionInfo>);

/// Whether this is an exception that the runtime or reflection wraps around the one that matters.
fn is_wrapper(thrown: &ExceptionInfo) -> bool {
    pattern!(r"^(es\.bsc\.compss\.|java\.lang\.reflect\.InvocationTargetException)")
        .is_match(thrown.headline())
        && thrown.frames.is_empty()
}

impl Chain {
    /// `None` if there is nothing but wrappers.
    pub fn trace(&self) -> Option<Trace> {
        let mut own = self.0.iter().filter(|thrown| !is_wrapper(thrown)).cloned();
        Some(Trace { language: Language::Java, error: own.next()?, root: own.next_back() })
    }

    pub fn mentions(&self, text: &Regex) -> bool {
        self.0.iter().any(|thrown| is_wrapper(thrown) && text.is_match(thrown.headline()))
    }

    /// The runtime's own message, from the innermost wrapper that has one.
    pub fn reason(&self) -> Option<&str> {
        self.0.iter().rev().find_map(|thrown| Some(thrown.headline().split_once(": ")?.1))
    }
}

/// The first stack trace that the runtime or the JVM reports as the end of a task or of the main program. A trace that
/// the application printed itself is skipped.
pub fn find(lines: impl Iterator<Item = String>) -> Option<Chain> {
    let start = pattern!(
        r#"error when loading or executing your application\.$|^Exception in thread "main" (.*)|^(es\.bsc\.compss\.[\w.]*ExecutionException\b.*)"#
    );
    let mut lines = lines.skip_while(|line| !start.is_match(line));
    let first = lines.next()?;
    let headline = start.captures(&first)?.iter().skip(1).flatten().next().map(|it| it.as_str().to_owned());
    let mut chain =
        vec![ExceptionInfo { message: vec![headline.or_else(|| lines.next())?], frames: Vec::new() }];
    let (mut has_frames, mut is_suppressed) = (false, false);
    for line in lines {
        let thrown = chain.last_mut()?;
        if let Some(cause) = line.strip_prefix("Caused by: ") {
            chain.push(ExceptionInfo { message: vec![cause.to_owned()], frames: Vec::new() });
            (has_frames, is_suppressed) = (false, false);
        } else if let Some(frame) = pattern!(r"^\tat (?:\S*/)?([^\s(]+\([^)]*\))").captures(&line) {
            has_frames = true;
            let is_theirs =
                pattern!(r"^(es\.bsc\.(compss|comm)|javax?|jdk|(com\.)?sun|javassist)\.").is_match(&frame[1]);
            if !is_theirs && !is_suppressed && thrown.frames.len() < FRAMES {
                thrown.frames.push(vec![format!("  at {}", &frame[1])]);
            }
        } else if line.starts_with('\t') {
            is_suppressed |= line.starts_with("\tSuppressed: ");
        } else if has_frames || line.starts_with('[') {
            break;
        } else if thrown.message.len() < MESSAGE_LINES {
            thrown.message.push(line);
        }
    }
    Some(Chain(chain))
}
