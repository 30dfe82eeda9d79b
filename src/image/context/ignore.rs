//! Reads `.dockerignore`, and matches paths against it as Docker does.

use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use regex::RegexSet;

use crate::error::hinted;
use crate::names::clean_path;
use crate::text;

const SIZE_LIMIT: u64 = 256 * 1024;

#[derive(Default)]
pub struct Ignore {
    /// Each pattern also matches everything below a path that it matches.
    patterns: RegexSet,
    /// For each pattern, its text if it began with `!`.
    exceptions: Vec<Option<String>>,
}

impl Ignore {
    pub fn read(context: &Path) -> Result<Self> {
        let file = context.join(".dockerignore");
        if !file.exists() {
            return Ok(Self::default());
        }
        if file.metadata().is_ok_and(|it| !it.is_file() && !it.file_type().is_char_device()) {
            return Err(hinted(
                format!("{} is not a regular file", file.display()),
                "remove it, or replace it by a text file of patterns",
            ));
        }
        Self::parse(&text::read(&file, SIZE_LIMIT)?).with_context(|| format!("{} is wrong", file.display()))
    }

    fn parse(text: &str) -> Result<Self> {
        let (mut expressions, mut exceptions) = (Vec::new(), Vec::new());
        for (index, line) in text.lines().enumerate() {
            if line.starts_with('#') || line.trim().is_empty() {
                continue;
            }
            let wrong = || format!("line {}: '{line}' is not a pattern", index + 1);
            let exception = line.trim().strip_prefix('!');
            let typed = exception.unwrap_or(line).trim();
            ensure!(!typed.is_empty(), wrong());
            let pattern = clean_path(Path::new(typed)).to_string_lossy().trim_start_matches('/').to_owned();
            expressions.push(format!("(?s)^{}(?:/.*)?$", translate(&pattern).with_context(wrong)?));
            exceptions.push(exception.map(|_| pattern));
        }
        Ok(Self { patterns: RegexSet::new(expressions)?, exceptions })
    }

    /// The last pattern that matches the path, or a directory above it, decides.
    pub fn excludes(&self, path: &str) -> bool {
        !self.exceptions.is_empty()
            && self
                .patterns
                .matches(path)
                .iter()
                .next_back()
                .is_some_and(|last| self.exceptions[last].is_none())
    }

    /// Whether a `!` pattern explicitly names a folder called `folder`, as `!step1-results` and `!*-results/out` do.
    /// Broader patterns, such as `!*` or `!**/*.py`, do not count, since they were not written with that folder in
    /// mind.
    pub fn negation_names_folder(&self, folder: &str) -> bool {
        self.exceptions.iter().flatten().any(|pattern| pattern_names_explicitly(pattern, folder))
    }

    /// Whether a `!` pattern that explicitly names `folder` matches `path`, which is that folder or lies in it.
    pub fn negation_matches_path(&self, folder: &str, path: &str) -> bool {
        let matching = self.patterns.matches(path);
        matching
            .iter()
            .filter_map(|index| self.exceptions[index].as_ref())
            .any(|it| pattern_names_explicitly(it, folder))
    }

    /// Whether a `!` pattern may re-include something under an excluded directory. As in BuildKit, any pattern with a
    /// wildcard may; the legacy builder looked inside only if the pattern named the directory literally.
    pub fn has_exception_under(&self, directory: &str) -> bool {
        self.exceptions.iter().flatten().any(|pattern| {
            pattern.contains(['*', '?', '[', '\\']) || Path::new(pattern).starts_with(directory)
        })
    }
}

fn pattern_names_explicitly(pattern: &str, name: &str) -> bool {
    let matches = |part: &str| {
        let expression = translate(part).ok().and_then(|it| regex::Regex::new(&format!("^{it}$")).ok());
        expression.is_some_and(|it| it.is_match(name))
    };
    let is_match =
        |part: &str| if part.contains(['*', '?', '[', '\\']) { matches(part) } else { part == name };
    pattern.split('/').any(|part| part.contains(|c| c != '*') && is_match(part))
}

fn translate(pattern: &str) -> Result<String> {
    let literal = |c: char| regex::escape(c.encode_utf8(&mut [0; 4]));
    let mut expression = String::new();
    let mut rest = pattern.chars().peekable();
    while let Some(c) = rest.next() {
        match c {
            '*' if rest.next_if_eq(&'*').is_some() => {
                let slash = rest.next_if_eq(&'/').is_some();
                // Docker reads a leading ** before plain text as "ends with".
                let suffix = expression.is_empty() && !slash && !rest.clone().any(|c| "*?[]\\".contains(c));
                expression += if suffix || rest.peek().is_none() { ".*" } else { "(?:.*/)?" };
            }
            '*' => expression += "[^/]*",
            '?' => expression += "[^/]",
            '\\' => expression += &literal(rest.next().context("it ends with a backslash")?),
            '[' => {
                let mut class = String::from(if rest.next_if_eq(&'^').is_some() { "[^" } else { "[" });
                loop {
                    match rest.next() {
                        Some(']') => break,
                        Some('-') => class.push('-'),
                        Some('\\') => class += &literal(rest.next().unwrap_or('\\')),
                        Some(member) => class += &literal(member),
                        None => bail!("its [ is not closed"),
                    }
                }
                class.push(']');
                ensure!(regex::Regex::new(&class).is_ok(), "{class} is not a range of characters");
                expression += &class;
            }
            other => expression += &literal(other),
        }
    }
    Ok(expression)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::seeded;

    /// An independent implementation of the matching rules, which compares one path component at a time.
    fn covers(pattern: &[String], path: &[String]) -> bool {
        match (pattern, path) {
            ([], _) => true,
            (_, []) => false,
            ([any], _) if any == "**" => true,
            ([any, rest @ ..], _) if any == "**" => (0..path.len()).any(|skip| covers(rest, &path[skip..])),
            ([first, rest @ ..], [name, below @ ..]) => {
                let fits = match first.as_str() {
                    "*" => true,
                    "?" => name.len() == 1,
                    "a*" => name.starts_with('a'),
                    plain => plain == name,
                };
                fits && covers(rest, below)
            }
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn the_last_matching_rule_decides(
            rules in prop::collection::vec((any::<bool>(), prop::collection::vec(r"a|b|a\.b|\*|\?|a\*|\*\*", 1..4)), 1..5),
            path in prop::collection::vec(r"a|b|a\.b|axb", 1..5),
        ) {
            let text: String =
                rules.iter().map(|(not, parts)| format!("{}{}\n", if *not { "!" } else { "" }, parts.join("/"))).collect();
            let expected = rules.iter().rfind(|(_, parts)| covers(parts, &path)).is_some_and(|(not, _)| !not);
            prop_assert_eq!(Ignore::parse(&text).unwrap().excludes(&path.join("/")), expected);
        }

        #[test]
        fn any_line_is_a_pattern_or_is_refused_by_number(line in r"[a\[\]\\^*?!/.é(+-]{1,8}") {
            if let Err(error) = Ignore::parse(&format!("ok\n{line}")) {
                prop_assert!(error.to_string().starts_with("line 2:"), "{error:#}");
            }
        }
    }
}
