//! Many real waiters on a model of a cluster, in virtual time. Requests take a while, listings are out of date,
//! clients' clocks are wrong, and clients are killed, fall asleep or are stopped.

use std::cell::{Cell, RefCell};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use async_trait::async_trait;
use futures::future::LocalBoxFuture;
use proptest::prelude::*;

use super::waiter::{LeftQueue, QueueStatus, Tickets, Waiter};
use crate::cluster::ticket::{IssuedTicket, Purpose, Ticket};
use crate::names::RunId;
use crate::plan::room::tests::{cluster, demand, load, size};

/// All times are in milliseconds.
type Time = u64;
/// One node has room for this many workers.
const ROOM: u32 = 8;
const HORIZON: Time = 7_200_000;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Fault {
    None,
    Killed,
    /// The client is suspended for this long. Its own clock stands still meanwhile.
    Sleeps(Time),
    Stopped,
}

#[derive(Debug, Clone)]
struct Client {
    arrives: Time,
    workers: u32,
    deploys_for: Time,
    runs_for: Time,
    /// The delay of each request, in each direction.
    latency: Time,
    /// How much its estimate of the cluster's time is off.
    skew: Time,
    /// The speed of its own clock, in percent.
    rate: u64,
    /// A fault, and how long after joining the queue it strikes, if the run is still waiting.
    fault: (Fault, Time),
}

#[derive(Debug, Clone)]
struct Schedule {
    clients: Vec<Client>,
    /// Every other listing of the tickets is this old.
    lag: Time,
    /// The resolution of the tickets' timestamps.
    resolution: Time,
}

#[derive(Default)]
struct World {
    now: Cell<Time>,
    /// Each ticket, with when it was created and when it was removed.
    tickets: RefCell<Vec<(IssuedTicket, Time, Option<Time>)>>,
    /// When each worker that was placed ends.
    workers: RefCell<Vec<Time>>,
    /// The time of each request.
    requests: RefCell<Vec<Time>>,
}

#[derive(Default)]
struct Life {
    wakes: Cell<Time>,
    slept: Cell<Time>,
    joined: Cell<Option<Time>>,
    started: Cell<Option<Time>>,
    is_done: Cell<bool>,
    has_lapsed: Cell<bool>,
}

#[derive(Clone, Copy)]
struct Link<'a> {
    world: &'a World,
    schedule: &'a Schedule,
    number: usize,
    life: &'a Life,
}

impl Link<'_> {
    fn client(&self) -> &Client {
        &self.schedule.clients[self.number]
    }

    fn run(&self) -> RunId {
        RunId::parse(&format!("{:012x}", (self.number * 7919) % 101)).unwrap()
    }

    async fn pass(&self, time: Time) {
        let end = self.world.now.get() + time;
        std::future::poll_fn(|_| match self.world.now.get() >= end {
            true => Poll::Ready(()),
            false => {
                self.life.wakes.set(self.life.wakes.get().min(end));
                Poll::Pending
            }
        })
        .await
    }

    async fn request<T>(&self, effect: impl FnOnce(Time) -> T) -> Result<T> {
        self.pass(self.client().latency).await;
        self.world.requests.borrow_mut().push(self.world.now.get());
        let answer = effect(self.world.now.get());
        self.pass(self.client().latency).await;
        Ok(answer)
    }

    fn remove_where(&self, is_meant: impl Fn(&Ticket) -> bool) {
        for (issued, _, removed) in self.world.tickets.borrow_mut().iter_mut() {
            if issued.run == self.run() && is_meant(&issued.ticket) {
                removed.get_or_insert(self.world.now.get());
            }
        }
    }

    fn busy(&self) -> u32 {
        self.world.workers.borrow().iter().filter(|end| **end > self.world.now.get()).count() as u32
    }

    /// Uses the queue in the same way as `Launch::run_once`.
    async fn launch(self) -> Result<()> {
        let (client, facts) = (self.client(), cluster(1));
        self.pass(client.arrives).await;
        let mut waiter = Waiter::join(self, self.run(), None).await?;
        let find_room = async || {
            let loads = vec![load(0, size(1, 1), true); self.request(|_| self.busy()).await? as usize];
            Ok(demand(client.workers, size(1, 1), &facts)
                .fit(&facts, &loads)
                .map_err(|room| room.to_string()))
        };
        waiter.wait(find_room).await?;
        self.life.started.set(Some(self.world.now.get()));
        let deploy = async {
            let end = self.world.now.get() + client.deploys_for + client.runs_for;
            for _ in 0..client.workers {
                self.pass(client.deploys_for / u64::from(client.workers)).await;
                self.world.workers.borrow_mut().push(end);
                assert!(self.busy() <= ROOM, "two runs have taken the same room");
            }
        };
        waiter.hold(deploy).await;
        waiter.leave().await
    }
}

#[async_trait(?Send)]
impl Tickets for Link<'_> {
    async fn list(&self) -> Result<Vec<IssuedTicket>> {
        self.request(|now| {
            let then =
                now.saturating_sub(self.schedule.lag * (self.world.requests.borrow().len() as u64 % 2));
            let mut all = self.world.tickets.borrow_mut();
            all.retain(|(.., removed)| removed.is_none_or(|time| time + self.schedule.lag > now));
            let shown =
                all.iter().filter(|(_, made, removed)| *made <= then && removed.is_none_or(|it| it > then));
            shown.map(|(issued, ..)| issued.clone()).collect()
        })
        .await
    }

    async fn add(&self, ticket: Ticket) -> Result<()> {
        self.request(|now| {
            let stamp = SystemTime::UNIX_EPOCH + Duration::from_millis(now - now % self.schedule.resolution);
            self.world.tickets.borrow_mut().push((
                IssuedTicket { run: self.run(), ticket, stamp },
                now,
                None,
            ));
            self.life.joined.set(self.life.joined.get().or(Some(now)));
        })
        .await
    }

    async fn remove(&self, serial: u32) -> Result<()> {
        self.request(|_| self.remove_where(|ticket| ticket.serial == serial)).await
    }

    fn estimate(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_millis(self.world.now.get() + self.client().skew)
    }

    fn elapsed(&self) -> Duration {
        Duration::from_millis((self.world.now.get() - self.life.slept.get()) * self.client().rate / 100)
    }

    async fn sleep(&self, time: Duration) {
        self.pass((time.as_millis() as u64 * 100).div_ceil(self.client().rate)).await;
    }

    fn report_status(&self, news: QueueStatus) {
        self.life.has_lapsed.set(self.life.has_lapsed.get() || matches!(news, QueueStatus::Lapsed));
    }
}

fn simulate(schedule: &Schedule) -> (World, Vec<Life>) {
    let (world, lives) = (World::default(), Vec::from_iter(schedule.clients.iter().map(|_| Life::default())));
    let links = lives.iter().enumerate().map(|(number, life)| Link { world: &world, schedule, number, life });
    let mut clients: Vec<(_, LocalBoxFuture<Result<()>>, _)> =
        links.map(|link| (link, Box::pin(link.launch()) as _, link.client().fault.0)).collect();
    while let Some((link, launch, fault)) = clients
        .iter_mut()
        .filter(|(link, ..)| !link.life.is_done.get())
        .min_by_key(|(link, ..)| link.life.wakes.get())
    {
        let (life, now) = (link.life, link.life.wakes.replace(Time::MAX));
        assert!(now < HORIZON, "a run never gets its turn");
        world.now.set(now);
        let is_due = life.joined.get().is_some_and(|joined| now >= joined + link.client().fault.1);
        // No sleep or stop strikes while the client has a claim. A client that is suspended between its last check of
        // the tickets and its deployment is a known limit of the queue.
        let is_claiming = world.tickets.borrow().iter().any(|(it, _, removed)| {
            it.run == link.run() && it.ticket.purpose == Purpose::Claim && removed.is_none()
        });
        match *fault {
            _ if !is_due || life.started.get().is_some() => {}
            Fault::Killed => {
                life.is_done.set(true);
                continue;
            }
            Fault::Sleeps(time) if !is_claiming => {
                *fault = Fault::None;
                life.slept.set(time);
                life.wakes.set(now + time);
                continue;
            }
            Fault::Stopped if !is_claiming => {
                *fault = Fault::None;
                link.remove_where(|_| true);
            }
            _ => {}
        }
        if let Poll::Ready(result) = launch.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            let is_stopped = link.client().fault.0 == Fault::Stopped && *fault == Fault::None;
            match result {
                Ok(()) => assert!(!is_stopped, "a run that was stopped has started"),
                Err(error) => {
                    assert!(is_stopped && matches!(error.downcast_ref(), Some(LeftQueue::TakenOut)));
                    link.remove_where(|_| true);
                }
            }
            life.is_done.set(true);
            let is_left =
                |(it, _, removed): &(IssuedTicket, _, Option<_>)| it.run == link.run() && removed.is_none();
            assert!(!world.tickets.borrow().iter().any(is_left), "a ticket is left");
        }
    }
    drop(clients);
    (world, lives)
}

fn plain_client(arrives: Time, runs_for: Time) -> Client {
    let fault = (Fault::None, 0);
    Client { arrives, workers: ROOM, deploys_for: 80, runs_for, latency: 5, skew: 0, rate: 100, fault }
}

fn schedules() -> impl Strategy<Value = Schedule> {
    let fault = prop_oneof![
        6 => Just(Fault::None),
        1 => Just(Fault::Killed),
        1 => (1000..120_000_u64).prop_map(Fault::Sleeps),
        1 => Just(Fault::Stopped),
    ];
    let times = (
        prop_oneof![0..50_u64, 0..30_000_u64],
        prop_oneof![9 => 0..2000_u64, 1 => 0..70_000_u64],
        0..20_000_u64,
    );
    let client = (times, 1..=ROOM, (1..400_u64, 0..86_400_000_u64, 95..=105_u64), (fault, 0..20_000_u64))
        .prop_map(|((arrives, deploys_for, runs_for), workers, (latency, skew, rate), fault)| Client {
            arrives,
            workers,
            deploys_for,
            runs_for,
            latency,
            skew,
            rate,
            fault,
        });
    let (lag, resolution) = (prop_oneof![Just(0), 0..4000_u64], prop_oneof![Just(1), Just(1000)]);
    (prop::collection::vec(client, 2..16), lag, resolution).prop_map(|(clients, lag, resolution)| Schedule {
        clients,
        lag,
        resolution,
    })
}

proptest! {
    #![proptest_config(crate::seeded())]

    /// `simulate` itself checks that no room is taken twice, that every wait ends, and that no ticket is left.
    #[test]
    fn runs_start_in_the_order_in_which_they_came(schedule in schedules()) {
        let (_, lives) = simulate(&schedule);
        let sound = lives.iter().zip(&schedule.clients).filter(|(_, client)| client.fault.0 == Fault::None);
        for (life, _) in sound {
            prop_assert!(life.started.get().is_some() && !life.has_lapsed.get());
            let came_later = |other: &&Life| other.joined.get() >= life.joined.get().map(|it| it + schedule.resolution);
            for later in lives.iter().filter(came_later).filter_map(|other| other.started.get()) {
                prop_assert!(Some(later) > life.started.get());
            }
        }
    }
}

#[test]
fn a_client_that_is_killed_or_sleeps_loses_its_place_within_a_minute() {
    for fault in [Fault::Killed, Fault::Sleeps(70_000)] {
        let faulty = Client { fault: (fault, 21_000), ..plain_client(1000, 0) };
        let clients =
            vec![plain_client(0, 30_000), faulty, plain_client(2000, 100_000), plain_client(3000, 0)];
        let (_, lives) = simulate(&Schedule { clients, lag: 0, resolution: 1000 });
        assert!(lives[2].started.get().is_some_and(|time| time < 22_000 + 60_000));
        assert_eq!(lives[1].has_lapsed.get(), fault != Fault::Killed);
        assert_eq!(lives[1].started.get() > lives[3].started.get(), fault != Fault::Killed);
    }
}

#[test]
fn fifty_waiting_clients_make_fewer_than_25_requests_a_second() {
    let clients =
        (0..51).map(|number| plain_client(number * 100, if number == 0 { 200_000 } else { 0 })).collect();
    let (world, _) = simulate(&Schedule { clients, lag: 0, resolution: 1 });
    let requests = world.requests.borrow().iter().filter(|time| (20_000..120_000).contains(*time)).count();
    assert!((100..2500).contains(&requests), "{requests} in 100 s");
}
