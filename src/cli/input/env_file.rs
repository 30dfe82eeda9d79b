//! `--env` and `--env-file`.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::LazyLock;

use anyhow::{Result, anyhow, bail, ensure};
use regex::Regex;

use crate::error::Mistakes;
use crate::plan::overrides::Variables;
use crate::report::Report;
use crate::text;

const FILE_LIMIT: u64 = 256 * 1024;
/// Linux's limit on one variable is 128 KiB, and Swarm's on a secret is 500 KiB.
const PAIR_LIMIT: usize = 128 * 1024 - 2;
const TOTAL_LIMIT: usize = 256 * 1024;

pub struct Environment<'a> {
    shell: &'a Variables,
    values: BTreeMap<String, String>,
    /// For the warning: the variables that were given without a value and are not set in the shell either.
    unset: Vec<String>,
    /// For the warning: the variables whose value has syntax that a shell would expand, such as `$NAME` or `~/`.
    unexpanded: Vec<String>,
}

impl<'a> Environment<'a> {
    pub fn new(shell: &'a Variables) -> Self {
        Self { shell, values: BTreeMap::new(), unset: Vec::new(), unexpanded: Vec::new() }
    }

    /// Messages never quote a value, or a line that might be a value, because it may be a credential.
    fn set(&mut self, name: &str, value: Option<String>, place: String) -> Result<()> {
        let is_name = name.chars().all(|c| c.is_ascii_alphanumeric() || "_.-".contains(c));
        ensure!(
            is_name && name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_'),
            "expected NAME=VALUE, where the name is letters, digits and '_' and starts with no digit"
        );
        match value.or_else(|| self.shell.get(name).cloned()) {
            Some(value) if name.len() + value.len() > PAIR_LIMIT => {
                bail!("{name} is longer than the limit of 128 KiB")
            }
            Some(value) => _ = self.values.insert(name.to_owned(), value),
            None => self.unset.push(place),
        }
        Ok(())
    }

    pub fn add_flag(&mut self, text: &str) -> Result<()> {
        let (name, value) =
            text.split_once('=').map_or((text, None), |(name, value)| (name, Some(value.to_owned())));
        // The shell has already expanded this argument, so a remaining `$` is taken as deliberate, unless the variable
        // refers to itself (`PATH=$PATH:/x`). The shell does not expand the `~` in `--env=NAME=~/x`.
        let mut named = text.split('$').skip(1).map(|rest| rest.trim_start_matches('{'));
        let is_own =
            |rest: &str| rest.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').next() == Some(name);
        if named.any(is_own) || value.as_ref().is_some_and(|value| value.starts_with("~/")) {
            self.unexpanded.push(format!("--env={name}"));
        }
        self.set(name, value, name.to_owned()).map_err(|why| anyhow!("--env: {why}"))
    }

    pub fn add_file(&mut self, path: &Path) -> Result<()> {
        self.add_text(&text::read(path, FILE_LIMIT)?, path)
    }

    fn add_text(&mut self, text: &str, path: &Path) -> Result<()> {
        let (mut rest, mut mistakes, mut number) = (text, Mistakes::default(), 1);
        while !rest.is_empty() && mistakes.0.len() < 10 {
            let before = rest;
            let result = entry(&mut rest).and_then(|entry| {
                entry.map_or(Ok(()), |Entry { name, value, looks_expandable }| {
                    self.set(name, value, format!("the name at {}:{number}", path.display()))?;
                    self.unexpanded
                        .extend(looks_expandable.then(|| format!("{name} at {}:{number}", path.display())));
                    Ok(())
                })
            });
            mistakes.check(result.map_err(|why| anyhow!("{}:{number}: {why}", path.display())));
            number += before[..before.len() - rest.len()].matches('\n').count();
        }
        mistakes.finish()
    }

    pub fn finish(self, report: &Report) -> BTreeMap<String, String> {
        if !self.unset.is_empty() {
            report.warn(&format!(
                "these variables are not set in your shell, so the run does not get them: {}",
                text::some_of(&self.unset)
            ));
        }
        if !self.unexpanded.is_empty() {
            report.warn(&format!(
                "$ and ~ are not expanded, so these values reach the run as they are written: {}. Write each value \
                 out in full; to keep a literal $ in a file, put the value in single quotes",
                text::some_of(&self.unexpanded)
            ));
        }
        self.values
    }

    pub fn check_size(&self) -> Result<()> {
        let size: usize = self.values.iter().map(|(name, value)| name.len() + value.len() + 2).sum();
        ensure!(
            size <= TOTAL_LIMIT,
            "the environment is larger than the limit of 256 KiB; data belongs in the context directory"
        );
        Ok(())
    }
}

fn take_line<'a>(rest: &mut &'a str) -> &'a str {
    let (line, after) = rest.split_once('\n').unwrap_or((rest, ""));
    *rest = after;
    line
}

struct Entry<'a> {
    name: &'a str,
    value: Option<String>,
    looks_expandable: bool,
}

/// Whether a shell would replace a part of a value that is written like this, quotes included.
fn looks_expandable(written: &str) -> bool {
    static REFERENCE: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"^~(/|$)|^[^\x22].*:~/|(^|[^\\])(\$[A-Za-z_{(]|`.*`)").expect("it is valid")
    });
    !written.starts_with('\'') && REFERENCE.is_match(written)
}

/// Reads one line, or several if a quoted value spans them. `$` is never expanded.
fn entry<'a>(rest: &mut &'a str) -> Result<Option<Entry<'a>>> {
    let whole = *rest;
    let line = take_line(rest);
    let start = line.trim_start();
    if start.is_empty() || start.starts_with('#') {
        return Ok(None);
    }
    let start = start.strip_prefix("export").filter(|after| after.starts_with([' ', '\t'])).unwrap_or(start);
    let Some((name, raw)) = start.split_once('=') else {
        return Ok(Some(Entry { name: start.trim(), value: None, looks_expandable: false }));
    };
    let value = raw.trim_start();
    let (value, written) = match value.chars().next() {
        Some(quote @ ('"' | '\'')) => {
            let opening = &whole[line.len() - value.len()..];
            *rest = &opening[1..];
            let value = quoted(rest, quote)?;
            let written = &opening[..opening.len() - rest.len()];
            let after = take_line(rest).trim();
            ensure!(after.is_empty() || after.starts_with('#'), "there is text after the closing {quote}");
            (value, written)
        }
        Some(curly @ ('\u{2018}' | '\u{201c}')) => {
            bail!("the value starts with {curly}, a curly quote; type a plain one")
        }
        _ => {
            let comment = [" #", "\t#"].into_iter().filter_map(|mark| raw.find(mark)).min();
            let written = raw[..comment.unwrap_or(raw.len())].trim();
            (written.to_owned(), written)
        }
    };
    Ok(Some(Entry { name: name.trim(), value: Some(value), looks_expandable: looks_expandable(written) }))
}

/// `rest` starts after the opening quote. Only double quotes have escapes.
fn quoted(rest: &mut &str, quote: char) -> Result<String> {
    let (mut value, mut characters) = (String::new(), std::mem::take(rest).chars());
    loop {
        match characters.next() {
            None => bail!("the {quote} that opens this value is never closed"),
            Some(end) if end == quote => break,
            Some('\\') if quote == '"' => match characters.next() {
                Some('n') => value.push('\n'),
                Some('t') => value.push('\t'),
                Some(plain @ ('"' | '\\' | '$')) => value.push(plain),
                other => value.extend(['\\'].into_iter().chain(other)),
            },
            Some(other) => value.push(other),
        }
    }
    *rest = characters.as_str();
    Ok(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Vec<String>> {
        let shell = Variables::from([("FROM_SHELL".into(), "yes".into())]);
        let mut environment = Environment::new(&shell);
        environment.add_text(text, Path::new("vars"))?;
        Ok(environment.values.iter().map(|(name, value)| format!("{name}={value}")).collect())
    }

    #[test]
    fn files_are_read_as_people_write_them() {
        let text = "# note\n\nexport A=1\n B = two words # why\nC=\"x\\n\\\"y\\\" #z\"\nD='$HOME\n\\n'\nE=\nF=a=b#c\nFROM_SHELL";
        assert_eq!(
            read(text).unwrap(),
            ["A=1", "B=two words", "C=x\n\"y\" #z", "D=$HOME\n\\n", "E=", "F=a=b#c", "FROM_SHELL=yes"]
        );
    }

    #[test]
    fn only_what_a_shell_would_expand_is_taken_for_a_mistake() {
        let is_flagged = |mut line| entry(&mut line).unwrap().unwrap().looks_expandable;
        for line in
            ["A=${ROOT}/out", "A=/bin:$PATH", "A=\"x\n$B\"", "A=$(date)", "A=`date`", "A=~/x", "A=/a:~/b"]
        {
            assert!(is_flagged(line), "{line}");
        }
        for line in
            ["A='$B'", r#"A="\$B""#, "A=5$", "A=$1", "A=x # $B", "A=\"x\" # $B", "A=a~/b", "A=\"~/x\"", "A"]
        {
            assert!(!is_flagged(line), "{line}");
        }
    }

    #[test]
    fn mistakes_name_their_line_and_never_their_value() {
        let error = read("A='one\ntwo'\nB C=secret\nD=\"secret\"x\nE=\"secret").unwrap_err().to_string();
        assert!(
            ["vars:3:", "vars:4:", "vars:5:"].iter().all(|line| error.contains(line))
                && !error.contains("secret"),
            "{error}"
        );
    }
}
