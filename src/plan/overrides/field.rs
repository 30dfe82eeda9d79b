//! One place in an override file, and the ways to read what is there.

use std::cell::RefCell;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Result, anyhow};

use super::interpolate::{Budget, Variables, expand};
use super::yaml::{Node, Value};
use crate::error::{Hinted, Mistakes};
use crate::labels;
use crate::names::{Memory, clean_path};
use crate::plan::compose::{Map, Setting};

/// Reading stops after this many mistakes. Each message quotes the keys above its field, which may be long.
const MAX_MISTAKES: usize = 40;

pub struct Source<'a> {
    pub file: &'a Path,
    /// What a relative path in the file starts from.
    pub dir: &'a Path,
    pub variables: &'a Variables,
    /// The variables in an `env_file`, or `None` if there is no such file.
    pub read_env_file: &'a dyn Fn(&Path) -> Result<Option<Map>>,
}

#[derive(Clone)]
pub struct Field<'a> {
    pub source: &'a Source<'a>,
    pub path: String,
    pub node: &'a Node,
    /// Gathers the stack's `unexpanded` values.
    pub unexpanded: &'a RefCell<Map>,
    pub budget: &'a Budget,
}

impl<'a> Field<'a> {
    pub fn place(&self) -> String {
        let place = format!("{}:{}: {}", self.source.file.display(), self.node.line, self.path);
        place.trim_end_matches([':', ' ']).to_owned()
    }

    pub fn fault(&self, what: impl Display) -> anyhow::Error {
        anyhow!("{}: {what}", self.place())
    }

    /// Adds this field's file, line and path to an error that other code found in its value.
    pub fn with_location<T>(&self, result: Result<T>) -> Result<T> {
        result.map_err(|error| match error.downcast::<Hinted>() {
            Ok(Hinted { message, hint }) => Hinted::new(self.fault(message).to_string(), hint).into(),
            Err(error) => self.fault(error),
        })
    }

    fn should_stop(&self, mistakes: &Mistakes) -> bool {
        self.budget.is_spent() || mistakes.0.len() >= MAX_MISTAKES
    }

    /// Visits a mapping's entries and gathers all of their mistakes.
    pub fn entries(&self, mut visit: impl FnMut(&'a str, Field<'a>) -> Result<()>) -> Result<()> {
        let fields = match &self.node.value {
            Value::Map(fields) => &fields[..],
            Value::Null => &[],
            _ => return Err(self.fault("expected a mapping of keys to values")),
        };
        let mut mistakes = Mistakes::default();
        for (key, node) in fields {
            let path = format!("{}.{key}", self.path).trim_start_matches('.').to_owned();
            mistakes.check(visit(key, Field { path, node, ..*self }));
            if self.should_stop(&mistakes) {
                break;
            }
        }
        mistakes.finish()
    }

    /// Like `entries`, for a mapping whose keys are fixed. Any other key is refused, except
    /// Compose's `x-` extensions, which are there to hold anchors.
    pub fn keys(
        &self,
        known: &[&str],
        mut visit: impl FnMut(&'a str, Field<'a>) -> Result<()>,
    ) -> Result<()> {
        self.entries(|key, field| match key {
            _ if known.contains(&key) => visit(key, field),
            _ if key.starts_with("x-") && !key.starts_with("x-compss") => Ok(()),
            _ => {
                let message = format!("{}: runcompss-docker does not deploy the key '{key}'", field.place());
                Err(Hinted::new(message, format!("the keys allowed there are {}", known.join(", "))).into())
            }
        })
    }

    pub fn items(&self, mut visit: impl FnMut(Field<'a>) -> Result<()>) -> Result<()> {
        let items = match &self.node.value {
            Value::List(items) => &items[..],
            Value::Null => &[],
            _ => return Err(self.fault("expected a list")),
        };
        let mut mistakes = Mistakes::default();
        for node in items {
            mistakes.check(visit(Field { node, ..self.clone() }));
            if self.should_stop(&mistakes) {
                break;
            }
        }
        mistakes.finish()
    }

    /// Like `items`, where Compose also takes one value in place of a list.
    pub fn one_or_more(&self, mut visit: impl FnMut(Field<'a>) -> Result<()>) -> Result<()> {
        if matches!(self.node.value, Value::Text(_)) { visit(self.clone()) } else { self.items(visit) }
    }

    /// A path on this machine, which starts from the override's folder or from `~`.
    pub fn local_path(&self, text: &str) -> Result<PathBuf> {
        let path = match (Path::new(text).strip_prefix("~"), self.source.variables.get("HOME")) {
            (Ok(rest), Some(home)) => Path::new(home).join(rest),
            _ if text.starts_with('~') => return Err(self.fault("write the full path in place of ~")),
            _ => self.source.dir.join(text),
        };
        Ok(clean_path(&path))
    }

    pub fn size(&self) -> Result<Memory> {
        self.with_location(Memory::try_from(self.text()?))
    }

    pub fn is_mapping(&self) -> bool {
        matches!(self.node.value, Value::Map(_))
    }

    fn setting(&self) -> Result<Setting> {
        let Value::Text(text) = &self.node.value else { return Err(self.fault("expected a single value")) };
        let (value, private) = self.with_location(expand(text, self.source.variables, self.budget))?;
        if value.contains('\0') {
            return Err(self.fault("a value cannot hold a NUL character"));
        }
        Ok(Setting { value, private })
    }

    pub fn text(&self) -> Result<String> {
        Ok(self.setting()?.value)
    }

    pub fn parse<T: FromStr>(&self, expected: &str) -> Result<T> {
        let text = self.text()?;
        text.trim().parse().map_err(|_| self.fault(format!("expected {expected}, not {text:?}")))
    }

    pub fn positive(&self) -> Result<u32> {
        Ok(self.parse::<std::num::NonZeroU32>("a whole number above 0")?.get())
    }

    pub fn flag(&self) -> Result<bool> {
        match self.text()?.to_lowercase().as_str() {
            "true" | "yes" | "on" => Ok(true),
            "false" | "no" | "off" => Ok(false),
            other => Err(self.fault(format!("expected true or false, not {other:?}"))),
        }
    }

    /// Compose writes pairs either as a mapping or as a list of `NAME=VALUE`. A value may be absent.
    pub fn pairs(
        &self,
        mut visit: impl FnMut(&str, Option<Setting>, &Field<'a>) -> Result<()>,
    ) -> Result<()> {
        let mut visit = |name: &str, value, field: &Field<'a>| {
            if name.is_empty() || name.contains(['=', '\0']) || name.contains(char::is_whitespace) {
                return Err(field.fault(format!("{name:?} is not a name")));
            }
            visit(name, value, field)
        };
        if !matches!(self.node.value, Value::List(_)) {
            return self.entries(|name, field| match field.node.value {
                Value::Null => visit(name, None, &field),
                _ => visit(name, Some(field.setting()?), &field),
            });
        }
        self.items(|field| {
            let Setting { value: pair, private } = field.setting()?;
            match pair.split_once('=') {
                Some((name, value)) => {
                    visit(name, Some(Setting { value: value.to_owned(), private }), &field)
                }
                None => visit(&pair, None, &field),
            }
        })
    }

    /// Merges labels or driver options.
    pub fn merge_into(&self, map: &mut Map) -> Result<()> {
        self.pairs(|name, setting, field| {
            if name.starts_with(labels::PREFIX) || name.starts_with("com.docker.stack.") {
                return Err(field.fault(format!("the label {name} is reserved")));
            }
            if let (Some(Setting { value, private: true }), Value::Text(written)) =
                (&setting, &field.node.value)
            {
                let in_list = written
                    .strip_prefix(name)
                    .and_then(|rest| rest.strip_prefix('='))
                    .filter(|_| !self.is_mapping());
                self.unexpanded.borrow_mut().insert(value.clone(), in_list.unwrap_or(written).to_owned());
            }
            map.insert(name.to_owned(), setting.map(|setting| setting.value).unwrap_or_default());
            Ok(())
        })
    }
}

/// Compose adds up the lists of several files, and drops repeats.
pub fn add_once<T: PartialEq>(list: &mut Vec<T>, item: T) {
    if !list.contains(&item) {
        list.push(item);
    }
}
