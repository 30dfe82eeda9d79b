//! Tests of the master's timeouts and the order of its steps. `run/machine/simulation` tests the same machine under
//! faults, together with a client.

use super::*;
use crate::protocol::{Handover, MASTER};

fn settings(timeout: Option<u64>) -> MasterSettings {
    let handover = Handover::Volume { is_detached: false };
    MasterSettings {
        workers: 1,
        max_workers: None,
        min_workers: None,
        timeout,
        handover,
        log_dir: "/logs".into(),
        dismisses_one_by_one: false,
        test_timeout: None,
    }
}

/// A machine whose application is running, with worker1 joined on link 0.
fn running(settings: &MasterSettings) -> Machine<'_> {
    let mut machine = Machine::new(settings, Duration::from_secs(600));
    assert!(
        !at(&mut machine, 0, Input::Joined { link: 0, name: "worker1".into(), task: None })
            .contains(&Action::StartApplication)
    );
    assert!(at(&mut machine, 0, Input::Prepared(Ok(()))).contains(&Action::StartApplication));
    machine
}

fn at(machine: &mut Machine<'_>, second: u64, input: Input) -> Vec<Action> {
    let mut actions = machine.handle(Duration::from_secs(second), input);
    actions.retain(|action| !matches!(action, Action::Log(Frame::Tick | Frame::Gathering)));
    actions
}

/// Feeds the machine only timer inputs until it acts. Returns that second and the actions.
fn next_by_itself(machine: &mut Machine<'_>) -> (u64, Vec<Action>) {
    let wake = || {
        let second = machine.wake_at().as_secs();
        (second, at(machine, second, Input::Timer))
    };
    std::iter::repeat_with(wake).take(1000).find(|(_, actions)| !actions.is_empty()).unwrap()
}

fn saved(name: &str) -> Input {
    Input::Gathered(Gathered { saved: vec![name.into()], ..Gathered::default() })
}

#[test]
fn an_application_that_ignores_its_timeout_is_killed_five_seconds_later() {
    let settings = settings(Some(30));
    let mut machine = running(&settings);
    assert_eq!(
        next_by_itself(&mut machine),
        (30, vec![Action::Log(Frame::Ending), Action::TerminateApplication])
    );
    assert_eq!(next_by_itself(&mut machine), (35, vec![Action::KillProcesses]));
}

#[test]
fn with_no_worker_in_use_it_waits_for_one_to_come_back_and_then_for_the_runtime_to_use_it() {
    let settings = settings(None);
    let [mut alone, mut rejoined] = [(); 2].map(|()| running(&settings));
    for machine in [&mut alone, &mut rejoined] {
        at(machine, 10, Input::Unlinked(0));
    }
    at(&mut rejoined, 20, Input::Joined { link: 1, name: "worker1".into(), task: None });
    assert_eq!([alone, rejoined].map(|mut machine| next_by_itself(&mut machine).0), [160, 80]);
}

#[test]
fn a_master_that_docker_is_taking_away_saves_all_its_own_files_before_it_waits_for_a_worker() {
    let settings = settings(None);
    let mut machine = running(&settings);
    at(&mut machine, 1, Input::Evict);
    assert_eq!(next_by_itself(&mut machine), (4, vec![Action::KillProcesses]));
    let own = Action::Gather { workers: Vec::new(), own: Some(FilesToCopy::All) };
    assert_eq!(at(&mut machine, 4, Input::OutputClosed).last(), Some(&own));
    assert_eq!(at(&mut machine, 5, Input::Reported(0, Report::Changed(Ok(9)))), []);
    assert_eq!(
        at(&mut machine, 5, saved(MASTER)),
        [Action::Gather { workers: vec![("worker1".into(), 0, 9)], own: None }]
    );
    assert_eq!(
        at(&mut machine, 6, saved("worker1"))[0],
        Action::Log(Frame::Exit { code: FAILED, why: EndReason::Evicted })
    );
}

#[test]
fn a_full_disk_is_tried_again_until_a_client_says_stop() {
    let settings = settings(None);
    let mut machine = running(&settings);
    for input in [Input::OutputClosed, Input::ApplicationEnded(0), Input::Reported(0, Report::Changed(Ok(9)))]
    {
        at(&mut machine, 1, input);
    }
    let full = || {
        Input::Gathered(Gathered {
            saved: vec![MASTER.into()],
            postponed: vec!["worker1".into()],
            needed: 2,
            free: 1,
        })
    };
    let again = vec![Action::Gather { workers: vec![("worker1".into(), 0, 9)], own: None }];
    assert_eq!(at(&mut machine, 1, full()), [Action::Log(Frame::DiskFull { needed: 2, free: 1 })]);
    assert_eq!(next_by_itself(&mut machine), (4, again.clone()));
    at(&mut machine, 4, full());
    assert_eq!(at(&mut machine, 5, Input::Stop), again);
    let end = [Frame::Uncollected("worker1".into()), Frame::Exit { code: 0, why: EndReason::Ended }]
        .map(Action::Log);
    assert_eq!(at(&mut machine, 5, full())[..2], end);
}

#[test]
fn a_new_worker_joins_only_once_the_runtime_has_taken_it() {
    let settings = MasterSettings { max_workers: Some(4), ..settings(None) };
    let mut machine = running(&settings);
    let mut give = |input| at(&mut machine, 1, input);
    let comes = |link: u64| Input::Joined { link, name: format!("worker{link}"), task: None };
    let add = |names: &[&str]| Action::AddToRuntime(names.iter().map(|name| name.to_string()).collect());
    let refusal = |link: u64, why: &str| {
        [
            Action::Log(Frame::NotAdded { worker: format!("worker{link}"), why: why.into() }),
            Action::Close(link),
        ]
    };
    assert_eq!(give(comes(2)), []);
    assert_eq!(give(Input::Reported(0, Report::Serving)), [add(&["worker2"])]);
    assert_eq!([give(comes(3)), give(comes(4)), give(Input::Unlinked(4))], [[], [], []]);
    assert_eq!(give(comes(5)), refusal(5, "the run's --max-workers does not allow it"));

    let joins = [Action::Welcome(2), Action::Log(Frame::Ready { worker: "worker2".into(), task: None })];
    assert_eq!(give(Input::Added(Ok(()))), [&joins[..], &[add(&["worker3"])]].concat());
    assert_eq!(give(Input::Added(Err("no JDK".into()))), refusal(3, "no JDK"));
    // A replacement of worker2 joins at once, since the runtime already knows that name.
    give(Input::Unlinked(2));
    assert_eq!(give(comes(2)), joins);
}
