//! `--setup`, and what the results say of how they were made.

use crate::support::wheels::wheel;
use crate::support::*;

/// It installs a Debian package, deletes from the base, and leaves a time that tells one of its runs from another.
const SCRIPT: &str =
    "dpkg -i *.deb\r\nrm -r /usr/games /usr/bin/yes\r\ndate +%s%N >/etc/when\r\nsleep 1000 &\r\n";
const LOOK: &str =
    "#!/bin/sh\necho $(greet) $(tool) $(ls -d /usr/games /usr/bin/yes 2>/dev/null) $(cat /etc/when)";

fn build_package(case: &Case, word: &str) {
    let control = "Package: greet\nVersion: 1\nArchitecture: all\nMaintainer: nobody\nDescription: greets\n";
    case.write("deb/DEBIAN/control", control).write("deb/usr/bin/greet", format!("#!/bin/sh\necho {word}"));
    case.sh("dpkg-deb --root-owner-group -Zgzip -b deb greet.deb");
}

fn project() -> Case {
    let case = Case::new();
    case.add("look", LOOK).add("app", "#!/bin/sh\n./look; ssh worker1 $PWD/look");
    case.write("setup.sh", format!("# {}\r\n{SCRIPT}", case.name))
        .write("r.txt", "--no-index\n-f wheels\ntool==1.0");
    for version in ["1.0", "2.0"] {
        wheel(&case, "wheels", version);
    }
    build_package(&case, "hello");
    case
}

/// Checks what both containers see, and returns the time of the script's run.
fn sees(said: Running, words: &str) -> String {
    let lines: Vec<_> = said.never_said("warning").stdout().lines().map(str::to_owned).collect();
    let (seen, when) = lines[0].rsplit_once(' ').unwrap();
    assert_eq!((seen, &lines[1]), (words, &lines[0]));
    when.into()
}

fn runs_once_until_an_input_changes(case: &Case, run: impl Fn(&str) -> Cmd) {
    let run = || run("--setup=setup.sh --requirements=r.txt ./app").ok();
    let first = sees(run().says("Ran setup.sh with greet.deb"), "hello 1.0");
    case.write("r.txt", "--no-index\n-f wheels\ntool==2.0").add("unrelated", "");
    assert_eq!(sees(run().says("Reusing the result of setup.sh"), "hello 2.0"), first);
    assert_eq!(case.result("debug/requirements.lock"), "tool==2.0\n");
    build_package(case, "bye");
    assert_ne!(sees(run(), "bye 2.0"), first);
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn with_no_registry_the_script_runs_once_and_before_pip() {
    let case = project();
    runs_once_until_an_input_changes(&case, |words| case.send(words));
    case.add("app", "#!/bin/sh\nssh worker1 'echo >>$(python3 -c \"import tool; print(tool.__file__)\")'");
    case.send("--setup=setup.sh --requirements=r.txt ./app").exits(1).says("Read-only file system");
}

#[test]
#[ignore = "needs the lab"]
fn with_a_registry_too_and_a_new_tag_needs_no_engine() {
    let case = project();
    runs_once_until_an_input_changes(&case, |words| {
        case.run(On::Swarm, &format!("--build --c={} {words}", case.name))
    });
    let tagged = case.gen_image(&format!("--setup=setup.sh --requirements=r.txt --i={}:next", case.image()));
    tagged.ok().says("Reusing the result of setup.sh").says("Reusing the packages");
}

#[test]
#[ignore = "needs the lab"]
fn on_one_engine_too() {
    let mut case = project();
    runs_once_until_an_input_changes(&case, |words| {
        case.manage(On::Plain, &format!("--w=1 --c={} {words}", case.name))
    });
    case.use_engine(lab::PODMAN);
    let words = format!("--w=1 --c={} --setup=setup.sh --requirements=r.txt ./app", case.name);
    sees(case.manage(On::Plain, &words).ok(), "bye 2.0");
}

#[test]
#[ignore = "needs the lab"]
fn a_failure_is_the_scripts_own_and_no_credential_is_kept() {
    let case = Case::new();
    case.add("app", "#!/bin/sh\ncat /etc/length").write("unnamed", "");
    let run = |script: &str| {
        case.write("setup.sh", format!("# secrets: TOKEN\n{script}"));
        case.send("--setup=setup.sh ./app").env("TOKEN", "s3cret-token")
    };
    let said = run("echo using $TOKEN\ncat un'named'\necho went on")
        .exits(125)
        .says("the set-up script setup.sh failed");
    said.says("exited with code 1")
        .says("| using ****")
        .says("# inputs:")
        .never_said("went on")
        .never_said("workers ready");
    run("echo $TOKEN >/root/.netrc")
        .exits(125)
        .says("left a credential in /root/.netrc")
        .never_said("s3cret");
    run("true").env("TOKEN", "").exits(2).says("not set: TOKEN");
    assert_eq!(run("echo $TOKEN >kept; wc -c <kept >/etc/length").ok().stdout(), "13");
    assert_eq!(case.sh("grep -rl s3cret *-results || true"), "");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn the_results_say_how_they_were_made_and_their_dockerfile_runs_the_code() {
    let case = project();
    let file = format!(
        "context-dir = '.'\nsetup = 'setup.sh'\nrequirements = 'r.txt'\nenv = ['A=s3cret']\n[profile.lab]\ns = '{MANAGER}'\nw = 1"
    );
    case.sh(&format!("mv setup.sh r.txt wheels greet.deb {}", case.name));
    case.add("runcompss-docker.toml", file);
    let in_context = |script: &str| case.sh(&format!("cd {}; {script}", case.name));
    let commit = in_context(
        "git init -q; git add .; git -c user.name=A -c user.email=a@a.test commit -qm .; git rev-parse HEAD",
    );
    let results = case.context().join(format!("{}-results", case.name));
    let run = |words: &str| {
        in_context(&format!(
            "runcompss-docker --profile=lab --c-memory=1 --c-cpu-units=1 {words} -d ./app 7"
        ));
        serde_json::from_str::<serde_json::Value>(&case.read(results.join("run.json"))).unwrap()
    };
    for route in [String::new(), format!("--build --i={}", case.image())] {
        let json = run(&route);
        assert_eq!(json["git"], serde_json::json!({ "commit": commit, "dirty": false }));
        assert_eq!(json["worker_size"], serde_json::json!({ "cpus": 1.0, "memory": 1 << 30 }));
        let command = json["command"]
            .as_array()
            .unwrap()
            .iter()
            .flat_map(|it| it.as_str())
            .collect::<Vec<_>>()
            .join(" ");
        assert!(
            command.starts_with(
                "--context-dir=. --setup=setup.sh --requirements=r.txt --env=A --swarm-manager="
            ),
            "{command}"
        );
        assert!(command.ends_with(" -d ./app 7") && json["version"] == env!("CARGO_PKG_VERSION"));
        assert_eq!(in_context("grep -rl s3cret *-results || true"), "");

        let image = docker(4, &format!("build -q --network=none {}", results.join(&case.name).display()));
        let seen = docker(4, &format!("run --rm --network=none {image} {}/look", case.context().display()));
        assert!(seen.starts_with("hello 1.0 1"), "{seen}");
    }
    case.add("new.py", "");
    assert_eq!(run("")["git"]["dirty"], true);
}
