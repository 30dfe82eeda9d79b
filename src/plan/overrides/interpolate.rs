//! Compose's variable interpolation: `$NAME`, `${NAME:-default}` and the related forms.

use std::cell::Cell;
use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};

pub type Variables = BTreeMap<String, String>;

const DEPTH_LIMIT: usize = 8;
/// The most bytes that variables and env files may add to one override.
const EXPANSION_LIMIT: usize = 1 << 20;

/// Counts the bytes that expansion has added, against `EXPANSION_LIMIT`. A short file can refer to a long value many
/// thousands of times.
#[derive(Default)]
pub struct Budget(Cell<usize>);

impl Budget {
    pub fn spend(&self, bytes: usize) -> Result<()> {
        self.0.set(self.0.get().saturating_add(bytes));
        ensure!(
            !self.is_spent(),
            "with its variables and env files filled in, the file passes the limit of 1 MiB"
        );
        Ok(())
    }

    pub fn is_spent(&self) -> bool {
        self.0.get() > EXPANSION_LIMIT
    }
}

/// The text with its variables filled in, and whether any of the shell's values is now in it.
pub fn expand(text: &str, variables: &Variables, budget: &Budget) -> Result<(String, bool)> {
    expand_at(text, variables, budget, 0)
}

fn expand_at(mut text: &str, variables: &Variables, budget: &Budget, depth: usize) -> Result<(String, bool)> {
    ensure!(depth <= DEPTH_LIMIT, "variables are nested deeper than {DEPTH_LIMIT} levels");
    let (mut out, mut used) = (String::new(), false);
    while let Some((before, after)) = text.split_once('$') {
        out += before;
        let (reference, rest) = match after.chars().next() {
            Some('{') => braced(&after[1..])?,
            Some(first) if first == '_' || first.is_ascii_alphabetic() => after.split_at(name_length(after)),
            _ => {
                out.push('$');
                text = after.strip_prefix('$').unwrap_or(after);
                continue;
            }
        };
        let (value, from_shell) = look_up(reference, variables, budget, depth)?;
        out += &value;
        used |= from_shell;
        text = rest;
    }
    Ok((out + text, used))
}

fn name_length(text: &str) -> usize {
    text.find(|c: char| c != '_' && !c.is_ascii_alphanumeric()).unwrap_or(text.len())
}

fn braced(text: &str) -> Result<(&str, &str)> {
    let mut depth = 1;
    let end = text.find(|c| {
        depth += i32::from(c == '{') - i32::from(c == '}');
        depth == 0
    });
    end.map(|end| (&text[..end], &text[end + 1..])).context("a ${ is not closed; write $$ for a dollar sign")
}

fn look_up(reference: &str, variables: &Variables, budget: &Budget, depth: usize) -> Result<(String, bool)> {
    let (name, rest) = reference.split_at(name_length(reference));
    let value = variables.get(name).filter(|value| !(rest.starts_with(':') && value.is_empty()));
    let mut rest = rest.strip_prefix(':').unwrap_or(rest).chars();
    match (rest.next(), value) {
        (None | Some('-' | '?'), Some(value)) => budget.spend(value.len()).map(|()| (value.clone(), true)),
        (Some('-'), None) | (Some('+'), Some(_)) => expand_at(rest.as_str(), variables, budget, depth + 1),
        (Some('+'), None) => Ok((String::new(), false)),
        (Some('?'), None) => bail!("set the variable {name}: {}", rest.as_str()),
        (None, None) => bail!(
            "the variable {name} is not set; set it, write ${{{name}:-default}}, or write $$ for a dollar sign"
        ),
        _ => bail!("${{{reference}}} is not a variable; write $$ for a dollar sign"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_reads_variables_as_compose_does() {
        let variables = Variables::from([("A".into(), "$x".into()), ("EMPTY".into(), String::new())]);
        for (text, expected) in [
            ("$A/${A}", "$x/$x"),
            ("$$A costs 5$", "$A costs 5$"),
            ("${EMPTY:-d} ${EMPTY-d}.", "d ."),
            ("${B:-${A}}", "$x"),
            ("${A:+set}${B:+set}", "set"),
        ] {
            assert_eq!(expand(text, &variables, &Budget::default()).unwrap().0, expected);
        }
        for text in ["$B", "${B:?why}", "${A", "${A%x}"] {
            assert!(expand(text, &variables, &Budget::default()).is_err(), "{text}");
        }
    }
}
