//! Error types that carry more than a cause: `Hinted` adds advice for the user, and `Mistakes` marks the user's request
//! as invalid.

use std::fmt;

/// What went wrong, and what the user can do about it. Works as an error and as `context`.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct Hinted {
    pub message: String,
    pub hint: String,
}

impl Hinted {
    pub fn new(message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self { message: message.into(), hint: hint.into() }
    }
}

pub fn hinted(message: impl Into<String>, hint: impl Into<String>) -> anyhow::Error {
    Hinted::new(message, hint).into()
}

pub fn hint_of(error: &anyhow::Error) -> Option<&str> {
    error.downcast_ref::<Hinted>().map(|hinted| hinted.hint.as_str())
}

/// Everything that is wrong with a request, so that it is reported at once.
#[derive(Debug, Default)]
pub struct Mistakes(pub Vec<anyhow::Error>);

impl Mistakes {
    pub fn one(mistake: anyhow::Error) -> anyhow::Error {
        Self(vec![mistake]).into()
    }

    pub fn add(&mut self, mistake: anyhow::Error) {
        match mistake.downcast::<Self>() {
            Ok(several) => self.0.extend(several.0),
            Err(one) => self.0.push(one),
        }
    }

    /// Returns the result's value, or records its error as a mistake and returns `None`.
    pub fn check<T>(&mut self, result: anyhow::Result<T>) -> Option<T> {
        result.map_err(|mistake| self.add(mistake)).ok()
    }

    pub fn finish(self) -> anyhow::Result<()> {
        if self.0.is_empty() { Ok(()) } else { Err(self.into()) }
    }
}

impl fmt::Display for Mistakes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|mistake| writeln!(f, "{mistake:#}"))
    }
}

impl std::error::Error for Mistakes {}
