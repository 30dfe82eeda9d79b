use std::fmt::Write;
use std::fs;

use proptest::prelude::*;

use super::*;
use crate::results::{LOGS_DIR, STDERR_LOG, STDOUT_LOG, TASKS_LOG};
use crate::seeded;

const ODD: &str = "</td></pre><script>\"&";

fn page(arguments: &[&str], files: &[(&str, String)]) -> String {
    page_with(Usage::default(), arguments, files)
}

fn page_with(usage: Usage, arguments: &[&str], files: &[(&str, String)]) -> String {
    let results = tempfile::tempdir().unwrap();
    for (name, content) in files {
        let folder = if [STDOUT_LOG, STDERR_LOG, TASKS_LOG].contains(name) { "" } else { LOGS_DIR };
        let file = results.path().join(folder).join(name);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, content).unwrap();
    }
    let record = serde_json::json!({
        "format": 2, "run": "0123456789ab", "image": ODD, "context": "/a<script>", "workers": 1, "arguments": arguments,
        "started": ODD, "start_timeout": 1, "delivery": "archive", "worker_size": {"nano_cpus": 2_000_000_000, "memory": "1G"},
    });
    let finding =
        Finding { cause: ODD.into(), lines: vec![ODD.into()], cure: Some(ODD.into()), ..Finding::default() };
    let run = Run {
        record: serde_json::from_value(record).unwrap(),
        status: Status::Ended { code: 1, reason: Some(ODD.into()) },
        phases: vec![("application", 75.0)],
        workers: vec!["worker1".into()],
        usage,
        elapsed: Some(Duration::from_secs(75)),
        nodes: [("worker1".into(), ODD.into())].into(),
        notices: vec![ODD.into()],
        findings: vec![finding],
    };
    render(results.path(), &run, None)
}

/// Each task has one of three kinds, in turn.
fn dot(tasks: usize, edges: impl IntoIterator<Item = (usize, usize)>) -> String {
    let (colours, mut dot) = (["0000ff", "ffffff", "ff0000"], String::new());
    for task in 0..tasks {
        writeln!(dot, "{task}[shape=circle, style=filled fillcolor=\"#{}\"];", colours[task % 3]).unwrap();
    }
    edges.into_iter().for_each(|(from, to)| writeln!(dot, "{from} -> {to} [label=\"d1v2\"];").unwrap());
    for (colour, name) in colours.iter().zip(["app.split", "app.merge", ODD]) {
        writeln!(dot, "<td align=\"right\">{name}</td>\n<td bgcolor=\"#{colour}\">&nbsp;</td>").unwrap();
    }
    dot
}

#[test]
fn users_text_stays_text_and_failed_jobs_come_first() {
    let state = format!(
        "<Signature>{ODD}</Signature>\n<ExecutedCount>2</ExecutedCount>\n<MeanExecutionTime>1500</MeanExecutionTime>\n\
         <Resource id=\"{ODD}\">\n<Action>ExecutionAction (Task 4, CE name {ODD})</Action>\n<Key>{ODD}</Key>\n<Half"
    );
    let html = page(
        &["-m", ODD],
        &[
            ("a/monitor/COMPSs_state.xml", state),
            ("a/monitor/complete_graph.dot", dot(3, [(0, 1), (1, 2)])),
            ("a/monitor/current_graph.dot", format!("label = \"{ODD}\"\n{}", dot(3, []))),
            ("a/runtime.log", ODD.into()),
            ("a/jobs/job9_NEW.err", "from the runtime's copy".into()),
            (
                TASKS_LOG,
                format!("worker1 job1 out: fine {ODD}\nworker1 job7 err: \x1b[31mbroken\nnote: {ODD}\n"),
            ),
            (
                STDERR_LOG,
                [7, 9]
                    .map(|job| format!("Job {job}, running Task 5 on worker worker1, has failed.\n"))
                    .concat(),
            ),
        ],
    );
    assert!(!html.contains("<script") && !html.contains('\x1b') && !html.contains("://"));
    let places =
        ["1 min 15 s", ">1.5 s", "err: broken", "err: from the runtime's copy", "out: fine &lt;/td&gt;"];
    assert!(places.map(|text| html.find(text).unwrap_or_else(|| panic!("no {text}"))).is_sorted());
}

#[test]
fn a_hundred_workers_are_two_small_charts_and_the_latest_output_is_shown_without_a_cost_of_0() {
    let mut usage = Usage::default();
    for (worker, step) in (1..=100_u64).flat_map(|worker| (1..=400).map(move |step| (worker, step))) {
        let end = jiff::Timestamp::from_second(step * 1500).unwrap();
        usage.add(end, format!("worker{worker}"), [1_500_000, worker * 30_000, worker << 23].into());
    }
    let state = "<Key>Accumulated Cost</Key>\n<Value>0.0</Value>\n<Key>Other</Key>\n<Value>0</Value>";
    let output = (0..100).map(|line| format!("line {line}\n")).collect::<String>() + "1%\r99% " + ODD;
    let html = page_with(usage, &[], &[("a/monitor/COMPSs_state.xml", state.into()), (STDOUT_LOG, output)]);
    assert_eq!(html.matches("<polyline").count(), 6);
    assert!(
        html.len() < 40_000 && !html.contains("NaN") && html.contains("up to 800 MB of 1 GB, and 50%"),
        "{html}"
    );
    assert!(html.contains("line 99\n99% &lt;/td") && !html.contains("line 50"));
    assert!(html.contains("Other: 0") && !html.contains("Cost"));
}

#[test]
fn a_part_says_which_flag_it_needs() {
    let plain = page(&["app.py", "-m"], &[]);
    assert_eq!((plain.matches("<code>-m</code>").count(), plain.matches("<code>-g</code>").count()), (6, 1));
    assert!(!page(&["-dm", "app.py"], &[]).contains("<code>-m</code>"));
}

#[test]
fn a_page_for_100_000_tasks_is_folded_and_stays_under_5_mb() {
    let lines = (0..100_000).map(|job| format!("worker1 job{job} out: <{}>\n", "&".repeat(job % 40)));
    let failures =
        (90_000..100_000).map(|job| format!("Job {job}, running Task 1 on worker worker1, has failed.\n"));
    let html = page(
        &["-m"],
        &[
            ("a/monitor/complete_graph.dot", dot(100_000, (1..100_000).map(|task| (task / 2, task)))),
            ("a/runtime.log", "\"\"\"\"\"\"\"\"\n".repeat(50_000)),
            (TASKS_LOG, lines.collect()),
            (STDERR_LOG, failures.collect()),
        ],
    );
    assert!(html.len() < 5_000_000, "{}", html.len());
    assert!(html.contains("app.split × 33334") && html.contains("Not every job fits"));
}

#[test]
fn an_iterative_program_with_billions_of_paths_is_drawn_whole() {
    let round = |first: usize| (1..5).flat_map(move |map| [(first, first + map), (first + map, first + 5)]);
    let edges = (0..100).step_by(5).flat_map(round);
    // The current graph has its tasks in any order.
    for edges in [edges.clone().collect::<Vec<_>>(), edges.map(|(from, to)| (100 - from, 100 - to)).collect()]
    {
        let html = page(&["-g"], &[("a/monitor/complete_graph.dot", dot(101, edges))]);
        assert_eq!(html.matches("<rect").count(), 101);
    }
}

proptest! {
    #![proptest_config(proptest::test_runner::Config { cases: 40, ..seeded() })]

    #[test]
    fn any_graph_is_laid_out(tasks in 1..14usize, edges in prop::collection::vec((0..14usize, 0..14usize), 0..25)) {
        let html = page(&["-g"], &[("a/monitor/complete_graph.dot", dot(tasks, edges))]);
        prop_assert_eq!(html.matches("<rect").count(), tasks);
        prop_assert!(!html.contains("NaN"));
    }
}
