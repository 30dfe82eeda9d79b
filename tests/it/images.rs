//! What goes into an image, and what goes over the wire.

use std::sync::{Arc, Mutex};

use crate::support::registry::{self, DOCKER_INDEX, OCI_INDEX, Registry};
use crate::support::servers::meddling;
use crate::support::*;

/// Runs a shell command in an image, on the plain engine.
fn inside(image: &str, script: &str) -> String {
    lab::docker_on(4, &format!("run --rm --network=none {image} bash -c")).arg(script).ok().stdout()
}

fn listing(case: &Case, image: &str) -> String {
    inside(
        image,
        &format!("cd {}; find . -mindepth 1 -printf '%p %y %m %U %l\\n' | sort", case.context().display()),
    )
}

fn no_push(case: &Case, words: &str) -> Cmd {
    case.gen_image("--no-push").words(words).env("DOCKER_HOST", lab::socket(4))
}

/// The lab's registry behind a proxy that notes each request. Returns the flags that use it.
fn watched(
    case: &Case,
    meddle: impl Fn(&str, usize) -> Option<&'static str> + Send + Sync + 'static,
) -> (String, Arc<Mutex<Vec<String>>>) {
    let log = Arc::new(Mutex::new(Vec::new()));
    let seen = log.clone();
    let proxy = meddling("127.0.0.1", REGISTRY, move |line| {
        let mut seen = seen.lock().unwrap();
        seen.push(line.to_owned());
        meddle(line, seen.iter().filter(|earlier| *earlier == line).count())
    });
    (format!("--i={proxy}/{} --image-base={proxy}/base", case.name), log)
}

fn uploads(log: &Mutex<Vec<String>>) -> usize {
    std::mem::take(&mut *log.lock().unwrap())
        .iter()
        .filter(|line| line.starts_with("PUT") && line.contains("/blobs/"))
        .count()
}

#[test]
#[ignore = "needs the lab"]
fn a_push_needs_no_engine_mounts_the_base_and_sends_only_what_changed() {
    let case = Case::new();
    case.add("main.py", "print(1)").add("data/big.bin", noise("big", 3 << 20)).add("data/small.csv", "1,2");
    let (flags, log) = watched(&case, |_, _| None);
    case.gen_image(&flags).ok().says("3 MB sent");
    let base = registry::get(&case, "base/manifests/latest");
    for layer in base["layers"].as_array().unwrap() {
        let hex = &layer["digest"].as_str().unwrap()[7..];
        let about: Vec<_> = log
            .lock()
            .unwrap()
            .iter()
            .filter(|line| line.contains(hex) && !line.starts_with("HEAD"))
            .cloned()
            .collect();
        assert!(about.len() == 1 && about[0].contains("mount="), "{about:?}");
    }
    assert!(log.lock().unwrap().last().unwrap().contains("/manifests/latest"), "the tag moves last");
    assert_eq!(uploads(&log), 4, "three layers and the configuration");

    case.add("main.py", "print(2)").gen_image(&flags).ok().says("KB sent");
    assert_eq!(uploads(&log), 2, "one layer and the configuration");
    case.gen_image(&flags.replace(&case.name, &format!("{}:another-tag", case.name))).ok();
    assert_eq!(uploads(&log), 0);
}

#[test]
#[ignore = "needs the lab"]
fn the_same_content_gives_the_same_digest_and_the_layers_are_bounded() {
    let case = Case::new();
    let mut names: Vec<_> =
        (0..300).map(|n| format!("d{}/f{n}.{}", n % 7, ["py", "csv", "jar"][n % 3])).collect();
    let mut push = |repository: &str, threads| {
        case.sh(&format!("rm -r {0}; mkdir {0}", case.name));
        names.reverse();
        names
            .iter()
            .for_each(|name| _ = case.add(name, name.repeat(if name.contains("0.") { 70_000 } else { 1 })));
        let pinned = case
            .gen_image(&format!("--i={}/{repository}", case.image()))
            .env("RAYON_NUM_THREADS", threads)
            .ok()
            .stdout();
        pinned.split_once('@').unwrap().1.to_owned()
    };
    assert_eq!(push("a", "1"), push("b", "5"));
    let layers = |name: &str| {
        registry::get(&case, &format!("{name}/manifests/latest"))["layers"].as_array().unwrap().len()
    };
    assert!((8..=16).contains(&(layers(&format!("{}/a", case.name)) - layers("base"))));
}

#[test]
#[ignore = "needs the lab"]
fn python_does_not_trust_a_pyc_after_an_edit_of_the_same_size() {
    let case = Case::new();
    let (context, socket) = (case.context().display().to_string(), lab::socket(4));
    let first = case.add("m.py", "print('old')").gen_image("").ok().stdout();
    case.sh(&format!(
        "unset DOCKER_TLS_VERIFY; docker -H {socket} run --rm --network=none -w {context} {first} \
         sh -c 'python3 -c \"import m\" >&2; tar c __pycache__' | tar x -C {context}"
    ));
    let second = case.add("m.py", "print('new')").gen_image("").ok().stdout();
    assert_eq!(
        inside(&second, &format!("cd {context}; test -d __pycache__ && python3 -c 'import m'")),
        "new"
    );
}

#[test]
#[ignore = "needs the lab"]
fn both_routes_give_the_same_files_and_keep_the_base_as_it_was() {
    let case = Case::new();
    case.add("bin/tool", "#!/bin/sh")
        .add("data/big", noise("big", 100_000))
        .sh("cd t*; mkdir empty; chmod 700 data; ln -s bin/tool link");
    let base = case.base("ENV KEPT=yes\nWORKDIR /srv\nLABEL theirs=too\nEXPOSE 22");
    let pushed = case.gen_image("--image-base").arg(&base).ok().stdout();
    let local = format!("{}:local", case.name);
    assert_eq!(no_push(&case, &format!("--i={local} --image-base={base}")).ok().stdout(), local);
    assert_eq!(listing(&case, &pushed), listing(&case, &local));
    assert!(listing(&case, &local).contains("./data d 700 0"));
    for image in [&pushed, &local] {
        assert_eq!(inside(image, "echo $KEPT $PWD; stat -c '%a %U' /tmp"), "yes /srv\n1777 root");
        let format = r#"{{.Config.Labels.theirs}} {{.Config.Cmd}} {{len .Config.ExposedPorts}} {{index .Config.Labels "runcompss-docker.context"}}"#;
        assert_eq!(
            docker(4, &format!("inspect -f '{format}' {image}")),
            format!("too [/usr/sbin/sshd -D] 1 {}", case.context().display())
        );
    }
}

#[test]
#[ignore = "needs the lab"]
fn a_context_under_root_leaves_its_mode_alone() {
    let case = Case::new();
    let script = format!(
        "mount --bind . /root; cd /; compss_docker_gen_image --c=/root/{} --i={}",
        case.name,
        case.image()
    );
    case.sh("mkdir bin; cp $(which compss_docker_gen_image) bin");
    let pinned = case.command("unshare", "--mount sh -ec").arg(script).ok().stdout();
    assert_eq!(inside(&pinned, "stat -c '%a %U' /root; ls /root/.ssh/id_rsa"), "700 root\n/root/.ssh/id_rsa");
}

#[test]
#[ignore = "needs the lab"]
fn a_base_that_only_the_engine_has_goes_through_the_engine() {
    let case = Case::new();
    let base = format!("{}-only-here", case.image());
    case.add("app", "#!/bin/sh\necho ran")
        .gen_image("--image-base")
        .arg(&base)
        .exits(125)
        .says("cannot read the base image");
    docker(4, &format!("tag {BASE} {base}"));
    let through_engine = |words: &str| {
        case.gen_image(&format!("--image-base={base} {words}")).env("DOCKER_HOST", lab::socket(4))
    };
    let pinned = through_engine("").ok().says("from the local engine").stdout();
    assert_eq!(case.run(On::Swarm, "./app").ok().stdout(), "ran");
    assert_eq!(case.run_json()["image"], pinned);
    let (busy, _) =
        watched(&case, |line, _| line.contains("/v2/base/").then_some("429 Slow Down\r\nRetry-After: 0"));
    docker(4, &format!("tag {BASE} {}", busy.split_once("--image-base=").unwrap().1));
    through_engine(&busy).exits(125).says("429");
    // The engine reports this failure inside a stream whose status is 200.
    assert_eq!(through_engine(&format!("--i={HUB}:1/closed")).exits(125).says("cannot push").stdout(), "");
}

#[test]
#[ignore = "needs the lab"]
fn an_unpushed_image_runs_on_its_own_engine_only() {
    let case = Case::new();
    case.gen_image("--no-push").env("DOCKER_HOST", lab::socket(1)).ok();
    case.run(On::Swarm, "./app").exits(125).says("only in the manager's engine");
    // On that engine, a name means whichever was built last, also if the engine is busy.
    let busy = servers::slow_socket(&case.path("busy.sock"), lab::socket(4));
    for (version, flag) in [("1", "--no-push"), ("2", ""), ("3", "--no-push")] {
        case.add("app", format!("#!/bin/sh\necho {version}")).gen_image(flag).env("DOCKER_HOST", &busy).ok();
        assert_eq!(case.run(On::Plain, "./app").ok().stdout(), version);
    }
}

#[test]
#[ignore = "needs the lab"]
fn every_platform_of_the_base_is_kept_in_its_own_dialect() {
    let case = Case::new();
    case.add("app", "#!/bin/sh\necho ran");
    let platforms = |index: &serde_json::Value| -> Vec<String> {
        index["manifests"]
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| entry["platform"]["architecture"].as_str().unwrap().into())
            .collect()
    };
    for dialect in [OCI_INDEX, DOCKER_INDEX] {
        let base =
            format!("--image-base={}", registry::multi_platform_base(&case, dialect, &["arm64", "amd64"]));
        let pushed = || registry::get(&case, &format!("{}/manifests/latest", case.name));
        case.gen_image(&base).ok();
        assert_eq!(
            (platforms(&pushed()), pushed()["mediaType"].clone()),
            (vec!["arm64".into(), "amd64".into()], dialect.into())
        );
        let manifest = registry::get(
            &case,
            &format!("{}/manifests/{}", case.name, pushed()["manifests"][0]["digest"].as_str().unwrap()),
        );
        assert_eq!(manifest.to_string().contains("vnd.docker"), dialect == DOCKER_INDEX);
        assert_eq!(case.run(On::Swarm, "./app").ok().stdout(), "ran");
        case.gen_image(&format!("{base} --platform=linux/arm64")).ok();
        assert_eq!(platforms(&pushed()), ["arm64"]);
        case.gen_image(&format!("{base} --platform=linux/riscv64"))
            .exits(125)
            .says("one of linux/arm64, linux/amd64");
    }
}

#[test]
#[ignore = "needs the lab"]
fn a_base_in_another_registry_is_streamed_once() {
    let case = Case::new();
    let other = Registry::start(&case, serde_json::json!({}));
    case.gen_image(&format!("--i={}/app", other.host))
        .exits(125)
        .says(&format!("--insecure-registry={}", other.host));
    let pinned = case.add("a", "1").gen_image(&other.flags()).ok().says("of the base image to").stdout();
    assert_eq!(listing(&case, &pinned), "./a f 644 0");
    case.add("a", "2").gen_image(&other.flags()).ok().never_said("of the base image to");
}

#[test]
#[ignore = "needs the lab"]
fn passing_faults_are_retried_and_a_failed_push_leaves_the_old_image() {
    let case = Case::new();
    let (uploads, faults) = (Mutex::new(0), ["503 Busy", "429 Slow Down\r\nRetry-After: 1", "reset"]);
    let (flags, _) = watched(&case, move |line, times| match line.split(' ').next() {
        Some("PUT") if line.contains("/blobs/") => {
            faults.get(std::mem::replace(&mut *uploads.lock().unwrap(), 9)).copied()
        }
        _ if times == 1 => Some(faults[line.len() % 3]),
        _ => None,
    });
    let old = case.add("big", noise("big", 1 << 20)).gen_image(&flags).ok().stdout();
    let tagged = || registry::get(&case, &format!("{}/manifests/latest", case.name));
    let before = tagged();
    assert_eq!(
        listing(&case, &format!("{}@{}", case.image(), old.split_once('@').unwrap().1)),
        "./big f 644 0"
    );

    let (flags, _) = watched(&case, |line, _| {
        (line.starts_with("PUT") && line.contains("/blobs/")).then_some("500 Broken\r\nRetry-After: 0")
    });
    case.add("big", noise("other", 1 << 20)).gen_image(&flags).exits(125).says("gave up after").says("500");
    assert_eq!(tagged(), before);
}

#[test]
#[ignore = "needs the lab"]
fn dockerignore_leaves_out_what_docker_build_does() {
    let case = Case::new();
    for name in [
        "foo",
        "a/foo",
        "a/b/foo/x",
        "dir/keep",
        "dir/drop",
        "dir/sub/keep",
        "x.md",
        "README.md",
        "a/y.md",
        "t1",
        "t22",
        "#c",
        "a+b",
        "[x]",
    ] {
        case.add(name, name);
    }
    case.write("Dockerfile", format!("FROM {BASE}\nCOPY . {}", case.context().display()));
    for (number, rules) in [
        "foo\n**/b",
        "**/foo\n*.md\n!README.md",
        "\u{feff}dir\r\n!dir/keep\r\n# comment\r\n  t?  \r\n",
        "*\n!a/**\n!dir/sub\n/a/b/../foo/",
        "dir/drop\n!**/keep\nt[0-9][^3]\na+b\n\\[x\\]\n*/*.md",
        "dir/**\n.dockerignore\n./a/*/foo\n**.md",
    ]
    .into_iter()
    .enumerate()
    {
        let (ours, theirs) =
            (case.add(".dockerignore", rules).gen_image("").ok().stdout(), format!("{}:{number}", case.name));
        docker(
            4,
            &format!(
                "build -q -t {theirs} -f {} {}",
                case.path("Dockerfile").display(),
                case.context().display()
            ),
        );
        // With a Dockerfile from outside the context, the CLI rewrites .dockerignore's mode.
        let list = |image: &str| listing(&case, image).replace(".dockerignore f 600", ".dockerignore f 644");
        assert_eq!(list(&ours), list(&theirs), "{rules}");
    }
    // The lab has only the legacy builder, which would send nothing here. BuildKit sends these.
    let ours = case.add(".dockerignore", "*\n!**/keep").gen_image("").ok().stdout();
    assert_eq!(
        inside(&ours, &format!("cd {}; find . -type f | sort", case.context().display())),
        "./dir/keep\n./dir/sub/keep"
    );
}

#[test]
#[ignore = "needs the lab"]
fn our_own_folders_stay_out_and_what_cannot_go_in_is_named() {
    let case = Case::new();
    for folder in ["results", "results.2", "compose"] {
        case.add(&format!("{}-{folder}/file", case.name), "ours");
    }
    for file in ["run.json", "application_log.out", "application_log.err"] {
        case.add(&format!("named-by-the-user/{file}"), "ours");
    }
    case.add(&format!("expected/{}-results/file", case.name), "theirs").sh("cd t*; mkfifo pipe");
    let pinned = case.gen_image("").ok().says("are left out: pipe").stdout();
    let files = inside(&pinned, &format!("cd {}; find . ! -type d", case.context().display()));
    assert_eq!(files, format!("./expected/{}-results/file", case.name));

    case.sh("cd t*; mkdir .git; truncate -s 101M .git/pack");
    case.gen_image("").ok().says("101 MB").says("the largest entries are .git (101 MB)");
    case.add("sub/.wh.x", "").gen_image("").exits(125).says("sub/.wh.x").says("rename it");
}

#[test]
#[ignore = "needs the lab"]
fn source_date_epoch_dates_the_image() {
    let case = Case::new();
    let created = |epoch: &str| {
        case.gen_image("").env("SOURCE_DATE_EPOCH", epoch).ok();
        let manifest = registry::get(&case, &format!("{}/manifests/latest", case.name));
        let config = manifest["config"]["digest"].as_str().unwrap();
        registry::get(&case, &format!("{}/blobs/{config}", case.name))["created"].clone()
    };
    assert_eq!(created("1800000000"), "2027-01-15T08:00:00Z");
    assert_eq!(created(""), docker(4, &format!("inspect -f {{{{.Created}}}} {BASE}")));
    case.gen_image("").env("SOURCE_DATE_EPOCH", "2027-01-15").exits(2).says("date +%s");
}
