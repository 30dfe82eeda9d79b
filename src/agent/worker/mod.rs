//! A worker: joins the master, serves logins, reports, and exits when its link closes.
//!
//! A worker exits 0 when the master dismisses it or is gone, so that the engine does not replace it.

mod provisioning;
mod runtime;
mod tasks;

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::cgroup::Meter;
use super::connection::{self, Connection, Key};
use super::container::{Container, Signal};
use super::dns::Lookup;
use super::files::{self, Baseline, Packer, Scope};
use super::layout::{Layout, Peer};
use super::{pauses, quick_stop, session, spawn, ssh};
use crate::protocol::link::{Order, Report, Request};
use crate::protocol::{
    Failure, HEARTBEAT, LINK_SILENCE, MASTER, Settings, TASK_VARIABLE, TERMINATED, WorkerSettings, wire,
};
use runtime::{Python, Runtime};
use tasks::Tasks;

/// The time between two checks of the container's cgroup and of the runtime's process.
const CHECK_INTERVAL: Duration = super::cgroup::PERIOD;
/// If the master's name once resolved and has not done so for this long, the master is taken to be gone.
const GONE_TIME: Duration = Duration::from_secs(6);

struct Worker {
    container: Arc<Container>,
    settings: WorkerSettings,
    name: String,
    state: Mutex<State>,
    /// Locked while the worker is cleaned up after an OOM kill, so that a new login waits and is not killed too.
    runtime: Mutex<Runtime>,
}

#[derive(Default)]
struct State {
    /// The runtime's working directory, once the command of a login has named it.
    working_dir: Option<PathBuf>,
    /// What was reported as changed at the end.
    changes: Vec<PathBuf>,
}

pub fn run(layout: Layout, settings: Settings, own: WorkerSettings) -> Result<u8> {
    let deadline = Instant::now() + Duration::from_secs(settings.start_timeout);
    let container = Container::set_up(layout, settings, |signal| {
        if signal == Signal::Terminate {
            std::process::exit(TERMINATED.into());
        }
    })?;
    let name = container.layout.hostname()?;
    let (state, runtime) = Default::default();
    let worker = Arc::new(Worker { container: container.into(), settings: own, name, state, runtime });
    match worker.join(deadline)? {
        Ok(link) => _ = worker.follow(link),
        Err(code) => return Ok(code),
    }
    Ok(0)
}

pub fn ask_to_stop(layout: &Layout, settings: &Settings) -> Result<u8> {
    let deadline = Instant::now() + Duration::from_secs(settings.start_timeout);
    let asked = connect_to_master(layout, &Key::read(layout)?, settings.port, &Request::Stop, deadline);
    Ok(asked.err().unwrap_or(0))
}

/// Tries until the master answers. The error is the code to exit with.
fn connect_to_master(
    layout: &Layout,
    key: &Key,
    port: u16,
    request: &Request,
    deadline: Instant,
) -> Result<Connection, u8> {
    let (lookup, mut last_seen) = (Lookup::new(layout, MASTER), None::<Instant>);
    for pause in pauses() {
        let addresses = lookup.addresses(pause);
        for address in &addresses {
            last_seen = Some(Instant::now());
            // An overlay network drops the first packets to a new container, and TCP would wait a second.
            match Connection::open(SocketAddr::new(*address, port), key, request, 10 * pause) {
                Ok(connection) => return Ok(connection),
                Err(_) => std::thread::sleep(pause),
            }
        }
        match addresses.is_empty() {
            true if last_seen.is_some_and(|seen| seen.elapsed() > GONE_TIME + 10 * pause) => break,
            true if Instant::now() > deadline => break,
            false if Instant::now() > deadline => return Err(Failure::NoMaster.code()),
            _ => {}
        }
    }
    Err(0)
}

impl Worker {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("a panic ends the agent")
    }

    fn runtime(&self) -> MutexGuard<'_, Runtime> {
        self.runtime.lock().expect("a panic ends the agent")
    }

    /// Fetches the run's files, and then asks the master to let this worker join. The inner error is the code to exit
    /// with.
    fn join(self: &Arc<Self>, deadline: Instant) -> Result<Result<Connection, u8>> {
        let Container { layout, settings, key, environment, .. } = &*self.container;
        if let Err(code) = provisioning::fetch(&self.container, &self.name, deadline) {
            return Ok(Err(code));
        }
        if let Err(failure) = self.container.finish_set_up() {
            return Ok(Err(failure.code()));
        }
        if settings.quick_stop {
            // The master has the same runtime, and tells the user if this cannot work.
            _ = quick_stop::install(layout);
        }
        // A plain engine restarts the same container, so the pipes of an earlier attempt may still be there.
        runtime::remove_dead_pipes(&self.scratch_dir());
        *self.runtime() = Runtime::new(self.container.memory_kills());
        Baseline::record(&self.scope(true)).context("cannot record the context's state at the start")?;

        let (listener, worker) = (TcpListener::bind((Ipv4Addr::UNSPECIFIED, 0))?, self.clone());
        let port = listener.local_addr()?.port();
        layout.save_address(Peer::Own, (Ipv4Addr::LOCALHOST, port).into())?;
        let task = environment.get(TASK_VARIABLE).and_then(|id| id.to_str()).map(str::to_owned);
        // Unpacking may have used up the start timeout. The master is known to be up, so allow a little more time.
        let deadline = deadline.max(Instant::now() + GONE_TIME);
        let link = connect_to_master(
            layout,
            key,
            settings.port,
            &Request::Join { name: self.name.clone(), task, port },
            deadline,
        );
        if let Ok(link) = &link {
            layout.save_address(Peer::Master, link.peer()?)?;
            connection::listen(listener, key.clone(), move |connection, request| {
                worker.serve(connection, request)
            });
        }
        Ok(link)
    }

    /// Serves the link until it closes. A worker never reconnects, because a worker that was cut off must not take the
    /// place of its replacement.
    fn follow(self: &Arc<Self>, Connection { sender, mut receiver }: Connection) -> io::Result<()> {
        sender.set_timeout(LINK_SILENCE)?;
        let Order::Welcome { task_bytes } = receiver.receive()? else { return Ok(()) };
        ssh::offer_sshd(&self.container);
        let (sender, (orders, inbox)) = (Arc::new(Mutex::new(sender)), mpsc::channel());
        let send = move |report: Report| sender.lock().expect("a panic ends the agent").send(&report);
        // The heartbeat and the reading of orders have their own threads, since listing the files can take minutes.
        let heartbeat = send.clone();
        spawn(move || {
            while heartbeat(Report::Alive).is_ok() {
                std::thread::sleep(HEARTBEAT);
            }
        });
        spawn(move || {
            while receiver.receive().is_ok_and(|order: Order| orders.send(order).is_ok()) {}
            std::process::exit(0);
        });

        let (mut tasks, mut is_finished) = (Tasks::new(task_bytes), false);
        let (mut meter, mut python) = (Meter::open(&self.container), Python::default());
        loop {
            let order = match inbox.recv_timeout(CHECK_INTERVAL) {
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
                order => order.ok(),
            };
            let has_had_login = self.runtime().has_had_login;
            // Send the usage before `Report::Changed`, because the master logs its last samples after that report.
            let sample = meter.as_mut().and_then(|meter| meter.read(order.is_some()));
            sample.map(Report::Usage).into_iter().try_for_each(&send)?;
            if has_had_login && python.has_stopped() {
                send(Report::PythonStopped)?;
            }
            let news = self.runtime().look(&self.container, &self.scratch_dir());
            news.into_iter().try_for_each(&send)?;
            let send_records = |records| send(Report::Tasks(records));
            match order {
                _ if is_finished => {}
                Some(Order::Finish { lists_shared_volumes }) => {
                    is_finished = true;
                    self.container.processes.close();
                    tasks.read(&self.job_dirs(), send_records)?;
                    self.remove_working_dir();
                    send(Report::Changed(
                        self.find_changes(lists_shared_volumes).map_err(|why| format!("{why:#}")),
                    ))?;
                }
                _ if has_had_login && tasks.should_read_now() => {
                    tasks.read(&self.job_dirs(), send_records)?
                }
                _ => {}
            }
        }
    }

    fn serve(&self, mut connection: Connection, request: Request) {
        let container = &*self.container;
        match request {
            Request::Login { command, terminal } => {
                let mut state = self.state();
                let named = command.as_ref().and_then(|it| runtime::working_dir_in(it.to_str()?, &self.name));
                state.working_dir = named.map(|path| container.layout.at(path)).or(state.working_dir.take());
                drop(state);
                self.runtime().on_login(container);
                session::serve_login(container, connection, command, terminal);
            }
            Request::Environment => {
                self.runtime().on_login(container);
                let (out, mut all) = (&mut connection.sender, container.login_environment().0.iter());
                _ = all.try_for_each(|pair| wire::write(out, &Some(pair))).and_then(|()| wire::end_list(out));
                _ = out.flush();
            }
            Request::Exec(purpose) => {
                session::serve_exec(container, connection, purpose, |_, all| self.scope(all))
            }
            Request::Changes => session::answer(connection, |_, out| {
                let (changes, mut packer) =
                    (self.state().changes.clone(), Packer::new(&container.context(), out)?);
                changes.iter().try_for_each(|path| packer.add(path).map(drop))?;
                packer.finish()
            }),
            Request::Join { .. } | Request::Locate(_) | Request::Stop => {}
            Request::Bundles(_) | Request::Pieces(_) | Request::Damaged(_) => {}
        }
    }

    /// A volume that containers share is listed only once: by the master if it mounts the volume, or else by one
    /// worker.
    fn scope(&self, lists_shared_volumes: bool) -> Scope<'_> {
        let (container, WorkerSettings { masters_volumes, shared_volumes, .. }) =
            (&self.container, &self.settings);
        let others = masters_volumes.iter().chain(shared_volumes.iter().filter(|_| !lists_shared_volumes));
        Scope {
            left_out: others.map(|target| container.layout.at(target)).collect(),
            only_changes: true,
            is_from_image: container.settings.provisioning.is_none(),
            ..container.scope(container.context())
        }
    }

    /// Records the changed paths for `Request::Changes`, and returns the approximate size of their tar.
    fn find_changes(&self, lists_shared_volumes: bool) -> Result<u64> {
        let (mut changes, mut size) = (Vec::new(), 0);
        self.scope(lists_shared_volumes).scan(|found| {
            size += files::packed_size(&found);
            changes.push(found.entry.path);
            Ok(())
        })?;
        self.state().changes = changes;
        Ok(size)
    }

    /// The `WorkingDir` of our project.xml.
    fn scratch_dir(&self) -> PathBuf {
        self.container.layout.at("/tmp").join(&self.name)
    }

    fn job_dirs(&self) -> Vec<PathBuf> {
        let usual = || {
            self.scratch_dir().read_dir().into_iter().flatten().flatten().map(|it| it.path().join(&self.name))
        };
        let named = self.state().working_dir.clone();
        named
            .map_or_else(|| usual().collect(), |path| vec![path])
            .into_iter()
            .map(|path| path.join("jobs"))
            .collect()
    }

    fn remove_working_dir(&self) {
        if let Some(directory) =
            self.state().working_dir.as_ref().filter(|_| self.settings.removes_working_dir)
        {
            runtime::remove_from_volume(directory, &self.container.layout.root);
        }
    }
}
