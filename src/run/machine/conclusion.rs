//! The end of a run: the verdict, then the results, and only then removal.

use super::{
    Action, Cause, Disposal, Ending, Goal, LeftOnCluster, Machine, Message, Problem, Results, Source, State,
    Verdict, reasons,
};
use crate::cluster::{self, Handle};
use crate::plan::Delivery;
use crate::protocol::log::EndReason;
use crate::run::Suggestion;
use crate::run::{FAILED, Signal, TIMED_OUT};
use crate::text::some_of;

/// What became of the master.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum MasterEnd {
    /// The master may be alive, but has not started the application.
    Unstarted,
    /// The master reported its end, and sent everything that it had to.
    Finished,
    /// The master's container ended before the master had reported its end and sent everything.
    Dead,
    Removed,
    NodeDown,
    /// Swarm has removed its container, with the log, and the run has no keeper.
    Vanished,
}

impl Machine<'_> {
    pub(super) fn conclude(&mut self, fate: MasterEnd) {
        // Treat a killed master whose container is gone as removed by hand: `docker rm -f` kills the container first,
        // so the master has saved nothing for the keeper.
        let fate = if fate == MasterEnd::Dead
            && self.reads_from_keeper()
            && self.was_master_killed()
            && !self.is_evicted
        {
            MasterEnd::Removed
        } else {
            fate
        };
        self.say(Message::ClearStatus);
        self.cause = self.final_cause(fate);
        let (verdict, source) = (self.verdict(), self.source(fate));
        // Only a log that was read to its end proves that nothing ran, and the log on a dead node cannot be read.
        let may_have_run = self.start.is_some()
            || fate == MasterEnd::Vanished
            || (fate == MasterEnd::Dead && self.reads_from_keeper())
            || (fate == MasterEnd::NodeDown && self.workers.master_was_placed());
        match fate {
            _ if self.goal == Goal::Verdict => self.end(verdict, Results::None, Disposal::Remove),
            // Remove the run even with `--keep`: a master that is still starting would go on to run the application.
            MasterEnd::Unstarted => self.end(verdict, Results::None, Disposal::Remove),
            MasterEnd::Removed | MasterEnd::NodeDown if !may_have_run => {
                self.end(verdict, Results::None, Disposal::Remove)
            }
            _ if !may_have_run => self.end(verdict, Results::None, self.disposal_after_collection()),
            MasterEnd::Removed if self.cause == Some(Cause::Stopped) => self.yield_to_another_client(),
            MasterEnd::Finished if source == Source::Nowhere => {
                let master = self.workers.who("master");
                self.give_up(Problem::new(format!(
                    "the results are with {master}, another manager; give its address as --s"
                )));
            }
            _ => self.collect(fate),
        }
    }

    fn was_master_killed(&self) -> bool {
        self.workers
            .master()
            .is_some_and(|it| matches!(it.state, cluster::State::Ended { code: Some(137), .. }))
    }

    pub(super) fn reads_from_keeper(&self) -> bool {
        matches!(self.followed, Some(Handle::Kept(_)))
    }

    fn final_cause(&mut self, fate: MasterEnd) -> Option<Cause> {
        let logged =
            self.exit.as_ref().map(|exit| (exit.code, exit.why)).filter(|_| fate == MasterEnd::Finished);
        let Some((code, why)) = logged else {
            let has_priority =
                matches!(fate, MasterEnd::NodeDown | MasterEnd::Vanished) || self.cause.is_none();
            return if has_priority { Some(Cause::Failed(self.master_lost())) } else { self.cause.take() };
        };
        match (self.cause.take(), why) {
            (Some(cause @ Cause::Signal(_)), _) | (Some(cause), EndReason::Stopped | EndReason::Lost) => {
                Some(cause)
            }
            // The application ended by itself before our request to stop had any effect, as when the run ended long
            // ago.
            (_, EndReason::Ended) => None,
            (_, EndReason::Timeout) => Some(Cause::Timeout),
            (_, EndReason::Stopped) => Some(Cause::Stopped),
            (_, EndReason::Late) => {
                let problem = self.workers.start_failure().unwrap_or_else(|| self.start_timeout_error());
                Some(Cause::Failed(self.with_master_stderr(problem)))
            }
            (_, EndReason::Lost) => {
                let failure = self.workers.start_failure().filter(|_| self.start.is_none());
                Some(Cause::Failed(failure.unwrap_or_else(|| self.all_lost())))
            }
            (_, EndReason::Evicted) => Some(Cause::Failed(self.evicted())),
            (_, EndReason::Image) => {
                Some(Cause::Failed(self.with_master_stderr(reasons::of_exit_code(code.into(), self.record))))
            }
        }
    }

    fn verdict(&self) -> Verdict {
        let (code, problem) = match (&self.cause, &self.exit) {
            (None, Some(exit)) => return Verdict { code: exit.code, problem: None },
            (None, None) => (FAILED, Problem::new("the master ended without reporting an exit code")),
            (Some(Cause::Signal(signal)), _) => (signal.exit_code(), Problem::new("the run was interrupted")),
            (Some(Cause::Stopped), _) => (Signal::Terminate.exit_code(), Problem::new("the run was stopped")),
            (Some(Cause::Timeout), _) => {
                (TIMED_OUT, Problem::new("the application ran longer than --timeout, and was stopped"))
            }
            (Some(Cause::Failed(problem)), _) => (FAILED, problem.clone()),
        };
        Verdict { code, problem: Some(problem) }
    }

    fn source(&self, fate: MasterEnd) -> Source {
        match (fate, &self.followed, &self.start) {
            (MasterEnd::Finished | MasterEnd::Dead, Some(Handle::Container(id)), Some(start)) => {
                Source::Container {
                    id: id.clone(),
                    log_dir: start.log_dir.clone(),
                    may_be_gone: fate == MasterEnd::Dead,
                }
            }
            (MasterEnd::Finished | MasterEnd::Dead, Some(Handle::Kept(id)), Some(_)) => {
                Source::Keeper(id.clone())
            }
            (MasterEnd::Finished, ..) if self.record.delivery == Delivery::Log => {
                Source::Log { is_whole: self.exit.as_ref().is_none_or(|exit| exit.is_log_whole) }
            }
            _ => Source::Nowhere,
        }
    }

    /// The verdict for results collected from `source`. If any files are missing the verdict is a failure, however the
    /// application ended.
    pub fn verdict_with(&self, source: &Source, refused: &[(String, String)]) -> Verdict {
        let problem = match (source, self.uncollected_files_error(refused)) {
            (Source::Nowhere, _) => self.verdict().problem,
            (_, Some(why)) => {
                Some(why.context(format!("some files could not be collected ({})", self.how_it_ended())))
            }
            (_, None) => return self.verdict(),
        };
        Verdict { code: FAILED, problem }
    }

    fn how_it_ended(&self) -> String {
        let Verdict { code, problem } = self.verdict();
        problem.map_or(format!("the application exited {code}"), |why| why.message)
    }

    fn collect(&mut self, fate: MasterEnd) {
        self.enter(State::Collecting(fate));
        self.actions.push(Action::Collect(self.source(fate)));
    }

    pub(super) fn on_collected(&mut self, fate: MasterEnd, refused: &[(String, String)]) {
        let source = self.source(fate);
        let verdict = self.verdict_with(&source, refused);
        let removal = format!(
            "To remove the run: {}",
            self.commands.command_line(Suggestion::ForcePrune(&self.record.run))
        );
        let hinted = |hint: String| Verdict {
            problem: verdict.problem.clone().map(|it| it.with_hint(hint)),
            ..verdict
        };
        match (fate, source) {
            (MasterEnd::Removed, _) => {
                let hint = "only the output came back: the master's container was removed with its files, by hand or \
                            by a restart of dockerd";
                self.end(hinted(hint.into()), Results::OutputOnly, self.disposal_after_collection());
            }
            (MasterEnd::Vanished, _) => {
                let hint = format!(
                    "only the output came back. `docker cp` on their nodes can still read the workers' containers. {removal}"
                );
                self.end(hinted(hint), Results::OutputOnly, Disposal::Leave);
            }
            (_, Source::Nowhere) => {
                let hint = format!(
                    "only the output came back. The files are in the containers of {} and of its workers, where \
                     `docker cp` can read them. If that node was only away, try `{}`. {removal}",
                    self.workers.who("master"),
                    self.commands.command_line(Suggestion::Attach(&self.record.run)),
                );
                let disposal = if self.record.gathers() { Disposal::Leave } else { Disposal::KeepOnlyMaster };
                self.end(hinted(hint), Results::OutputOnly, disposal);
            }
            _ if self.uncollected_files_error(refused).is_some() => {
                let hint = format!(
                    "all else is in the results. Unless Docker has removed that container, `docker cp` on its node \
                     can read those files. {removal}"
                );
                self.end(hinted(hint), Results::Partial, Disposal::Leave);
            }
            _ => {
                let ungathered =
                    if self.exit.is_some() { some_of(&self.uncollected) } else { "the workers".into() };
                if !ungathered.is_empty() {
                    self.say(Message::Warning(format!(
                        "any files that tasks wrote in the context on {ungathered} are gone"
                    )));
                }
                self.end(verdict, Results::Whole, self.disposal_after_collection());
            }
        }
    }

    pub(super) fn on_not_collected(&mut self, fate: MasterEnd, problem: Problem, remains: LeftOnCluster) {
        let has_lost_files = fate == MasterEnd::Dead && self.source(fate) != Source::Nowhere;
        // Swarm may have removed the master's container just now. The run is then left in place, so that the next
        // client can collect from the keeper.
        let has_keeper = self.record.has_agent() && self.workers.master().is_some_and(|it| it.task.is_some());
        let may_be_kept = has_keeper && !self.reads_from_keeper() && !self.was_master_killed();
        // After `docker service rm` the master still reports its end, and then its container is removed. No other client
        // has the results in that case, so this one saves the output.
        let was_removed_by_hand =
            self.is_evicted && self.workers.master().is_some_and(|it| it.state == cluster::State::Removed);
        match remains {
            LeftOnCluster::NoContainer if has_lost_files && !may_be_kept => self.conclude(MasterEnd::Removed),
            LeftOnCluster::NoRun if has_lost_files || was_removed_by_hand => {
                self.conclude(MasterEnd::Removed)
            }
            LeftOnCluster::NoRun => self.yield_to_another_client(),
            _ => self.give_up(
                problem.context(format!("the results could not be collected ({})", self.how_it_ended())),
            ),
        }
    }

    fn disposal_after_collection(&self) -> Disposal {
        match self.goal {
            Goal::Start { keep: true } | Goal::Results { keep: true } => Disposal::MarkCollected,
            _ => Disposal::Remove,
        }
    }

    /// Ends without results, because another client that followed the same run has collected or removed it first.
    fn yield_to_another_client(&mut self) {
        let problem = Problem::new("the run has ended, and another client has collected or removed it");
        let code = if self.cause.is_some() { self.verdict().code } else { FAILED };
        self.end(Verdict { code, problem: Some(problem) }, Results::Taken, Disposal::Leave);
    }

    /// Leaves the run on the cluster, and says how to finish it.
    pub(super) fn give_up(&mut self, problem: Problem) {
        self.say(Message::ClearStatus);
        if self.goal == Goal::Verdict {
            return self.end(
                Verdict { code: FAILED, problem: Some(problem) },
                Results::OnCluster,
                Disposal::Remove,
            );
        }
        let command = self.commands.command_line(Suggestion::Attach(&self.record.run));
        let cure = problem.hint.as_ref().map(|cure| format!("{cure}. ")).unwrap_or_default();
        let problem =
            problem.with_hint(format!("{cure}The run is still on the cluster; finish it with: {command}"));
        self.end(Verdict { code: FAILED, problem: Some(problem) }, Results::OnCluster, Disposal::Leave);
    }

    pub(super) fn detach(&mut self) {
        self.end(Verdict { code: 0, problem: None }, Results::Detached, Disposal::Leave);
    }

    fn end(&mut self, verdict: Verdict, results: Results, disposal: Disposal) {
        self.enter(State::Over);
        self.actions.push(Action::End(Ending { verdict, results, disposal }));
    }
}

#[test]
fn a_master_whose_service_is_removed_during_the_collection_gives_its_output() {
    use super::{Event, Poll, Time};
    use crate::protocol::log::Frame;

    let (record, commands) = (crate::plan::Record::example(), Default::default());
    let poll = |state| {
        let master =
            cluster::Member::new("master".into(), Some("n1".into()), state, Handle::Container("c".into()));
        Event::Poll(Poll { asked: Time::from_secs(1), members: vec![master], is_marked_stopped: false })
    };
    let logged = |frame| Event::Log(crate::run::log::Item::Frame(jiff::Timestamp::UNIX_EPOCH, frame));
    let drained = cluster::State::Leaving("its node was drained");
    for (state, results) in [(cluster::State::Removed, Results::OutputOnly), (drained, Results::Taken)] {
        let mut machine = Machine::new(&record, &commands, Goal::Results { keep: false });
        let events = [
            poll(cluster::State::Running),
            logged(Frame::Started { log_dir: "/logs".into() }),
            logged(Frame::Exit { code: FAILED, why: EndReason::Evicted }),
            poll(state),
            Event::NotCollected(Problem::new("no such container"), LeftOnCluster::NoRun),
            Event::Collected { refused: Vec::new() },
        ];
        let actions: Vec<_> =
            events.into_iter().flat_map(|it| machine.handle(Time::from_secs(1), it)).collect();
        assert!(matches!(actions.last(), Some(Action::End(end)) if end.results == results), "{actions:#?}");
    }
}
