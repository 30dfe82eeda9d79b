//! Ordinary mistakes, whose causes we read from the runtime's own words.

use super::python;
use crate::support::*;

#[test]
#[ignore = "needs real COMPSs"]
fn a_file_that_is_not_found_is_explained() {
    let case = python();
    let run = |words: &str| case.run(On::Swarm, "probe.py").words(words).exits(1);
    run("evaluate \"open('ranks.py')\"").blames(&["tasks run in a scratch directory", "an absolute path"]);
    run("folder").blames(&["each worker has its own copy of the context, and out was made"]);
    run("read ../data/x.csv").blames(&["../data/x.csv is outside the context"]);
    run("tool").blames(&["the program seqtk is not on the image's PATH"]);
}

#[test]
#[ignore = "needs real COMPSs"]
fn a_guessed_option_and_failed_provenance_are_named() {
    let case = python();
    case.run(On::Swarm, "--volume=x probe.py")
        .exits(1)
        .blames(&["--volume", "nearest flag is --compose-override"]);
    case.run(On::Swarm, "-p probe.py evaluate 1")
        .ok()
        .says("warning: COMPSs could not record the provenance");
}

#[test]
#[ignore = "needs real COMPSs"]
fn tasks_find_the_application_by_a_path_through_a_link() {
    let case = python();
    let run =
        format!("runcompss-docker --w=1 --s={MANAGER} --i={} $(pwd)/probe.py evaluate 6+1", case.image());
    assert!(case.sh(&format!("ln -s . here; cd here/{}; {run}", case.name)).contains("gives 7"));
}
