//! Checks of a run against this machine's copy of its context, before anything is made.
//!
//! For an image that was built earlier, the local copy is assumed to match the image. Without a local copy, nothing is
//! checked.

mod asserts;
pub mod checkpoints;
pub mod data;
pub mod git;
mod hosts;

use std::path::Path;

use anyhow::Result;

use crate::error::Mistakes;
use crate::names::ContextDir;
use crate::plan::Request;
use crate::report::Report;
use crate::spellings::{self, Link};
use crate::text::{self, read_bytes};

const LARGEST_FILE: u64 = 8 << 20;

pub fn check(request: &Request, context: &ContextDir, report: &Report) -> Result<()> {
    if let Some(name) = request.application.first().filter(|_| request.skips_asserts())
        && let Some(line) = read_in(context, name).and_then(|source| asserts::first_line(&source))
    {
        report.note(&format!(
            "{name}:{line} has an assert, which runcompss skips by starting Python with -O; add --asserts to check it"
        ));
    }
    hosts::check(request, |name| read_in(context, name), report).map_err(Mistakes::one)
}

pub fn links(request: &Request, context: &ContextDir) -> Vec<Link> {
    spellings::links(context, request.application.iter().chain(&request.options).chain(request.env.values()))
}

/// A file of the context, by the name that runcompss is given.
fn read_in(context: &ContextDir, name: &str) -> Option<String> {
    let file = context.path().join(spellings::inside(context, Path::new(name))?);
    let in_another_encoding =
        || Some(String::from_utf8_lossy(&read_bytes(&file, LARGEST_FILE).ok()?).into_owned());
    file.is_file().then(|| text::read(&file, LARGEST_FILE).ok().or_else(in_another_encoding))?
}
