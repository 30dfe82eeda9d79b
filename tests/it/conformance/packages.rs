//! Python as the runtime starts it, with and without `--requirements`, and with no registry.

use super::{REAL, downloaded_wheels};
use crate::support::wheels::wheel;
use crate::support::*;

/// `body` is that of the function that `both.py` calls in the main program and in a task.
fn looking(body: &str) -> Case {
    let case = Case::new();
    case.sh(&format!("cp {ROOT}/tests/it/conformance/both.py {}", case.name));
    case.add("look.py", format!("import os, sys\ndef look():\n {}\n", body.replace('\n', "\n ")));
    case
}

fn run(case: &Case, words: &str) -> Cmd {
    let command = case.send(&format!("--image-base={REAL} {words} both.py"));
    command.env("PIP_NO_INDEX", "1").env("PIP_FIND_LINKS", downloaded_wheels())
}

fn sees(said: Running, words: &str) -> Running {
    said.says(&format!("main: {words}\n")).says(&format!("task: {words}\n"))
}

#[test]
#[ignore = "needs real COMPSs"]
fn asserts_count_only_with_the_flag_and_add_no_output() {
    let case = looking("assert os.environ.get('WRONG') != os.uname()[1], 'got 0.1'\nreturn __debug__");
    case.write("r.txt", "mpmath");
    let plain = sees(run(&case, "--env=WRONG=worker1").ok(), "False");
    for packages in ["", "--requirements=r.txt"] {
        let said = sees(run(&case, &format!("--asserts {packages}")).ok(), "True").never_said("warning:");
        assert_eq!(said.stdout().lines().count(), plain.stdout().lines().count(), "{}", said.stdout());
        for (host, blamed) in [("master", "the main program failed"), ("worker1", "a task failed")] {
            let said = run(&case, &format!("--asserts {packages} --env=WRONG={host}")).exits(1);
            said.blames(&[blamed, "AssertionError: got 0.1"]);
        }
    }
}

#[test]
#[ignore = "needs real COMPSs"]
fn a_project_gets_what_plain_pip_would_install() {
    let case = looking(
        "import lib, mine._version, tool\n\
         table = open(lib.__path__[0] + '/tables/a.csv').read()\n\
         return f'{tool.VERSION} {mine.X} {mine._version.version[:3]} {table}'",
    );
    let build = "[build-system]\nrequires = ['setuptools', 'setuptools-scm']\n";
    let project = "[project]\nname = 'mine'\ndynamic = ['version', 'dependencies']\n[tool.setuptools_scm]\nversion_file = 'mine/_version.py'\n\
                   [tool.setuptools]\npackages = ['mine']\ndynamic.dependencies.file = ['deps/base.txt']";
    case.add("pyproject.toml", [build, project].concat()).add("mine/__init__.py", "X = 1");
    case.add("mine/_version.py", "version = 'old'").add(".gitignore", "_version.py");
    case.add("deps/base.txt", "tool==1.0\npycompss>=3");
    let library = "[project]\nname = 'lib'\nversion = '1'\n[tool.setuptools]\npackages = ['lib']\npackage-data.lib = ['tables/*']";
    case.write("lib/pyproject.toml", library)
        .write("lib/lib/__init__.py", "")
        .write("lib/shared/tables/a.csv", "table");
    case.write("r.txt", format!("-f wheels\n-e ./{}\n./lib\npycompss==3.3", case.name));
    for version in ["1.0", "2.0"] {
        wheel(&case, "wheels", version);
    }
    case.sh("ln -s ../shared/tables lib/lib/tables; git config --global user.name A; git config --global user.email a@a.test");
    let release = |tag| {
        case.sh(&format!(
            "cd {}; git init -q; git add .; git commit -qm . --allow-empty; git tag v{tag}; git gc -q",
            case.name
        ))
    };
    let run = || run(&case, "--requirements=r.txt").ok().says("pycompss is skipped").never_said("warning:");

    release("4.2");
    sees(run(), "1.0 1 4.2 table");
    case.add("mine/__init__.py", "X = 2");
    sees(run(), "1.0 2 4.2 table").says("Reusing");
    case.add("deps/base.txt", "tool==2.0");
    sees(run(), "2.0 2 4.3 table");
    release("5.0");
    sees(run(), "2.0 2 5.0 table");
}

#[test]
#[ignore = "needs real COMPSs"]
fn wheels_with_libraries_and_namespace_packages_come_before_the_bases() {
    let case = looking(
        "import matplotlib, mpl_toolkits.mplot3d as kit, subprocess\n\
         import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI\n\
         ranks = subprocess.check_output(['mpiexec', '-n', '2', sys.executable, '-c', 'from mpi4py import MPI; print(MPI.COMM_WORLD.size, end=\"\")'])\n\
         return MPI.get_vendor()[0], ranks, kit.__file__.startswith(sys.prefix) and 'runcompss-docker' in kit.__file__",
    );
    case.write("r.txt", "mpich\nmpi4py\nmatplotlib>=3.7");
    sees(run(&case, "--requirements=r.txt").ok(), "('MPICH', b'22', True)");
}

#[test]
#[ignore = "needs real COMPSs"]
fn thread_pools_stay_within_the_worker_unless_the_user_sets_them() {
    let case = looking(
        "import numpy, threadpoolctl\nreturn max(it['num_threads'] for it in threadpoolctl.threadpool_info())",
    );
    case.write("r.txt", "numpy\nthreadpoolctl");
    for (words, threads) in [
        ("--c-cpu-units=1", 1),
        ("--c-cpu-units=2 --env=UNITS=2", 2),
        ("--c-cpu-units=1 --env=OPENBLAS_NUM_THREADS=2", 2),
    ] {
        run(&case, &format!("--requirements=r.txt {words}")).ok().says(&format!("task: {threads}\n"));
    }
}

#[test]
#[ignore = "needs real COMPSs"]
fn an_editable_project_comes_after_the_application_and_the_standard_library_and_before_the_base() {
    let case = looking(
        "import config, statistics, wheel\nreturn config.WHOSE, hasattr(statistics, 'mean'), wheel.WHOSE",
    );
    let project = "[build-system]\nrequires = ['setuptools']\nbuild-backend = 'setuptools.build_meta'\n\
                   [project]\nname = 'lib'\nversion = '1'\n[tool.setuptools]\npy-modules = ['config', 'statistics', 'wheel']";
    case.add("lib/pyproject.toml", project).add("config.py", "WHOSE = 'app'");
    for module in ["config", "statistics", "wheel"] {
        case.add(&format!("lib/{module}.py"), "WHOSE = 'lib'");
    }
    case.write("r.txt", format!("-e ./{}/lib", case.name));
    sees(run(&case, "--requirements=r.txt").ok(), "('app', True, 'lib')");
}
