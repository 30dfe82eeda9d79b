//! `scale`.

use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use tokio::time::timeout;

use super::ps::RunState;
use crate::cluster::{RunObjects, State};
use crate::error::{Mistakes, hinted};
use crate::names::RunId;
use crate::plan::room::{Demand, Sizes};
use crate::plan::{Constraint, Origin, Record, worker_names};
use crate::run::driver::Driver;
use crate::run::machine::Goal;
use crate::run::queue::{self, OnCluster, Waiter};
use crate::run::{Outcome, Session};
use crate::text::{count, some_of};

impl Session {
    /// Returns once the runtime has started its process on each new worker.
    pub async fn scale(&self, wanted: &str, workers: u32) -> Result<Outcome> {
        let (run, objects) = self.interrupt.unless(self.find(wanted)).await?;
        let record = self.record_of(&run, &objects)?;
        let (state, present) = self.interrupt.unless(self.state_and_size(&record, &objects)).await?;
        check_size(&record, present, workers).map_err(Mistakes::one)?;
        match state {
            RunState::Running => self.mention_owner(&run, &objects),
            RunState::Starting => {
                bail!(hinted(format!("run {run} is still starting"), "try again in a moment"))
            }
            _ => bail!("run {run} has ended"),
        }
        match record.is_queued && workers > present {
            true => self.grow_into_free_room(&record, present, workers).await?,
            false if workers > record.workers => self.cluster.backend.grow(&record, workers).await?,
            false => {}
        }
        let limit = Duration::from_secs(record.start_timeout);
        let Ok(taken_up) =
            timeout(limit, self.interrupt.unless(self.await_new_workers(&record, workers))).await
        else {
            let late =
                format!("not every new worker has joined within {}", humantime::format_duration(limit));
            bail!(hinted(late, "they may yet join; the same command waits for them again"));
        };
        taken_up?;
        self.report.clear();
        self.report.step(&format!("Run {run} has {}", count(workers as usize, "worker")));
        Ok(Outcome::default())
    }

    /// The run's state, and its last worker's number. Swarm can list a worker as starting after it has joined, so the
    /// master's log is read too in that case.
    async fn state_and_size(&self, record: &Record, objects: &RunObjects) -> Result<(RunState, u32)> {
        let (mut state, mut numbers) = (self.state_of(objects), objects.workers(record.workers));
        let is_any_pending = objects.members.iter().any(|it| matches!(it.state, State::Pending(_)));
        if is_any_pending && objects.master().is_some_and(|master| master.state == State::Running) {
            let mut driver = Driver::new(self, record, Goal::Verdict, None).read_only().silently();
            if driver.catch_up().await.is_none() && driver.machine.is_application_running() {
                state = RunState::Running;
                numbers.extend(driver.machine.workers().numbers());
            }
        }
        Ok((state, numbers.pop_last().unwrap_or(0)))
    }

    /// Joins the queue under a new id, to claim room for the added workers. Fails if it would have to wait.
    async fn grow_into_free_room(&self, record: &Record, present: u32, workers: u32) -> Result<()> {
        let backend = &self.cluster.backend;
        let (facts, placement) = tokio::try_join!(backend.facts(), backend.placement(record))?;
        let constraints =
            placement.constraints.iter().map(|it| it.parse()).collect::<Result<Vec<Constraint>>>()?;
        let allowed = facts.available().filter(|node| constraints.iter().all(|it| it.allows(node)));
        let demand = Demand {
            sizes: Sizes { worker: record.sizes().worker, ..Sizes::default() },
            workers: workers - present,
            master_nodes: facts.nodes.iter().map(|node| node.id.clone()).collect(),
            worker_nodes: allowed.map(|node| node.id.clone()).collect(),
            max_per_node: placement.max_replicas_per_node,
        };
        let turn = Record {
            run: RunId::new()?,
            workers: demand.workers,
            origin: Origin::default(),
            ..record.clone()
        };
        let tickets = OnCluster::new(self, &turn).silently();
        let mut awaited = tickets.awaited();
        let find_room = async || {
            let room = demand.room_to_grow(&record.run, &facts, &backend.loads().await?);
            let lacking = format!(
                "the cluster has room for {}, each of {}",
                count(room as usize, "more worker"),
                demand.sizes.worker
            );
            Ok(if room >= demand.workers { Ok(()) } else { Err(lacking) })
        };
        let claim = async {
            let mut waiter = Waiter::join(tickets, turn.run.clone(), None).await?;
            waiter.wait(find_room).await.map(|()| waiter)
        };
        let claimed = tokio::select! {
            claimed = self.interrupt.unless(claim) => claimed,
            Ok(awaited) = awaited.wait_for(|it| !it.is_empty()) => Err(hinted(
                format!("a queued run grows only into free room, and it would have to wait as {}", *awaited),
                "ask for fewer workers, or try again once other runs have ended. The run keeps to the nodes that it was \
        given at its start, and has no room while a run without --queue fills one of those",
            )),
        };
        let grow = async {
            backend.grow(record, workers).await?;
            queue::is_placed(self, &Record { workers, ..record.clone() }).await.map(drop)
        };
        let grown = match claimed {
            Ok(mut waiter) => waiter.hold(grow).await,
            Err(error) => Err(error),
        };
        self.remove(&turn.run).await;
        grown
    }

    async fn await_new_workers(&self, record: &Record, workers: u32) -> Result<()> {
        let mut driver = Driver::new(self, record, Goal::Verdict, None).read_only().silently();
        let mut end = driver.catch_up().await;
        loop {
            let machine = &driver.machine;
            let fate = |name: &String| match machine.not_added.get(name) {
                Some(why) => Some(Err(why.clone())),
                None => machine.workers().runtime_start_on(name),
            };
            let new: Vec<_> =
                worker_names(workers).skip(record.workers as usize).map(|name| (fate(&name), name)).collect();
            let awaited = some_of(new.iter().filter(|(fate, _)| fate.is_none()).map(|(_, name)| name));
            if awaited.is_empty() {
                let failed =
                    new.iter().filter_map(|(fate, name)| Some(format!("{name}: {}", fate.clone()?.err()?)));
                return match some_of(failed) {
                    none if none.is_empty() => Ok(()),
                    failed => {
                        Err(anyhow!(failed).context("not every new worker takes part; the run goes on"))
                    }
                };
            } else if end.is_some() {
                bail!("run {} has ended before its new workers took part", record.run);
            }
            self.report.status(&format!("waiting for {awaited}"));
            let event = driver.next_event().await;
            end = driver.handle(event).await;
        }
    }
}

fn check_size(record: &Record, present: u32, workers: u32) -> Result<()> {
    let (run, most) = (&record.run, record.max_workers.unwrap_or(record.workers));
    if workers < present {
        bail!(hinted(
            format!(
                "run {run} has {present} workers, and cannot shrink: COMPSs would lose the data that a worker holds"
            ),
            "stop the run and start a smaller one; --checkpoint saves finished tasks",
        ));
    } else if workers > most {
        bail!(hinted(
            format!("run {run} can have at most {}", count(most as usize, "worker")),
            format!("the maximum is set when a run starts; start the next run with --max-workers={workers}"),
        ));
    }
    Ok(())
}
