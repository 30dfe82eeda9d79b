//! Docker Hub counts each GET of a manifest as a pull, and allows only so many.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use crate::support::registry::{self, OCI_INDEX};
use crate::support::servers::{pass_on, read_head, respond, serve};
use crate::support::*;

const SPENT: &str =
    r#"{"errors": [{"code": "TOOMANYREQUESTS", "message": "You have reached your pull rate limit."}]}"#;

/// The lab's registry behind a meter.
#[derive(Default)]
struct Meter {
    pulls: AtomicU32,
    is_spent: AtomicBool,
}

impl Meter {
    /// Returns its address too.
    fn start() -> (Arc<Self>, String) {
        let meter = Arc::new(Self::default());
        let theirs = meter.clone();
        let address = serve(HUB, move |client| {
            let head = read_head(&client)?;
            if head.starts_with("GET") && head.contains("/manifests/") {
                theirs.pulls.fetch_add(1, Relaxed);
                if theirs.is_spent.load(Relaxed) {
                    return respond(
                        &client,
                        "429 Too Many Requests\r\nContent-Type: application/json",
                        SPENT,
                    );
                }
            }
            pass_on(client, &head, REGISTRY)
        });
        (meter, address.to_string())
    }

    #[track_caller]
    fn pulls_of(&self, command: Cmd) -> u32 {
        command.ok();
        self.pulls.swap(0, Relaxed)
    }
}

#[test]
#[ignore = "needs the lab"]
fn a_rebuild_pulls_nothing_and_a_fresh_machine_only_what_it_needs() {
    let (case, (meter, hub)) = (Case::new(), Meter::start());
    let base = registry::multi_platform_base(&case, OCI_INDEX, &["amd64", "arm64", "ppc64le"])
        .replace(REGISTRY, &hub);
    let flags = format!("--i={hub}/{} --image-base={base} --insecure-registry={hub}", case.name);
    let build = |more: &str| case.gen_image(&flags).words(more);
    assert_eq!(meter.pulls_of(build("")), 4, "the base's index, and each platform");
    assert_eq!(meter.pulls_of(build("")), 0);
    case.add("app", "#!/bin/sh");
    assert_eq!(meter.pulls_of(build("")), 0);

    case.sh("rm -r .cache");
    assert_eq!(meter.pulls_of(build("--platform=linux/amd64")), 4, "an index and a platform, of both images");
    let run =
        || case.run(On::Plain, &format!("--build --c={} --platform=linux/amd64 {flags} ./app", case.name));
    meter.pulls_of(run());
    assert_eq!(meter.pulls_of(run()), 0);
    // A cache that cannot be written is only slower.
    case.sh("rm -r .cache; touch .cache");
    build("").ok().never_said("warning:");
}

#[test]
#[ignore = "needs the lab"]
fn a_spent_quota_is_named_and_the_engines_copy_is_used() {
    let (case, (meter, hub)) = (Case::new(), Meter::start());
    let (base, spent) = (format!("{hub}/base"), format!("the pull quota at {hub} is spent"));
    let flags = format!("--image-base={base} --insecure-registry={hub}");
    case.add("app", "#!/bin/sh\necho ran");
    meter.is_spent.store(true, Relaxed);
    case.gen_image(&flags).exits(125).says(&spent).says(&format!("docker login {hub}"));
    assert_eq!(meter.pulls.load(Relaxed), 1, "it is not tried again");
    case.send(&flags).arg("./app").exits(125).says(&spent);

    meter.is_spent.store(false, Relaxed);
    (1..=3).for_each(|node| _ = docker(node, &format!("pull -q {base}")));
    meter.is_spent.store(true, Relaxed);
    let warning = format!("warning: using this engine's copy of {base}: {spent}");
    assert_eq!(case.send(&flags).arg("./app").ok().says(&warning).stdout(), "ran");
    case.gen_image(&flags).env("DOCKER_HOST", lab::socket(1)).ok().says("from the local engine").says(&spent);
}
