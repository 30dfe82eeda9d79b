//! The known errors and log lines of `rules.yml`, each with its cause and cure.

use std::path::{Path, PathBuf};

use regex::{Regex, RegexSet};
use serde::Deserialize;

use super::Finding;
use super::trace::Trace;
use crate::results::lines::lines_of;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rules {
    errors: Vec<Rule>,
    lines: Vec<Rule>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Rule {
    text: String,
    #[serde(default)]
    after: usize,
    cause: String,
    cure: String,
}

pub struct Advice {
    /// Empty if the cause is not known.
    pub cause: String,
    pub cure: String,
}

impl Rule {
    fn advice(&self, line: &str) -> Option<Advice> {
        let found = Regex::new(&self.text).expect("the rules are valid").captures(line)?;
        let fill = |text: &str| {
            let mut filled = String::new();
            found.expand(text, &mut filled);
            filled
        };
        Some(Advice { cause: fill(&self.cause), cure: fill(&self.cure) })
    }
}

/// The rules, with their patterns compiled.
pub struct Matcher {
    rules: Rules,
    errors: RegexSet,
    lines: RegexSet,
}

impl Matcher {
    pub fn new() -> Self {
        let rules: Rules = serde_saphyr::from_str(include_str!("rules.yml")).expect("the rules are valid");
        let set =
            |rules: &[Rule]| RegexSet::new(rules.iter().map(|rule| &rule.text)).expect("the rules are valid");
        Self { errors: set(&rules.errors), lines: set(&rules.lines), rules }
    }

    /// The advice of the first rule that matches this exception.
    pub fn explain(&self, trace: &Trace) -> Option<Advice> {
        trace
            .headlines()
            .find_map(|line| self.rules.errors[self.errors.matches(line).iter().next()?].advice(line))
    }

    /// The first rule that matches a line of any of the files.
    pub fn search(
        &self,
        files: impl IntoIterator<Item = PathBuf>,
        skip: &dyn Fn(&str) -> bool,
    ) -> Option<Finding> {
        let (index, file, number) =
            files.into_iter().filter_map(|file| self.best_in(&file, skip)).min_by_key(|it| it.0)?;
        let rule = &self.rules.lines[index];
        let lines: Vec<_> = lines_of(&file).skip(number).take(1 + rule.after).collect();
        let Advice { cause, cure } = rule.advice(lines.first()?)?;
        Some(Finding { cause, file: Some(file), lines, cure: Some(cure), ..Finding::default() })
    }

    /// The rule's index, the file, and the line's index.
    fn best_in(&self, file: &Path, skip: &dyn Fn(&str) -> bool) -> Option<(usize, PathBuf, usize)> {
        let matching =
            lines_of(file).enumerate().filter(|(_, line)| self.lines.is_match(line) && !skip(line));
        let (index, number) = matching
            .filter_map(|(number, line)| Some((self.lines.matches(&line).iter().next()?, number)))
            .min()?;
        Some((index, file.to_owned(), number))
    }
}
