//! What happens before any connection is made.

use std::net::TcpListener;

use serde_yaml::Value;

use crate::support::*;

/// The manual's addresses belong to strangers, so its command lines run with no network at all.
fn dry_run_without_network(case: &Case, words: &str, name: &str) -> String {
    case.command("unshare", "--user --net runcompss-docker --dry-run").words(words).ok();
    ["docker-compose.yml", "project.xml", "resources.xml"]
        .map(|file| case.read(format!("{name}-compose/{file}")))
        .join("\n")
}

fn services(case: &Case, words: &str) -> Value {
    let folder = case.rcd("--dry-run").words(words).ok().stderr();
    let folder = folder.split("cd ").nth(1).unwrap().lines().next().unwrap().to_owned();
    serde_yaml::from_str::<Value>(&case.read(format!("{folder}/docker-compose.yml"))).unwrap()["services"]
        .clone()
}

fn context(services: &Value) -> serde_json::Value {
    serde_json::from_str::<serde_json::Value>(command(services)[0]).unwrap()["context"].take()
}

fn command(services: &Value) -> Vec<&str> {
    services["master"]["command"].as_sequence().unwrap().iter().map(|word| word.as_str().unwrap()).collect()
}

#[test]
fn the_manuals_matmul_gives_its_plan() {
    let line = "--worker-containers=5 --swarm-manager='129.114.108.8:4000' --context-dir='/home/john/matmul' \
                --image-name='john123/matmul-example' --classpath=/home/john/matmul/matmul.jar -d matmul.objects.Matmul 16 4";
    insta::assert_snapshot!(dry_run_without_network(&Case::offline(), line, "matmul"));
}

#[test]
fn the_manuals_kmeans_gives_its_plan() {
    let line = "--w=30 --s='110.3.14.159:26535' --c='/home/laura/apps/kmeans' --image-name='laura-67/my-kmeans' \
                --classpath=/home/laura/apps/kmeans/kmeans.jar kmeans.KMeans";
    let files = dry_run_without_network(&Case::offline(), line, "kmeans");
    assert_eq!(files.matches("<ComputeNode ").count(), 60);
    for part in [
        "replicas: 30",
        "'laura-67/my-kmeans'",
        "- '--classpath=/home/laura/apps/kmeans/kmeans.jar'\n    - 'kmeans.KMeans'\n",
    ] {
        assert!(files.contains(part), "{part}");
    }
}

#[test]
fn elasticity_adds_the_cloud_provider() {
    let line = "--w=1 --s=manager:2376 --c=/app --i=john/app --c-elasticity=3 --c-creation-time=90 App";
    let files = dry_run_without_network(&Case::offline(), line, "app");
    insta::assert_snapshot!(files[files.find("<?xml").unwrap()..]);
}

#[test]
fn a_wrong_command_line_lists_every_mistake_and_touches_nothing() {
    let (case, manager) = (Case::offline(), TcpListener::bind("127.0.0.1:0").unwrap());
    let line = "--worker-container=3 --i=John/App --c-memory=lots --c-cpu-units=0 --timeout=soon --classpath /x \
                --env-file=missing.env --env=1A=b --detach=yes -c=/app –lang=java --platform=linux/arm64";
    let said = case.rcd(line).arg(format!("--s={}", manager.local_addr().unwrap())).exits(2);
    insta::assert_snapshot!(said.stderr());
    manager.set_nonblocking(true).unwrap();
    assert!(manager.accept().is_err());
    assert_eq!(case.sh("ls"), case.name);
}

#[test]
fn gen_image_lists_its_mistakes_too() {
    let case = Case::offline();
    let said = case
        .command("compss_docker_gen_image", "--c=/no/such/dir --image-nam=a/b --platform=arm64 extra")
        .exits(2);
    insta::assert_snapshot!(said.stderr());
}

#[test]
fn text_pasted_from_the_manual_works() {
    let services = services(
        &Case::offline(),
        "–w=3 –image-name=“john/app” –context-dir=’/home/app’ --c-cpu-units:=16 App",
    );
    assert_eq!(services["worker"]["image"], "john/app");
    assert_eq!(services["worker"]["deploy"]["replicas"], 3);
    assert_eq!(services["worker"]["deploy"]["resources"]["limits"]["cpus"], "16");
    assert_eq!(context(&services), "/home/app");
}

#[test]
fn a_context_is_the_directory_that_was_meant() {
    let case = Case::offline();
    let (here, app) = (case.path("").canonicalize().unwrap(), case.path("app"));
    for (typed, meant) in [
        ("~/app", app.to_str().unwrap()),
        ("/a/app/", "/a/app"),
        ("/a/b/../app/.", "/a/app"),
        (".", here.to_str().unwrap()),
    ] {
        assert_eq!(context(&services(&case, &format!("--w 1 --i a/b --c {typed} App"))), meant);
    }
}

#[test]
fn memory_is_read_in_each_of_its_forms() {
    let case = Case::offline();
    for (typed, limit, told) in
        [("8", "8G", "8"), ("0.5", "512M", "0.5"), ("512m", "512M", "0.5"), ("8GB", "8G", "8")]
    {
        let services = services(&case, &format!("--w=1 --i=a/b --c=/app --c-memory={typed} App"));
        assert_eq!(services["worker"]["deploy"]["resources"]["limits"]["memory"], limit);
        assert!(case.read("app-compose/resources.xml").contains(&format!("<Size>{told}</Size>")));
    }
}

#[test]
fn the_users_own_options_replace_ours() {
    let case = Case::offline();
    let words = "--project=/p.xml -dm --master_port=9 --cpu_affinity=automatic --jvm_workers_opts=-Xmx2g --only_in_a_newer_runcompss=1 App --w=9";
    case.rcd("--dry-run --w=1 --i=a/b --c=/app").words(words).ok().says("note: using your --project=/p.xml");
    let services = services(&case, &format!("--w=1 --i=a/b --c=/app {words}"));
    let expected = format!("--resources=/runcompss-docker/resources.xml --master_name=master {words}");
    assert_eq!(command(&services)[1..].join(" "), expected);
}

#[test]
fn what_runcompss_will_trip_over_gets_a_warning() {
    let said =
        Case::offline().rcd("--dry-run --w=1 --i=a/b '--c=/my app' --c-memory=256m app.py 'two words'").ok();
    said.says("splits arguments").says("a path with a space").says("JVM takes up to 1 GB");
}

#[test]
fn input_past_a_limit_is_refused() {
    let case = Case::offline();
    case.write("big", "#".repeat(300_000)).write("deep.yml", format!("x-a: {}", "[".repeat(200_000)));
    let dry_run = |words: &str| case.rcd("--dry-run --w=1 --i=a/b --c=/app").words(words).arg("App").exits(2);
    dry_run("--w=1001").says("from 1 to 1000");
    dry_run("--min-workers=2").says("from 1 to 1, the number of workers");
    dry_run("--env-file=big").says("limit of 256 KiB");
    dry_run("--env-file=/dev/zero").says("limit of 256 KiB");
    dry_run("--compose-override=big").says("limit of 256 KiB");
    dry_run("--compose-override=deep.yml").says("deep.yml:1:");
    dry_run(&format!("--x={}", "a".repeat(110_000))).says("limit of 100 KiB");
}

#[test]
fn an_override_saved_on_windows_works() {
    let case = Case::offline();
    let text = "\u{feff}services:\r\n  worker:\r\n    environment:\r\n      CITY: Málaga\r\n";
    for bytes in [text.as_bytes().to_vec(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        case.write("site.yml", bytes);
        assert_eq!(
            services(&case, "--w=1 --i=a/b --c=/app --compose-override=site.yml App")["worker"]["environment"]
                ["CITY"],
            "Málaga"
        );
    }
}

#[test]
fn a_results_folder_that_would_displace_the_users_own_is_refused() {
    let case = Case::offline();
    for dir in [".", "..", "~", "/", &case.name] {
        case.rcd(&format!("--w=1 --c={} --results-dir={dir} App", case.name))
            .exits(2)
            .says("cannot be the results folder");
    }
}

#[test]
fn a_misplaced_value_is_never_printed() {
    let case = Case::offline();
    case.write("vars", "KEY=-----BEGIN\nhunter3\n");
    let said = case.rcd("--dry-run --w=1 --i=a/b --c=/app --env-file=vars -e TOKEN=hunter2 app.py").exits(2);
    said.says("--env=TOKEN=").says("vars:2").never_said("hunter");
}

#[test]
fn a_closed_port_is_named() {
    Case::offline().rcd("--w=1 --i=a/b --s=127.0.0.1:1 App").exits(125).says("127.0.0.1:1").says("refused");
}

#[test]
fn help_version_and_completions() {
    let case = Case::offline();
    insta::assert_snapshot!(case.rcd("--w=2 -h").env("COLUMNS", "80").ok().stdout());
    case.command("compss_docker_gen_image", "--help").ok().says("--no-push").says("Examples:");
    assert_eq!(case.rcd("--version").ok().stdout(), concat!("runcompss-docker ", env!("CARGO_PKG_VERSION")));
    let complete = "source <(runcompss-docker completions bash); COMP_WORDS=(runcompss-docker --deta); COMP_CWORD=1
                    $(complete -p runcompss-docker | grep -o '_runcompss[a-z_-]*') runcompss-docker --deta; echo $COMPREPLY";
    assert_eq!(case.command("bash", "-c").arg(complete).ok().stdout(), "--detach");
    case.rcd("logs").exits(2).says("<ID>");
}
