//! What earlier releases left on a cluster. These texts are never edited: a new format gets a new test.

use crate::support::*;

const RECORD_1: &str = r#"{"format":1,"run":"bda10bdd5871","image":"john/old@sha256:9eb71bf4c66407b7fcbece6624e72eb5ac3c60d43d21a7c8de711895e6f1789e","context":"/work/old","workers":1,"arguments":["./app"],"started":"2026-12-20T05:39:12Z","start_timeout":600,"delivery":"archive"}"#;
const LOG_1: &str = "1 x waiting\n2 x ready worker1\n3 x start /root/.COMPSs\n1 o b3V0Cg==\n1 e ZXJyCg==\n4 x exit 7 ended\n5 x end";

#[test]
#[ignore = "needs the lab"]
fn a_run_in_format_1_is_listed_and_collected() {
    let case = Case::new();
    let labels = ["run=bda10bdd5871", "role=master", &format!("record={RECORD_1}")];
    lab::docker_on(4, "run --name compss-old-bda10bdd5871_master --network none --workdir /work/old")
        .args(labels.map(|label| format!("--label=runcompss-docker.{label}")))
        .args([
            BASE,
            "bash",
            "-c",
            r#"mkdir ~/.COMPSs; echo kept | tee made > ~/.COMPSs/log; echo "$0"; exit 7"#,
            LOG_1,
        ])
        .exits(7);
    // `docker run` can return before the engine's list has the end.
    eventually("the master to be listed as ended", || {
        docker(4, "ps -q --filter name=bda10bdd5871").is_empty()
    });
    let table = case.manage(On::Plain, "ps").ok().stdout();
    let row = table.lines().find(|row| row.starts_with("bda10bdd5871")).unwrap();
    assert_eq!(
        row.split_whitespace().collect::<Vec<_>>()[1..],
        ["ended", "(7)", "1", "2026-12-20T05:39:12Z", "john/old"]
    );

    assert_eq!(case.manage(On::Plain, "attach bda10bdd5871").exits(7).stdout(), "out");
    let files = ["old/made", "debug/.COMPSs/log", "application_log.err"];
    assert_eq!(files.map(|name| case.read(format!("old-results/{name}"))), ["kept\n", "kept\n", "err\n"]);
    assert_eq!(docker(4, "ps -aq --filter name=bda10bdd5871"), "");
}
