//! `runcompss-docker.toml`. How its keys merge is tested beside the code.

use crate::support::*;

const FILE: &str = "runcompss-docker.toml";

#[test]
fn the_command_names_its_file_and_profile_and_plans_as_with_those_flags() {
    let case = Case::offline();
    case.rcd("--dry-run --c=/app --i=john/app --w=5 --c-memory=0.5 -m App").ok().never_said("Using");
    let expected = case.read("app-compose/docker-compose.yml");
    let text = "\u{feff}c = '/app'\ni = 'john/app'\nw = 2\nrequirements = 'r.txt'\nruncompss = ['-m']\n[profile.big]\nw = 5\nc-memory = 0.5";
    case.write(FILE, text.replace('\n', "\r\n"));
    let said = case.rcd("--dry-run --profile=big App").ok().says("Using runcompss-docker.toml, profile big");
    said.says("only --build would use the project file's requirements");
    assert_eq!(case.read("app-compose/docker-compose.yml"), expected);
}

#[test]
fn every_command_reads_it_and_reports_a_mistake_with_its_line() {
    let case = Case::offline();
    case.rcd("ps --profile=big").exits(2).says("this directory has no runcompss-docker.toml");
    case.write(FILE, "w = 0\n[profile.big]\nswarm-manager = 'unix:///from/the/file'");
    case.rcd("ps --profile=big").exits(125).says("unix:///from/the/file");
    case.rcd("ps --profile=bug").exits(2).says("did you mean big?");
    case.rcd("--i=john/app App").exits(2).says("runcompss-docker.toml:1: worker-containers = 0: expected");
    case.write(FILE, "\nimage_base = 'a'");
    case.gen_image("").exits(2).says("runcompss-docker.toml:2: unknown key").says("did you mean image-base?");
    case.rcd("--help").ok();
}
