use super::*;

fn record() -> Record {
    let label = r#"{"format":2,"run":"0123456789ab","image":"app","context":"/app","workers":1,"replacements":3,
        "arguments":[],"started":"","start_timeout":600,"delivery":"archive"}"#;
    Record::parse(label).unwrap()
}

fn container(task: &str, node: &str, state: State) -> Member {
    let member = Member::new("worker1".into(), Some(node.into()), state, Handle::Task(task.into()));
    Member { task: Some(task.into()), ..member }
}

fn warnings(messages: impl IntoIterator<Item = Message>) -> Vec<String> {
    let text = |message| if let Message::Warning(text) = message { Some(text) } else { None };
    messages.into_iter().filter_map(text).collect()
}

#[test]
fn the_files_of_a_worker_that_is_cut_off_at_the_end_are_not_with_its_replacement() {
    let record = record();
    let mut workers = Workers::new(&record);
    workers.set_linked("worker1", Some("first".into()), Time::ZERO);
    let earlier = vec![container("first", "node2", State::NodeDown)];
    workers.update(Time::ZERO, vec![Member { earlier, ..container("second", "node3", State::Running) }]);
    workers.set_uncollected("worker1", Time::ZERO);

    let said = warnings(workers.take_unreported_messages()).concat();
    assert!(said.starts_with("worker1 on node2 was lost") && !said.contains("gone"), "{said}");
    assert_eq!(workers.holder("worker1"), "worker1 on node2");
    assert_eq!(workers.losses().map(|loss| loss.node.as_deref()).collect::<Vec<_>>(), [Some("node2")]);
}

#[test]
fn a_worker_is_not_lost_because_the_master_had_no_room_for_its_files() {
    let record = record();
    for state in [State::Running, State::Ended { code: Some(0), error: String::new() }] {
        let mut workers = Workers::new(&record);
        workers.set_linked("worker1", Some("first".into()), Time::ZERO);
        workers.update(Time::ZERO, vec![container("first", "node2", state)]);
        workers.set_uncollected("worker1", Time::ZERO);
        assert!(!workers.has_unreported_loss());
    }
}

#[test]
fn the_files_of_a_worker_that_the_runtime_gave_up_on_go_only_with_its_container() {
    let record = record();
    let mut workers = Workers::new(&record);
    workers.set_linked("worker1", Some("first".into()), Time::ZERO);
    workers.update(Time::ZERO, vec![container("first", "node2", State::Running)]);
    workers.set_refused("worker1", Time::ZERO);
    assert_eq!(
        warnings(workers.take_unreported_messages()),
        ["worker1 on node2 was lost: COMPSs could not start its process there"]
    );
    assert_eq!(
        warnings(workers.set_lost("worker1", Time::ZERO)),
        [format!("worker1 on node2 has stopped; {FILES_ARE_GONE}")]
    );
}
