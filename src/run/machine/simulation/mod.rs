//! Runs the client's state machine against the master's, on a model of a cluster with seeded faults, and checks the
//! rules in `rules.rs`. Set `SIMULATION_SEED` to try other schedules, and `SIMULATION_SCHEDULES` to try more.

mod client;
mod cluster;
mod rules;
mod schedule;

use proptest::test_runner::{Config, RngSeed, TestCaseError, TestRunner};

use super::{Disposal, Event, Goal, Machine};
use crate::plan::{Delivery, Record};
use crate::protocol::{Handover, MasterSettings};
use crate::run::suggestion::Commands;
use client::Client;
use cluster::{Cluster, REPLACEMENTS};
use schedule::{Fault, Place, START_TIMEOUT, Schedule, schedule};

/// The limit on simulated time, in milliseconds. It is longer than all waits and faults put end to end.
const HORIZON: u64 = 1_500_000;
const MAX_STEPS: usize = 20_000;

fn record(schedule: &Schedule) -> Record {
    Record {
        workers: schedule.workers as u32,
        min_workers: Some((schedule.workers - schedule.spare_workers) as u32),
        replacements: REPLACEMENTS as u32,
        start_timeout: START_TIMEOUT,
        delivery: if schedule.place == Place::Far { Delivery::Log } else { Delivery::Archive },
        ..Record::example()
    }
}

fn settings(schedule: &Schedule, record: &Record) -> MasterSettings {
    MasterSettings {
        workers: record.workers,
        max_workers: None,
        min_workers: record.min_workers,
        timeout: None,
        handover: match schedule.place {
            Place::Pinned => Handover::Volume { is_detached: schedule.detach },
            Place::Far => Handover::Log,
            Place::Plain => Handover::Container,
        },
        log_dir: "/logs".into(),
        dismisses_one_by_one: false,
        test_timeout: None,
    }
}

fn simulate(schedule: &Schedule) -> Result<(), String> {
    let (record, commands, keep) = (record(schedule), Commands::default(), schedule.keep);
    let client = |goal, now, first| Client::new(Machine::new(&record, &commands, goal), now, first);
    let goal = if schedule.detach { Goal::Start { keep } } else { Goal::Results { keep } };
    let settings = settings(schedule, &record);
    let (mut cluster, mut clients) = (Cluster::new(schedule, &settings), vec![client(goal, 0, Event::Timer)]);
    let (mut faults, mut dice) = (schedule.faults.clone(), schedule.seed | 1);
    faults.sort_by_key(|(time, _)| std::cmp::Reverse(*time));

    for _ in 0..MAX_STEPS {
        if faults.is_empty() && clients.iter().all(|client| client.ending.is_some()) {
            return Ok(());
        }
        let step = cluster.agenda.iter().enumerate().map(|(index, (time, _))| (*time, index)).min();
        let due = clients.iter().enumerate().filter_map(|(index, it)| Some((it.due(&cluster)?, index))).min();
        let times = [faults.last().map(|it| it.0), step.map(|it| it.0), due.map(|it| it.0)];
        let Some(now) = times.into_iter().flatten().min().filter(|now| *now < HORIZON) else { break };
        cluster.now = now;
        dice = dice.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);

        if let Some((_, fault)) = faults.pop_if(|(time, _)| *time == now) {
            if matches!(fault, Fault::Attach | Fault::Stop) && cluster.has_master() {
                let first = if fault == Fault::Stop { Event::Stop } else { Event::Timer };
                clients.push(client(Goal::Results { keep: false }, now, first));
            } else if let Some(client) = clients.iter_mut().find(|client| client.ending.is_none()) {
                client.inject_fault(fault, &cluster);
            }
            cluster.inject_fault(fault);
        } else if let Some((_, index)) = step.filter(|(time, _)| *time == now) {
            let (_, step) = cluster.agenda.remove(index);
            cluster.step(step);
        } else if let Some((_, index)) = due {
            clients[index].step(&mut cluster, dice >> 33);
            let Some(ending) = &clients[index].ending else { continue };
            let is_collected = clients.iter().any(|client| client.has_files);
            rules::check(&clients[index], ending, &cluster, is_collected)
                .and(rules::check_undisturbed(schedule, ending))
                .map_err(|rule| {
                    format!("broken at {now} ms: {rule}\n{ending:#?}\n{}", cluster.log.concat())
                })?;
            match ending.disposal {
                Disposal::Remove => cluster.remove(),
                Disposal::KeepOnlyMaster => cluster.dismiss_workers(),
                Disposal::MarkCollected | Disposal::Leave => {}
            }
        }
    }
    Err(format!("broken: the watch always ends\n{}", cluster.log.concat()))
}

#[test]
fn every_schedule_keeps_the_rules() {
    const THREADS: u64 = 2;
    let setting =
        |name, default| std::env::var(name).map_or(default, |text: String| text.parse().expect(name));
    let (first, cases) =
        (setting("SIMULATION_SEED", 2026), setting("SIMULATION_SCHEDULES", 12_000) / THREADS);
    std::thread::scope(|scope| {
        for seed in first..first + THREADS {
            scope.spawn(move || {
                let config =
                    Config { cases: cases as u32, rng_seed: RngSeed::Fixed(seed), ..crate::seeded() };
                let tried =
                    TestRunner::new(config).run(&schedule(), |it| simulate(&it).map_err(TestCaseError::fail));
                tried.unwrap_or_else(|shrunk| panic!("with SIMULATION_SEED={seed}: {shrunk}"));
            });
        }
    });
}
