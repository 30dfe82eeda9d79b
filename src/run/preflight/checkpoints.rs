//! COMPSs matches checkpoints to tasks by their number alone, so it reuses them whatever has changed.
//!
//! So the client adds a file to the checkpoint folder in the results, which describes the runs that saved the
//! checkpoints. The file is copied along with the folder, and the next run is compared with it.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use anyhow::Result;
use regex::Regex;
use serde::{Deserialize, Serialize};

use crate::image::{ImageSource, hash_top_entries};
use crate::names::{ContextDir, RunId};
use crate::plan::compose::Map;
use crate::plan::{Checkpoints, DataRecord, Fingerprint, Request};
use crate::report::Report;
use crate::results::write_file;
use crate::spellings;
use crate::text::{self, printable, shell_word, some_of};

const FILE: &str = "runcompss-docker.json";
/// These three limits keep the run's record small, since it is stored in a label.
const MAX_RUNS: usize = 4;
const MAX_NAMES: usize = 100;
const LONGEST_COMMAND: usize = 200;
/// The key of a single hash that replaces all the others when there are more than `MAX_NAMES`.
const ALL: &str = "*";
/// Matches the end of the name of a variable or an option that holds a credential. A credential does not affect the
/// results, so it is not compared.
const CREDENTIAL: &str =
    "(?i)(token|passw(or)?d|secret|credentials?|(api|access|private|secret)[_-]?key([_-]id)?)";
/// The options of runcompss that choose the code.
const CODE_OPTIONS: [&str; 3] = ["classpath", "pythonpath", "appdir"];

/// Fields are only ever added.
#[derive(Serialize, Deserialize)]
struct SavedBy {
    saved_by: Vec<Fingerprint>,
}

/// Warns if the run will resume from checkpoints that a different run saved. Returns what `mark` is to write into the
/// results.
pub async fn compare(
    request: &Request,
    (context, image, data): (&ContextDir, &ImageSource, &[DataRecord]),
    run: &RunId,
    report: &Report,
) -> Result<Option<Checkpoints>> {
    let Some(typed) = request.option("checkpoint_folder").filter(|it| !it.is_empty()) else {
        return Ok(None);
    };
    let Some(folder) = spellings::inside(context, Path::new(typed)) else {
        report.note(&format!(
            "{typed} is outside the context, so we cannot tell which run saved any checkpoints there; COMPSs reuses \
             them whatever has changed"
        ));
        return Ok(None);
    };
    let mut now = fingerprint(request, (context, image), &folder, run).await?;
    let script = image.build().and_then(|build| build.setup.as_ref());
    let others = data.iter().map(|it| (format!("--data {}", it.target), it.hash[..12].to_owned()));
    let others = others.chain(script.map(|it| ("--setup".into(), hash(&it.text_without_logins()))));
    others.for_each(|(name, hash)| _ = now.files.get_or_insert_default().insert(name, hash));
    let local = context.path().join(&folder);
    let mut saved_by = Vec::new();
    if holds_checkpoints(&local) {
        let read =
            text::read(&local.join(FILE), 1 << 20).ok().and_then(|text| serde_json::from_str(&text).ok());
        let consequence = format!(
            "COMPSs reuses their results all the same, so the answer may be wrong; remove {} to start afresh",
            local.display()
        );
        match read {
            Some(SavedBy { saved_by: runs }) => saved_by = runs,
            None => report.warn(&format!(
                "the checkpoints in {typed} have no record of the run that saved them. {consequence}"
            )),
        }
        saved_by.retain(|earlier| !differences(earlier, &now).is_empty());
        if let Some(earlier) = saved_by.last() {
            let words = format!(
                "run {}, which saved checkpoints in {typed}: {}",
                earlier.run,
                differences(earlier, &now).join("; ")
            );
            report.warn(&format!("this run differs from {}. {consequence}", printable(&words)));
        }
    }
    saved_by.truncate(MAX_RUNS - 1);
    saved_by.push(now);
    Ok(Some(Checkpoints { folder: folder.to_string_lossy().into_owned(), saved_by }))
}

/// Writes `FILE` into the checkpoint folder of the results. `context` is the context's folder in the results.
pub fn mark(checkpoints: &Checkpoints, context: &Path) -> Result<()> {
    // The application may have replaced the folder with a symlink that leads out of the results.
    let (context, folder) = (context.canonicalize(), context.join(&checkpoints.folder).canonicalize());
    let Some((_, folder)) =
        context.ok().zip(folder.ok()).filter(|(top, it)| it.starts_with(top) && it.is_dir())
    else {
        return Ok(());
    };
    let text = serde_json::to_string_pretty(&SavedBy { saved_by: checkpoints.saved_by.clone() })? + "\n";
    _ = fs::remove_file(folder.join(FILE));
    write_file(&folder.join(FILE), text.as_bytes())
}

fn holds_checkpoints(folder: &Path) -> bool {
    let mut entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.any(|entry| {
        entry.path().extension().is_some_and(|it| it == "cp") && entry.metadata().is_ok_and(|it| it.len() > 0)
    })
}

async fn fingerprint(
    request: &Request,
    (context, image): (&ContextDir, &ImageSource),
    folder: &Path,
    run: &RunId,
) -> Result<Fingerprint> {
    let options = CODE_OPTIONS.iter().filter_map(|name| Some(format!("--{name}={}", request.option(name)?)));
    let words: Vec<_> = options.chain(request.application.iter().map(|word| shell_word(word))).collect();
    // Mask credentials, because `FILE` may be copied into a context, and from there into an image.
    let credentials = Regex::new(&format!(r"(?<name>{CREDENTIAL}[= ])\S+|(?<scheme>://)[^/\s]+(?<at>@)"))?;
    let command = credentials.replace_all(&words.join(" "), "${name}${scheme}****${at}").into_owned();
    let (credential, build) = (Regex::new(&format!("{CREDENTIAL}$"))?, image.build());
    let services = &request.stack.services;
    let of_overrides = services.master.env_values().into_iter().chain(services.worker.env_values());
    let variables = of_overrides.chain(&request.env).filter(|(name, _)| !credential.is_match(name));
    // Any other value may be secret too, so only 16 bits of its hash are kept: too few to confirm a guess.
    let variables = variables.map(|(name, value)| (name.clone(), hash(value)[..4].to_owned())).collect();
    let rules = build.map(|build| build.rules()).unwrap_or_default();
    let files = match context.path().is_dir() {
        true => Some(bounded(hash_top_entries(context.clone(), rules, folder.to_owned()).await?)),
        false => None,
    };
    Ok(Fingerprint {
        run: run.to_string(),
        command: command.chars().take(LONGEST_COMMAND).collect(),
        command_hash: hash(&command),
        variables: bounded(variables),
        files,
        image: image.planned_name().ok().filter(|_| build.is_none()).map(|name| name.to_string()),
        base: build.map(|build| build.base.to_string()),
        packages: build
            .map(|build| hash(&build.requirements.as_ref().map(|it| it.listed()).unwrap_or_default())),
    })
}

fn hash(text: &str) -> String {
    blake3::hash(text.as_bytes()).to_hex()[..12].to_owned()
}

fn bounded(hashes: Map) -> Map {
    if hashes.len() <= MAX_NAMES { hashes } else { [(ALL.to_owned(), hash(&format!("{hashes:?}")))].into() }
}

fn differences(earlier: &Fingerprint, now: &Fingerprint) -> Vec<String> {
    let in_maps = |what: &str, earlier: &Map, now: &Map| {
        let names = earlier.keys().chain(now.keys()).filter(|name| earlier.get(*name) != now.get(*name));
        match names.collect::<BTreeSet<_>>() {
            names if names.is_empty() => None,
            names if names.iter().any(|name| *name == ALL) => Some(format!("the {what} differ")),
            names => Some(format!("these {what} differ: {}", some_of(names))),
        }
    };
    let changed = |earlier: &Option<String>, now: &Option<String>| {
        earlier.clone().zip(now.clone()).filter(|(earlier, now)| earlier != now)
    };
    let all = [
        (earlier.command_hash != now.command_hash)
            .then(|| format!("that ran `{}`, and this runs `{}`", earlier.command, now.command)),
        in_maps("variables", &earlier.variables, &now.variables),
        earlier
            .files
            .as_ref()
            .zip(now.files.as_ref())
            .and_then(|(earlier, now)| in_maps("files", earlier, now)),
        changed(&earlier.image, &now.image).map(|(earlier, _)| format!("its image was {earlier}")),
        changed(&earlier.base, &now.base).map(|(earlier, _)| format!("its base was {earlier}")),
        changed(&earlier.packages, &now.packages).map(|_| "the requirements differ".to_owned()),
    ];
    all.into_iter().flatten().collect()
}
