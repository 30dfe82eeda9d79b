//! An error as a plain value, which the machine can keep, copy and reword.

use anyhow::{Error, anyhow};

use crate::error::{Hinted, hint_of};

#[derive(Debug, Clone, PartialEq)]
pub struct Problem {
    pub message: String,
    /// The chain of causes, outermost first.
    pub causes: Vec<String>,
    pub hint: Option<String>,
}

impl Problem {
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), causes: Vec::new(), hint: None }
    }

    pub fn with_hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    /// Wraps this problem in a new `message`, as `anyhow::Context` does.
    pub fn context(mut self, message: impl Into<String>) -> Self {
        self.causes.insert(0, std::mem::replace(&mut self.message, message.into()));
        self
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let causes = error.chain().skip(1).map(ToString::to_string).collect();
        Self { message: error.to_string(), causes, hint: hint_of(&error).map(str::to_owned) }
    }
}

impl From<Problem> for Error {
    fn from(Problem { message, causes, hint }: Problem) -> Self {
        let mut causes = causes.into_iter().rev();
        let cause = causes.next().map(|root| causes.fold(anyhow!(root), Error::context));
        match (cause, hint) {
            (Some(cause), Some(hint)) => cause.context(Hinted::new(message, hint)),
            (Some(cause), None) => cause.context(message),
            (None, Some(hint)) => Hinted::new(message, hint).into(),
            (None, None) => anyhow!(message),
        }
    }
}
