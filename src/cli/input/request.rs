//! Validates the flags of `runcompss-docker` in one place, and turns them into an `Invocation`.

use std::path::{self, Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, ensure};

use super::application;
use super::env_file::Environment;
use super::values::{Values, context_dir, data_flag, duration, local_path, whole_number};
use crate::engine::Address;
use crate::image::ImageSource;
use crate::names::{ImageRef, Memory};
use crate::plan::Request;
use crate::plan::overrides::{self, Source, Variables};
use crate::report::Report;
use crate::results::Destination;
use crate::run::DataFlag;
use crate::run::commands::launch::Launch;
use crate::text;

const OVERRIDE_LIMIT: u64 = 256 * 1024;

pub struct Invocation {
    pub launch: Launch,
    pub manager: Option<Address>,
    pub results_dir: Option<PathBuf>,
    pub dry_run: bool,
}

pub fn validate(mut values: Values, report: &Report) -> Result<Invocation> {
    let request = request(&mut values, report);
    let manager = values.read("swarm-manager", Address::from_str);
    let data = values.read_all("data", data_flag);
    let image = image_source(&mut values, &request, &data, report);
    let results_dir = values.read("results-dir", local_path);
    let (name, queue_timeout) = (values.read("name", run_name), values.read("queue-timeout", duration));
    if queue_timeout.is_some() && !request.is_queued && !values.ignore_in_file("queue-timeout") {
        values.mistakes.add(anyhow!("--queue-timeout is for a queued run; add --queue, or leave it out"));
    }
    let [detach, keep, dry_run, task_output] =
        ["detach", "keep", "dry-run", "task-output"].map(|flag| values.split.has(flag));
    if let Some(context) =
        image.as_ref().and_then(ImageSource::context).filter(|_| results_dir.is_some() || !dry_run)
    {
        values.mistakes.check(Destination::new(results_dir.as_deref(), context));
    }
    let insecure_registries = values.insecure_registries();
    let flags = values.to_flags();
    values.mistakes.finish()?;
    let launch = Launch {
        request,
        image: image.context("no image")?,
        data,
        name,
        queue_timeout,
        flags,
        insecure_registries,
        detach,
        keep,
        task_output,
    };
    Ok(Invocation { launch, manager, results_dir, dry_run })
}

fn run_name(text: &str) -> Result<String> {
    ensure!(text.chars().count() <= 64, "a name has at most 64 characters");
    ensure!(!text.contains(char::is_control), "a name is one line of text");
    ensure!(!text.starts_with('-'), "a name that starts with '-' would be taken for a flag");
    ensure!(!text.trim().is_empty(), "a name cannot be blank");
    Ok(text.to_owned())
}

fn request(values: &mut Values, report: &Report) -> Request {
    values.require("worker-containers", "say how many workers to start, as in --w=2");
    let workers = values.read("worker-containers", whole_number(1, 1000));
    let mut request = Request::new(
        workers.unwrap_or(1),
        values.read("c-cpu-units", whole_number(1, 100_000)),
        values.read("c-memory", Memory::from_flag),
    );
    request.test_timeout = crate::test_timeout::test_timeout();
    let least = values.read("min-workers", |text| {
        whole_number(1, workers.unwrap_or(1000))(text).map_err(|why| anyhow!("{why}, the number of workers"))
    });
    request.min_workers = least.filter(|least| Some(*least) < workers);
    let most = values.read("max-workers", |text| {
        whole_number(workers.unwrap_or(1), 1000)(text)
            .map_err(|why| anyhow!("{why}, since a run cannot shrink"))
    });
    request.max_workers = most.filter(|most| Some(*most) > workers);
    request.quick_stop = values.split.has("quick-stop");
    request.elasticity = values.read("c-elasticity", whole_number(0, 1000)).unwrap_or(request.elasticity);
    request.creation_time =
        values.read("c-creation-time", whole_number(0, 86_400)).unwrap_or(request.creation_time);
    let most = request.elasticity;
    let fewest = |text: &str| {
        whole_number(0, most)(text).map_err(|why| anyhow!("{why}, the value of --c-elasticity or --max-vms"))
    };
    request.min_elastic = values.read("min-vms", fewest).unwrap_or(0);
    request.asserts = values.split.has("asserts");
    request.is_queued = values.split.has("queue");
    request.start_timeout = values.read("start-timeout", duration).unwrap_or(request.start_timeout);
    request.timeout = values.read("timeout", duration);

    let Values { split, mistakes, .. } = values;
    (request.options, request.application) = (split.options.clone(), split.application.clone());
    application::check(split, mistakes, report);
    let needs = [
        ("max-workers", request.max_workers.is_some(), &["project", "resources"][..]),
        ("quick-stop", request.quick_stop, &["project"]),
    ];
    for (flag, _, files) in needs.into_iter().filter(|(_, is_given, _)| *is_given) {
        for file in files.iter().filter(|file| request.option(file).is_some()) {
            mistakes.add(anyhow!(
                "--{flag} works through the generated {file}.xml; leave out either it or --{file}"
            ));
        }
    }

    let shell: Variables = std::env::vars_os()
        .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()))
        .collect();
    let mut environment = Environment::new(&shell);
    for file in split.all("env-file") {
        mistakes.check(local_path(file).and_then(|path| environment.add_file(&path)));
    }
    for pair in split.all("env") {
        mistakes.check(environment.add_flag(pair));
    }
    mistakes.check(environment.check_size());
    request.env = environment.finish(report);

    let read_env_file = |path: &Path| {
        if !path.try_exists()? {
            return Ok(None);
        }
        let mut environment = Environment::new(&shell);
        environment.add_file(path).map(|()| Some(environment.finish(report)))
    };
    for file in split.all("compose-override") {
        mistakes.check(local_path(file).and_then(|file| {
            let absolute = path::absolute(&file)?;
            let dir = absolute.parent().unwrap_or(&absolute);
            let source = Source { file: &file, dir, variables: &shell, read_env_file: &read_env_file };
            overrides::apply(&mut request, &text::read(&file, OVERRIDE_LIMIT)?, &source)
        }));
    }
    mistakes.check(overrides::finish(&mut request));
    request
}

fn image_source(
    values: &mut Values,
    request: &Request,
    data: &[DataFlag],
    report: &Report,
) -> Option<ImageSource> {
    let [has_image, build, no_push, dry_run] =
        ["image-name", "build", "no-push", "dry-run"].map(|flag| values.split.has(flag));
    if has_image && !build {
        let for_building = ["image-base", "platform", "no-push", "setup", "requirements"];
        // The project file is shared with `compss_docker_gen_image`, so build flags in it are not a mistake.
        let ignored = text::some_of(for_building.iter().filter(|flag| values.ignore_in_file(flag)));
        if !ignored.is_empty() {
            report.note(&format!(
                "the image runs as it was built; only --build would use the project file's {ignored}"
            ));
        }
        for flag in for_building.into_iter().filter(|flag| values.split.has(flag)) {
            values.mistakes.add(anyhow!("--{flag} is for building; add --build, or leave it out"));
        }
        if dry_run {
            values
                .require("context-dir", "--dry-run connects to nothing, so it cannot read the image's label");
        }
        let (name, context) =
            (values.read("image-name", ImageRef::from_str), values.read("context-dir", context_dir));
        return Some(ImageSource::Existing { name: name?, context });
    }
    values.require(
        "context-dir",
        if build {
            "name the directory to build, as in --c=."
        } else {
            "give --c=DIR to build, or --i=IMAGE to run"
        },
    );
    if build && !no_push {
        values.require("image-name", "--build pushes the image, so it needs a name, as in --i=USER/NAME");
    }
    let (name, mut build) = (values.target(), values.build(!dry_run, report)?);
    if let Some(wanted) = &mut build.requirements {
        wanted.install_into(request.python(), request.env.get("PATH"));
    }
    build.data = data.iter().map(|data| data.source.clone()).collect();
    let services = &request.stack.services;
    build
        .private_files
        .extend(services.master.env_file.iter().chain(&services.worker.env_file).map(PathBuf::from));
    Some(match name {
        Some(name) if !no_push => ImageSource::BuildAndPush { name, build },
        name => ImageSource::BuildHere { name, build },
    })
}
