//! The one definition of every flag, used for parsing, for `--help` and for completions.
//!
//! Values stay text here, so that `request` can report all of their mistakes together.

use clap::{Arg, ArgAction, Command, value_parser};
use clap_complete::Shell;

fn flag_with_value(name: &'static str, value: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).value_name(value).help(help).action(ArgAction::Append)
}

fn switch(name: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).help(help).action(ArgAction::SetTrue).overrides_with(name)
}

fn manager() -> Arg {
    let help = "HOST:PORT, tcp://, unix:// or ssh:// [default: where the Docker CLI connects]";
    flag_with_value("swarm-manager", "ADDRESS", help).visible_alias("s")
}

fn image(help: &'static str) -> Arg {
    flag_with_value("image-name", "IMAGE", help).visible_alias("i")
}

fn context(help: &'static str) -> Arg {
    flag_with_value("context-dir", "DIR", help).visible_alias("c").value_hint(clap::ValueHint::DirPath)
}

fn results_dir() -> Arg {
    flag_with_value("results-dir", "DIR", "Where results go [default: ./<ctx>-results]")
        .value_hint(clap::ValueHint::DirPath)
}

fn keep() -> Arg {
    switch("keep", "Leave the ended run on the cluster")
}

fn task_output() -> Arg {
    switch("task-output", "Show what tasks print, on stderr")
}

fn quiet() -> Arg {
    switch("quiet", "Print only warnings and errors of our own")
}

fn profile() -> Arg {
    flag_with_value("profile", "NAME", "Apply that profile of ./runcompss-docker.toml")
}

fn build_flags() -> [Arg; 5] {
    [
        flag_with_value("setup", "FILE", "Run this script once, as root, in the base image")
            .value_hint(clap::ValueHint::FilePath),
        flag_with_value("requirements", "FILE", "Install these Python packages, with the base image's pip")
            .value_hint(clap::ValueHint::FilePath),
        flag_with_value(
            "image-base",
            "IMAGE",
            "The base image [default: $COMPSS_IMAGE_BASE, or compss/compss:3.4]",
        ),
        flag_with_value("platform", "LIST", "Such as linux/amd64 [default: every platform of the base]"),
        flag_with_value(
            "insecure-registry",
            "HOST:PORT",
            "Allow plain HTTP to this registry [also: $COMPSS_INSECURE_REGISTRIES]",
        ),
    ]
}

fn command(name: &'static str) -> Command {
    let version = Arg::new("version").long("version").help("Print the version").action(ArgAction::Version);
    Command::new(name)
        .version(env!("CARGO_PKG_VERSION"))
        .disable_version_flag(true)
        .arg(version)
        .max_term_width(100)
}

pub fn gen_image() -> Command {
    command("compss_docker_gen_image")
        .about("Puts an application's directory on the COMPSs base image, and pushes it")
        .override_usage("compss_docker_gen_image --c=DIR --i=USER/NAME[:TAG] [OPTIONS]")
        .args([profile(), quiet()])
        .next_help_heading("Image")
        .arg(context("The application's directory; it has the same path in the image"))
        .arg(image("The name to push"))
        .args(build_flags())
        .arg(switch("no-push", "Leave the image in the local engine"))
        .after_help(
            "Examples:\n  \
             compss_docker_gen_image --c=/home/john/matmul --i=john123/matmul\n  \
             compss_docker_gen_image --c=. --i=matmul --no-push",
        )
}

pub fn runcompss_docker() -> Command {
    command("runcompss-docker")
        .about("Runs a COMPSs application on a Docker Swarm, or on the local engine")
        .override_usage("runcompss-docker --w=N [OPTIONS] [RUNCOMPSS OPTIONS] APPLICATION [ARGUMENTS]\n       runcompss-docker COMMAND")
        .disable_help_subcommand(true)
        .args([profile(), quiet()])
        .next_help_heading("What to run")
        .arg(image("The application's image [default: the base image with --c, and no registry]"))
        .arg(context("The application's directory [default with --i: from the image's label]"))
        .arg(flag_with_value("data", "PATH[:TARGET]", "A file or directory of this machine, read-only in every container").value_hint(clap::ValueHint::AnyPath))
        .arg(flag_with_value("env", "NAME[=VALUE]", "A variable for the main program and its tasks"))
        .arg(flag_with_value("env-file", "FILE", "A file of NAME=VALUE lines").value_hint(clap::ValueHint::FilePath))
        .arg(switch("asserts", "Make Python's assert work; runcompss otherwise skips it"))
        .next_help_heading("Where to run")
        .arg(flag_with_value("worker-containers", "N", "The number of workers, 1 to 1000").visible_alias("w"))
        .arg(flag_with_value("min-workers", "K", "Start once K workers are ready; the others join later [default: all]"))
        .arg(flag_with_value("max-workers", "M", "The most workers that `scale` may ask for [default: --w]"))
        .arg(manager())
        .arg(flag_with_value("c-cpu-units", "N", "CPUs for each worker [default: 4, or what the nodes have]"))
        .arg(flag_with_value("c-memory", "SIZE", "Memory for each worker, as 8, 0.5 or 512m [default: 8 GB, or what the nodes have]"))
        .arg(flag_with_value("compose-override", "FILE", "A compose file to merge over the stack").value_hint(clap::ValueHint::FilePath))
        .arg(flag_with_value("c-elasticity", "N", "Let COMPSs's Docker connector add up to N workers").alias("max-vms"))
        .arg(flag_with_value("c-creation-time", "SECONDS", "How long that connector takes to add one [default: 60]").alias("vm-creation-time"))
        .arg(flag_with_value("min-vms", "N", "The fewest workers that the connector keeps [default: 0]"))
        .next_help_heading("Building first")
        .arg(switch("build", "Build --i from --c and push it"))
        .args(build_flags())
        .arg(switch("no-push", "With --build, leave the image in the engine"))
        .next_help_heading("Sharing a cluster")
        .arg(flag_with_value("name", "NAME", "The run's name, which serves wherever its id does"))
        .arg(switch("queue", "Wait in turn until there is room for all workers, and reserve it"))
        .arg(flag_with_value("queue-timeout", "TIME", "Leave the queue after this long, and exit 124 [default: never]"))
        .next_help_heading("The run's life")
        .arg(results_dir())
        .arg(flag_with_value("start-timeout", "TIME", "Give up if start-up takes longer, as 90, 10m or 2h [default: 10m]"))
        .arg(flag_with_value("timeout", "TIME", "Stop the application after this long"))
        .arg(switch("quick-stop", "Shorten the polling period that makes COMPSs 3.x slow to stop its workers"))
        .arg(switch("detach", "Print the run's id and return once it has started"))
        .arg(keep())
        .arg(task_output())
        .arg(switch("dry-run", "Write the generated files to ./<ctx>-compose and connect to nothing"))
        .subcommands(subcommands())
        .after_help(
            "Every other option goes to runcompss, and what follows the application's name\n\
             goes to the application.\n\n\
             Examples:\n  \
             runcompss-docker --w=2 --c=examples/wordcount wordcount.py\n  \
             runcompss-docker --w=8 --s=manager:2376 --c=. --requirements=requirements.txt app.py\n  \
             runcompss-docker --w=5 --s=manager:2376 --i=john123/matmul \\\n      \
             --classpath=/home/john/matmul/matmul.jar -d matmul.objects.Matmul 16 4\n  \
             runcompss-docker --build --w=8 --s=ssh://cc@manager --c=. --i=john123/app \\\n      \
             --detach app.py\n\n\
             Exit code: that of runcompss; 2 wrong command line; 124 timeout;\n\
             125 failure of the launcher, cluster or registry; 130, 143 signals.",
        )
}

fn subcommands() -> [Command; 12] {
    let on_cluster =
        |name, about: &'static str| Command::new(name).about(about).args([manager(), profile(), quiet()]);
    let id = || {
        Arg::new("id")
            .value_name("ID")
            .required(true)
            .help("A run's name, its id, or the id's first characters")
    };
    [
        on_cluster("ps", "List the runs on the cluster")
            .args([switch("json", "Print an array of objects"), switch("mine", "Only your own runs")]),
        on_cluster("logs", "Print a run's output").args([
            id(),
            switch("follow", "Go on until the run ends").short('f'),
            task_output(),
        ]),
        on_cluster("attach", "Follow a run, collect and remove it, and exit with its code").args([
            id(),
            results_dir(),
            keep(),
            task_output(),
        ]),
        on_cluster("collect", "Wait for runs, and collect each into the folder that it was started with")
            .args([
                id().required(false).num_args(1..).help("Runs' names or ids [default: all of yours]"),
                keep(),
            ]),
        on_cluster("exec", "Run a command, or a shell, in the master or in a worker").args([
            flag_with_value("worker", "N", "In worker N [default: in the master]"),
            id(),
            Arg::new("command")
                .value_name("COMMAND")
                .num_args(1..)
                .last(true)
                .help("With its arguments, as they are"),
        ]),
        on_cluster("fetch", "Write the results as they are now, and leave the run alone")
            .args([id(), results_dir()]),
        on_cluster("monitor", "Serve a run's page on this machine, and print its address")
            .args([id(), flag_with_value("port", "N", "On this port [default: any free one]")]),
        on_cluster("scale", "Add workers to a live run").args([
            id(),
            Arg::new("workers")
                .value_name("N")
                .required(true)
                .help("The number of workers that the run should have"),
        ]),
        on_cluster("stop", "Stop a run, collect it and remove it").args([id(), results_dir(), keep()]),
        on_cluster("prune", "Remove all ended runs and unused caches, or one given run")
            .args([id().required(false), switch("force", "Also drop results that nobody has collected")]),
        on_cluster("doctor", "Check the connection and the cluster").args([
            image("Also start this image on each node"),
            flag_with_value("start-timeout", "TIME", "How long that may take [default: 10m]"),
        ]),
        Command::new("completions")
            .about("Print a shell's completion script")
            .arg(Arg::new("shell").value_name("SHELL").required(true).value_parser(value_parser!(Shell))),
    ]
}
