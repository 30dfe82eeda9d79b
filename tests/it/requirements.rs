//! `--requirements`, with the test base's real pip, on each route.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use base64::prelude::{BASE64_STANDARD, Engine as _};
use nix::sys::signal::Signal::SIGKILL;

use crate::support::wheels::{wheel, wheel_with};
use crate::support::*;

const TOKEN: &str = "t0ken-of-this-job";

const APP: &str = r#"
import os, subprocess
from pycompss.api.api import compss_wait_on
from pycompss.api.task import task

def look():
    import json, tool
    cached = [os.path.exists(it.__file__.rpartition("/")[0] + f"/__pycache__/{name}.cpython-311.opt-1.pyc")
              for it, name in [(tool, "tool"), (json, "decoder")]]
    return f"{tool.VERSION} {all(cached)} {subprocess.check_output('tool', text=True).strip()}"

@task(returns=1)
def look_there():
    return look()

if __name__ == "__main__":
    print(look(), "|", compss_wait_on(look_there()))
"#;

/// An index with one wheel, for those who know `TOKEN`, and how many requests it has had.
fn private_index(case: &Case, file: &str) -> (String, Arc<AtomicU32>) {
    let (bytes, name) =
        (std::fs::read(case.path(file)).unwrap(), file.rsplit('/').next().unwrap().to_owned());
    let requests = Arc::new(AtomicU32::new(0));
    let count = requests.clone();
    let address = servers::serve(HUB, move |mut client| {
        let head = servers::read_head(&client)?;
        count.fetch_add(1, Ordering::Relaxed);
        if !head.contains(&BASE64_STANDARD.encode(format!("ci:{TOKEN}"))) {
            return servers::respond(&client, "401 Unauthorized", "");
        }
        let page = format!("<!DOCTYPE html><a href='/{name}'>{name}</a>");
        let (kind, body) = if head.contains(".whl ") {
            ("application/zip", &bytes[..])
        } else {
            ("text/html", page.as_bytes())
        };
        write!(
            client,
            "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Type: {kind}\r\nContent-Length: {}\r\n\r\n",
            body.len()
        )?;
        client.write_all(body)
    });
    (format!("http://ci:{TOKEN}@{address}/simple"), requests)
}

#[test]
#[ignore = "needs the lab"]
fn with_no_registry_packages_are_installed_once_and_come_before_the_bases() {
    let case = Case::new();
    let base = case.base(
        "RUN mkdir /libs && echo \"VERSION = 'base'\" | tee /libs/tool.py >/usr/lib/python3/dist-packages/tool.py\n\
         ENV PYTHONPATH=/libs",
    );
    let sum = case.sh(&format!("sha256sum {} | cut -c -64", wheel(&case, "deps/wheels", "2.0")));
    let text = "\u{feff}-r ../deps/all.txt\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let all = format!(
        "--no-index\n-f wheels\ntool==2.0 \\\n --hash=sha256:{sum}\nabsent==1; sys_platform == 'win32'\n"
    );
    case.add("app.py", APP).add("requirements.txt", text).write("deps/all.txt", all);
    let run = |words: &str| case.send(&format!("--image-base={base} {words} app.py"));
    let flag = format!("--requirements={}/requirements.txt", case.name);

    assert_eq!(run(&flag).ok().says("requirements.txt: tool-2.0").stdout(), "2.0 True 2.0 | 2.0 True 2.0");
    assert!(case.result("CTX/Dockerfile").contains("packages of requirements.txt"));
    case.add("app.py", "import tool; print(tool.VERSION)");
    assert_eq!(run(&flag).ok().says("Reusing the packages").stdout(), "2.0");
    case.add("app.py", "import tool; print(tool.VERSION); import absent");
    assert_eq!(run("").exits(1).blames(&["absent is not in the image", "--requirements="]).stdout(), "base");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_pushed_layer_is_found_again_with_no_engine_and_holds_no_credential() {
    let case = Case::new();
    let (index, requests) = private_index(&case, &wheel(&case, "wheels", "3.0"));
    case.add("app.py", APP).add("r.txt", "tool\n-r private.txt").add("private.txt", format!("# {index}"));
    let build = |words: &str, index: &str| {
        let build = case.gen_image(&format!("--requirements={}/r.txt {words}", case.name));
        build.env("PIP_INDEX_URL", index).env("PIP_TRUSTED_HOST", HUB).env("RUST_LOG", "debug")
    };
    build("", &index).exits(125).says("pip needs an engine");
    let first = build(&format!("--i={}:first", case.image()), &index).env("DOCKER_HOST", lab::socket(4)).ok();
    first.says("tool-3.0").says("private.txt may hold credentials").never_said(TOKEN);

    let asked = requests.load(Ordering::Relaxed);
    build("", &index.replace(TOKEN, "the-next-jobs")).ok().never_said("Installed");
    assert_eq!(case.run(On::Swarm, "app.py").ok().stdout(), "3.0 True 3.0 | 3.0 True 3.0");
    assert_eq!(requests.load(Ordering::Relaxed), asked);
    let search = format!(
        "docker -H {} save {} | grep -ac {TOKEN} || grep -rl {TOKEN} *-results || true",
        lab::socket(4),
        case.image()
    );
    docker(4, &format!("pull -q {}", case.image()));
    assert_eq!(case.sh(&search), "0");
    assert_eq!(
        docker(4, &format!("run --rm --network=none {} stat -c %a /tmp /usr/local/lib", case.image())),
        "1777\n755"
    );
}

/// The lab has no emulator. Its foreign base is native, with a pip that chooses otherwise.
#[test]
#[ignore = "needs the lab"]
fn each_platform_gets_the_packages_that_its_own_pip_chooses() {
    let case = Case::new();
    let native = docker(4, "version -f {{.Server.Arch}}");
    let base = registry::multi_platform_base(&case, registry::OCI_INDEX, &[&native, "riscv64 PIP_PRE=1"]);
    wheel(&case, "wheels", "1.0");
    wheel(&case, "wheels", "2.0rc1");
    case.write("r.txt", "--no-index\n-f wheels\ntool");
    let build = |words: &str| case.gen_image(&format!("--image-base={base} --requirements=r.txt {words}"));
    let both = format!("--platform=linux/{native},linux/riscv64");

    build("").env("DOCKER_HOST", lab::socket(4)).ok().says(&format!("the image is for linux/{native} alone"));
    build(&both)
        .env("DOCKER_HOST", lab::socket(4))
        .ok()
        .says("Reusing")
        .says("tool-2.0rc1")
        .never_said("tool-1.0");
    build(&format!("{both} --i={}:next", case.image())).ok().never_said("Installed");
    for (platform, version) in [(&native[..], "1.0"), ("riscv64", "2.0rc1")] {
        let image = format!("--platform=linux/{platform} {}:next", case.image());
        assert_eq!(docker(4, &format!("run --rm --pull=always --network=none {image} tool")), version);
    }
}

#[test]
#[ignore = "needs the lab"]
fn one_engine_keeps_the_result_as_an_image_and_an_empty_file_gives_just_bytecode() {
    let case = Case::new();
    let base = case.base("RUN rm -r /usr/lib/python3/dist-packages/*");
    case.add("app", "#!/bin/sh\nls /usr/lib/python3.11/json/__pycache__ | grep -c opt-1")
        .write("r.txt", "# none\n");
    let run = || {
        case.manage(
            On::Plain,
            &format!("--w=1 --c={} --image-base={base} --requirements=r.txt ./app", case.name),
        )
    };
    assert_eq!(run().ok().says("Wrote bytecode").stdout(), "5");
    assert_eq!(run().ok().never_said("Wrote bytecode").stdout(), "5");
    case.write("r.txt", "tool");
    run().exits(125).says("needs a base image with python3, 3.7 or later, and its pip");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn pips_failure_is_shown_as_pips_and_no_pip_outlives_its_client() {
    let case = Case::new();
    let (index, _) = private_index(&case, &wheel(&case, "wheels", "1.0"));
    let image = format!("--image-base={}", case.base(&format!("LABEL case={}", case.name)));
    let run = |text: String| case.write("r.txt", text).send(&format!("{image} --requirements=r.txt app.py"));
    let far_wheel =
        index.replace(&format!("ci:{TOKEN}@"), "").replace("simple", "${SECRET}/a-1-py3-none-any.whl");
    let failed = |text| {
        run(text)
            .env("SECRET", TOKEN)
            .env("PIP_TRUSTED_HOST", HUB)
            .exits(125)
            .says("pip says")
            .never_said(TOKEN)
    };
    failed(format!("-i {index}\ntool==9")).says("| ERROR: No matching distribution found for tool==9");
    failed(far_wheel).says("401");

    let silent = servers::serve(HUB, |client| servers::read_head(&client).map(|_| std::thread::park()));
    let pips = || docker(1, &format!("ps -aqf label=case={}", case.name));
    assert_eq!((pips(), case.caches(1)), (String::new(), Vec::new()));
    let running = run(format!("http://{silent}/a-1-py3-none-any.whl")).env("PIP_TIMEOUT", "900").spawn();
    running.says("Collecting").signal(SIGKILL).code();
    eventually("pip's container to go", || pips().is_empty());
    case.assert_clean();
}

#[test]
fn a_wrong_requirements_file_is_refused_before_anything_is_reached() {
    let case = Case::offline();
    case.add("requirements.txt", "-r other.txt").write("latin.txt", b"six\ncaf\xe9\n");
    let refused = |file: &str| case.gen_image(&format!("--requirements={file}")).exits(2);
    refused("requirements.txt").says(&format!("did you mean {}/requirements.txt?", case.context().display()));
    refused(&format!("{}/requirements.txt", case.name)).says("other.txt");
    refused("latn.txt").says("did you mean latin.txt?");
    refused("latin.txt").says("latin.txt:2");
    case.write("environment.yml", "dependencies:\n- six").write("pyproject.toml", "[project]");
    refused("environment.yml").says("conda environment file").says("pip list --format=freeze");
    refused("pyproject.toml").says("the one line `-e ");
    refused(&case.name).says("is a folder");
    refused("/dev/zero").says("larger than the limit");
    case.rcd("--w=1 --i=a/b --requirements=latin.txt app.py").exits(2).says("add --build");
}

#[test]
#[ignore = "needs the lab"]
fn an_editable_project_is_installed_once_into_the_python_that_the_run_names() {
    let case = Case::new();
    let base = case.base("RUN python3 -m venv --without-pip --system-site-packages /env");
    let setup = "import setuptools\nassert open('r.txt').read().startswith('# é')\nsetuptools.setup(name='mine', version='4.2', py_modules=['mine'])";
    case.add("lib/setup.py", setup)
        .add("lib/r.txt", format!("# é ${{NAME}}\n--no-index -f ${{NAME}}\n-e {}/lib\n", case.name));
    case.add("app", "#!/bin/sh\npython3 -c 'import mine, sys, importlib.metadata as m; print(sys.prefix, m.version(\"mine\"), mine.X)'");
    let run = |value: &str| {
        let flags = format!(
            "--image-base={base} --env=PATH=/env/bin:/usr/bin --requirements={}/lib/r.txt ./app",
            case.name
        );
        // A variable's value is hidden in what pip says, and this one is in our own last line too.
        case.add("lib/mine.py", format!("X = {value}")).send(&flags).env("NAME", "docker").ok()
    };
    assert_eq!(run("1").stdout(), "/env 4.2 1");
    assert_eq!(run("22").says("Reusing").stdout(), "/env 4.2 22");
}

/// Runs Python code in a container of the image that the requirements give. The plain engine builds it.
fn with_packages(case: &Case, words: &str, code: &str) -> (Running, String) {
    let built = case
        .gen_image(&format!("--no-push --requirements=r.txt {words}"))
        .env("DOCKER_HOST", lab::socket(4))
        .ok();
    let python = lab::docker_on(4, &format!("run --rm --network=none {} python3 -c", case.image()));
    (built, python.arg(code).ok().stdout())
}

#[test]
#[ignore = "needs the lab"]
fn packages_work_as_in_a_fresh_virtual_environment_whatever_the_base_has() {
    let case = Case::new();
    // The base's `plots` is laid out as Debian's matplotlib is.
    let site = "/usr/lib/python3/dist-packages";
    let metadata = |name, more| format!("Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n{more}");
    case.write("base/site/tool.py", "VERSION = '1.0'")
        .write("base/site/tool-1.0.dist-info/METADATA", metadata("tool", ""))
        .write("base/site/old-1.0.dist-info/METADATA", metadata("old", "Requires-Dist: tool<2"))
        .write("base/site/kits/__init__.py", "")
        .write("base/site/kits/three.py", "WHOSE = 'base'")
        .write("base/site/kits/other.py", "WHOSE = 'base'")
        .write("base/site/plots-1.0-nspkg.pth", format!("import sys, types; m = sys.modules.setdefault('kits', types.ModuleType('kits')); m.__path__ = ['{site}/kits']"));
    let base = format!("--image-base={}", case.base(&format!("COPY site {site}")));
    wheel(&case, "pycompss/wheels", "2.0");
    let files = [("kits/three.py", "WHOSE = 'ours'"), ("DATA/lib/libplots.so", "library")];
    let needs = "Requires-Dist: pycompss>=3.0,<4\nRequires-Dist: newer";
    wheel_with(&case, "wheels", ("plots", "2.0"), needs, &files);
    wheel_with(&case, "wheels", ("newer", "1.0"), "Requires-Dist: pycompss>=3.2,<4", &[]);
    wheel_with(&case, "wheels", ("pycompss", "3.3.1"), "", &[("second_runtime.py", "")]);
    case.write("r.txt", "--no-index\n-f wheels\n-f pycompss/wheels\ntool\nplots\npycompss");
    let look = "import sys, tool, kits.three, kits.other, importlib.util as u\n\
                print(tool.VERSION, kits.three.WHOSE, kits.other.WHOSE, open(sys.prefix + '/lib/libplots.so').read(), u.find_spec('second_runtime'))";
    let twice = format!(
        "import subprocess, sys; exec({look:?}, {{}}); sys.stdout.flush(); subprocess.run([sys.executable, '-c', {look:?}])"
    );
    let (built, seen) = with_packages(&case, &base, &twice);
    assert_eq!(seen, ["2.0 ours base library None"; 2].join("\n"));
    built
        .says("note: r.txt:6: pycompss is skipped")
        .says("depends on pycompss")
        .says("If you import old, list it too");

    // With nothing to install it from, the base's copy does, and that result is not kept.
    for _ in 0..2 {
        let (built, seen) =
            with_packages(case.write("r.txt", "--no-index\ntool"), &base, "import tool; print(tool.VERSION)");
        built.says("warning: pip failed in a fresh environment").says("from the base image: tool.");
        assert_eq!(seen, "1.0");
    }
}

#[test]
#[ignore = "needs the lab"]
fn an_editable_project_is_installed_again_when_anything_that_its_build_read_has_changed() {
    let case = Case::new();
    for version in ["1.0", "2.0", "3.0"] {
        wheel(&case, "wheels", version);
    }
    // No rule could tell from this text which file it reads.
    let setup = "import glob, setuptools\npins = [open(it).read().strip('# ') for it in glob.glob('deps/*')]\n\
                 setuptools.setup(name='mine', version='1', py_modules=['mine'], install_requires=pins)";
    case.add("setup.py", setup).add("mine.py", "X = 1").add("deps/a.pins", "tool==1.0");
    case.write("r.txt", format!("--no-index\n-f wheels\n-e ./{}", case.name));
    let look = || with_packages(&case, "", "import mine, tool; print(mine.X, tool.VERSION)");
    assert_eq!(look().1, "1 1.0");
    case.add("mine.py", "X = 2");
    let (built, seen) = look();
    built.says("Reusing");
    assert_eq!(seen, "2 1.0");
    case.add("deps/a.pins", "tool==2.0");
    assert_eq!(look().1, "2 2.0");
    case.sh("cd t*; mv deps/a.pins deps/a.py");
    assert_eq!(look().1, "2 2.0");
    case.add("deps/a.py", "# tool==3.0");
    assert_eq!(look().1, "2 3.0");
}

#[test]
#[ignore = "needs the lab"]
fn pip_uses_the_proxy_of_dockers_configuration_and_a_failure_names_it() {
    let case = Case::new();
    let (index, requests) = private_index(&case, &wheel(&case, "wheels", "1.0"));
    // That server answers for any host, as a proxy does.
    let proxy = index.replace(&format!("ci:{TOKEN}@"), "").replace("/simple", "");
    case.write(
        "r.txt",
        format!("# {}\n-i http://ci:{TOKEN}@index.invalid\n--trusted-host index.invalid\ntool", case.name),
    );
    let build = |proxy: &str| {
        case.write(
            ".docker/config.json",
            format!(r#"{{"proxies": {{"default": {{"httpProxy": "{proxy}"}}}}}}"#),
        );
        case.gen_image("--requirements=r.txt").env("DOCKER_HOST", lab::socket(4)).env("PIP_RETRIES", "1")
    };
    build(&format!("http://me:{TOKEN}@127.0.0.1:1"))
        .exits(125)
        .says("`proxies` in Docker's config.json")
        .never_said(TOKEN);
    build(&proxy).ok().says("tool-1.0");
    assert!(requests.load(Ordering::Relaxed) > 0);
}
