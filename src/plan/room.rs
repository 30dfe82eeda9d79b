//! Whether a run fits beside what the nodes already carry, and how to make Swarm place it accordingly.
//!
//! Swarm counts only reservations. We also count the limits of our own runs, which reserve nothing unless they were
//! queued. So a node may have less room than Swarm believes.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::compose::{Amounts, Cpus, Service};
use super::facts::{Facts, Node};
use crate::names::{Memory, RunId};
use crate::text::{count, some_of};

/// An amount of each resource. It is stored in a run's record.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Size {
    pub nano_cpus: u64,
    pub memory: u64,
    /// GPUs and other generic resources, by kind.
    pub generic: BTreeMap<String, u64>,
}

impl Size {
    fn of(amounts: &Amounts) -> Self {
        let generic = amounts.generic_resources.iter().map(|it| &it.discrete_resource_spec);
        Self {
            nano_cpus: amounts.cpus.map_or(0, |cpus| cpus.0),
            memory: amounts.memory.map_or(0, |memory| memory.0),
            generic: generic.map(|it| (it.kind.clone(), it.value.into())).collect(),
        }
    }

    /// What one container of that service may take.
    pub fn of_service(service: &Service) -> Self {
        let resources = &service.deploy.resources;
        Self::of(&resources.reservations).at_least(&Self::of(&resources.limits))
    }

    fn of_node(node: &Node) -> Self {
        let mut size = Self { nano_cpus: node.cpus.0, memory: node.memory.0, ..Self::default() };
        for (kind, units) in &node.generic {
            *size.generic.entry(kind.clone()).or_default() += u64::from(*units);
        }
        size
    }

    pub fn at_least(self, other: &Self) -> Self {
        self.combine(other, u64::max)
    }

    fn minus(self, other: &Self) -> Self {
        self.combine(other, u64::saturating_sub)
    }

    fn combine(mut self, other: &Self, operation: fn(u64, u64) -> u64) -> Self {
        self.nano_cpus = operation(self.nano_cpus, other.nano_cpus);
        self.memory = operation(self.memory, other.memory);
        for (kind, units) in &other.generic {
            let own = self.generic.entry(kind.clone()).or_default();
            *own = operation(*own, *units);
        }
        self
    }

    /// How many containers of that size fit in this.
    fn holds(&self, each: &Self) -> u32 {
        let generic =
            each.generic.iter().map(|(kind, units)| (*self.generic.get(kind).unwrap_or(&0), *units));
        let pairs = [(self.nano_cpus, each.nano_cpus), (self.memory, each.memory)].into_iter().chain(generic);
        let least = pairs.filter_map(|(there, needed)| there.checked_div(needed)).min();
        least.and_then(|least| least.try_into().ok()).unwrap_or(u32::MAX)
    }
}

impl std::fmt::Display for Size {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", Cpus(self.nano_cpus))?;
        self.generic.iter().try_for_each(|(kind, units)| write!(f, ", {units} '{kind}'"))?;
        write!(f, " and {}", Memory(self.memory))
    }
}

/// What each of a run's containers may take.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Sizes {
    pub master: Size,
    pub worker: Size,
}

/// One container that takes room on a node.
#[derive(Debug, Clone)]
pub struct Load {
    /// The node's id.
    pub node: String,
    /// `None` for a task of somebody else's service.
    pub run: Option<RunId>,
    /// Our containers count with their limits, and other tasks with their reservations.
    pub size: Size,
    /// What Swarm's scheduler counts.
    pub reserved: Size,
    /// Whether the container has been told to stop.
    pub is_leaving: bool,
}

/// The room that a run needs, and the ids of the nodes on which it may have it.
#[derive(Debug, Clone, Default)]
pub struct Demand {
    pub sizes: Sizes,
    pub workers: u32,
    pub master_nodes: Vec<String>,
    pub worker_nodes: Vec<String>,
    pub max_per_node: Option<u32>,
}

/// Placement constraints that keep Swarm from overcommitting any node, whichever nodes it picks.
#[derive(Debug, Default, PartialEq)]
pub struct Placement {
    pub excluded: Vec<String>,
    pub max_per_node: Option<u32>,
}

/// How many more workers fit on one node: by our count, and by Swarm's.
struct Vacancy<'a> {
    node: &'a String,
    ours: u32,
    by_swarm: u32,
}

impl Demand {
    /// Returns a placement under which all the workers fit, or as the error the number of workers that there is room
    /// for.
    pub fn fit(&self, facts: &Facts, loads: &[Load]) -> Result<Placement, u32> {
        let vacancies = self.vacancies(facts, loads).ok_or(0_u32)?;
        // A service has a single `max_replicas_per_node` for all nodes. A node that Swarm could overfill within that
        // limit is excluded.
        let within = |limit: Option<u32>| {
            let taken = |it: &Vacancy<'_>| it.by_swarm.min(limit.unwrap_or(u32::MAX)).min(self.workers);
            let (safe, unsafe_): (Vec<_>, Vec<_>) = vacancies.iter().partition(|it| taken(it) <= it.ours);
            let excluded = unsafe_.into_iter().map(|it| it.node.clone()).collect();
            (safe.into_iter().map(taken).sum::<u32>(), Placement { excluded, max_per_node: limit })
        };
        let mut lower: Vec<_> = vacancies.iter().map(|it| it.ours).collect();
        lower.retain(|limit| *limit > 0 && self.max_per_node.is_none_or(|own| *limit < own));
        lower.sort_by(|a, b| b.cmp(a));
        let mut most = 0;
        for (room, placement) in
            [self.max_per_node].into_iter().chain(lower.into_iter().map(Some)).map(within)
        {
            if room >= self.workers {
                return Ok(placement);
            }
            most = most.max(room);
        }
        Err(most)
    }

    /// How many of these workers a live run can add, wherever Swarm puts them. The run's constraints cannot change, so
    /// the answer is 0 if Swarm could overfill any node.
    pub fn room_to_grow(&self, run: &RunId, facts: &Facts, loads: &[Load]) -> u32 {
        let vacancies = self.vacancies(facts, loads).unwrap_or_default();
        let taken = |it: &Vacancy<'_>| {
            let is_its = |load: &&Load| {
                load.node == *it.node && load.run.as_ref() == Some(run) && load.size == self.sizes.worker
            };
            let allowed = self
                .max_per_node
                .unwrap_or(u32::MAX)
                .saturating_sub(loads.iter().filter(is_its).count() as u32);
            Some(it.by_swarm.min(allowed).min(self.workers)).filter(|taken| *taken <= it.ours)
        };
        vacancies.iter().map(taken).sum::<Option<u32>>().unwrap_or(0)
    }

    /// `None` if the master has no room.
    fn vacancies<'a>(&self, facts: &'a Facts, loads: &[Load]) -> Option<Vec<Vacancy<'a>>> {
        let Sizes { master, worker } = &self.sizes;
        let free = |node: &Node, counted: fn(&Load) -> &Size| {
            let on_node = loads.iter().filter(|load| load.node == node.id);
            on_node.map(counted).fold(self.capacity(node, facts), Size::minus)
        };
        let suits_master = |node: &&Node| {
            self.master_nodes.contains(&node.id) && free(node, |load| &load.size).holds(master) > 0
        };
        let masters = facts.available().find(suits_master)?;
        let vacancy = |node: &'a Node| {
            let beside = if node.id == masters.id { master } else { &Size::default() };
            let room = |counted| free(node, counted).minus(beside).holds(worker);
            Vacancy { node: &node.id, ours: room(|load| &load.size), by_swarm: room(|load| &load.reserved) }
        };
        Some(facts.available().filter(|node| self.worker_nodes.contains(&node.id)).map(vacancy).collect())
    }

    /// A plain engine does not say how many GPUs it has, and gives each container the first ones. So a run that
    /// needs GPUs there waits until no other run has any.
    fn capacity(&self, node: &Node, facts: &Facts) -> Size {
        let mut capacity = Size::of_node(node);
        if !facts.is_swarm {
            let all =
                std::iter::repeat_n(&self.sizes.worker, self.workers as usize).chain([&self.sizes.master]);
            capacity.generic =
                all.fold(Size::default(), |sum, it| sum.combine(it, u64::saturating_add)).generic;
        }
        capacity
    }

    /// Describes the shortage when only `room` of the run's workers fit.
    pub fn shortage(&self, room: u32) -> String {
        format!(
            "room for {room} of its {}, each of {}",
            count(self.workers as usize, "worker"),
            self.sizes.worker
        )
    }
}

/// The warning for a run that takes a node past what it has, together with other runs or services.
pub fn overcommitment(run: &RunId, nodes: &[Node], loads: &[Load]) -> Option<String> {
    let excess = |node: &Node| {
        let on_node = loads.iter().filter(|load| load.node == node.id && !load.is_leaving);
        let (own, others): (Vec<_>, Vec<_>) = on_node.partition(|load| load.run.as_ref() == Some(run));
        let total = |part: fn(&Size) -> u64, has: u64| {
            let [own, others] =
                [&own, &others].map(|loads| loads.iter().map(|it| part(&it.size)).sum::<u64>());
            Some(own + others).filter(|total| own > 0 && others > 0 && *total > has)
        };
        let memory =
            total(|size| size.memory, node.memory.0).map(|it| format!("{} of {}", Memory(it), node.memory));
        let cpus =
            || total(|size| size.nano_cpus, node.cpus.0).map(|it| format!("{} of {}", Cpus(it), node.cpus));
        Some(format!("{} on {}", memory.or_else(cpus)?, node.hostname))
    };
    let all = some_of(nodes.iter().filter_map(excess));
    (!all.is_empty()).then(|| {
        format!("together with other runs, this one may take {all}; add --queue to wait until there is room")
    })
}

#[cfg(test)]
pub mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::names::Platform;

    pub fn size(cpus: u32, gb: u64) -> Size {
        Size { nano_cpus: Cpus::cores(cpus).0, memory: Memory::gb(gb).0, ..Size::default() }
    }

    /// Nodes called 0, 1, ... with 8 CPUs and 16 GB each.
    pub fn cluster(nodes: usize) -> Facts {
        let node = |number: usize| Node {
            id: number.to_string(),
            hostname: format!("n{number}"),
            address: String::new(),
            is_manager: true,
            unavailable: None,
            platform: Platform::new("linux", "amd64", None),
            machine: String::new(),
            cpus: Cpus::cores(8),
            memory: Memory::gb(16),
            generic: vec![("gpu".into(), 1)],
            labels: Default::default(),
            engine_labels: Default::default(),
        };
        Facts { is_swarm: true, nodes: (0..nodes).map(node).collect(), ..Facts::default() }
    }

    pub fn demand(workers: u32, worker: Size, facts: &Facts) -> Demand {
        let all: Vec<_> = facts.nodes.iter().map(|node| node.id.clone()).collect();
        let sizes = Sizes { worker, ..Sizes::default() };
        Demand { sizes, workers, master_nodes: all.clone(), worker_nodes: all, max_per_node: None }
    }

    pub fn load(node: usize, size: Size, is_reserved: bool) -> Load {
        let reserved = if is_reserved { size.clone() } else { Size::default() };
        Load { node: node.to_string(), run: None, size, reserved, is_leaving: false }
    }

    #[test]
    fn room_is_counted_node_by_node_and_for_each_resource() {
        let facts = cluster(2);
        let half_full = [load(0, size(1, 9), true), load(1, size(1, 9), true)];
        assert_eq!(demand(1, size(1, 8), &facts).fit(&facts, &half_full), Err(0));
        assert_eq!(demand(3, size(1, 7), &facts).fit(&facts, &half_full), Err(2));
        assert_eq!(demand(2, size(7, 7), &facts).fit(&facts, &half_full), Ok(Placement::default()));
        let with_gpu = Size { generic: [("gpu".into(), 1)].into(), ..size(1, 1) };
        assert_eq!(
            demand(2, with_gpu.clone(), &facts).fit(&facts, &[load(1, with_gpu.clone(), true)]),
            Err(1)
        );

        let mut with_master = demand(2, size(8, 1), &facts);
        with_master.sizes.master = size(1, 1);
        assert_eq!(with_master.fit(&facts, &[]), Err(1));

        let plain = Facts { is_swarm: false, ..cluster(1) };
        assert!(demand(3, with_gpu.clone(), &plain).fit(&plain, &[]).is_ok());
        assert!(demand(3, with_gpu.clone(), &plain).fit(&plain, &[load(0, with_gpu, false)]).is_err());
    }

    #[test]
    fn swarm_is_kept_off_the_room_that_unqueued_runs_use() {
        let facts = cluster(2);
        let fit =
            |workers, used| demand(workers, size(2, 1), &facts).fit(&facts, &[load(0, size(used, 1), false)]);
        assert_eq!(fit(4, 8), Ok(Placement { excluded: vec!["0".into()], max_per_node: None }));
        assert_eq!(fit(6, 2), Ok(Placement { excluded: Vec::new(), max_per_node: Some(3) }));
        assert_eq!(fit(7, 2), Err(6));
    }

    #[test]
    fn a_run_grows_only_where_swarm_cannot_overcommit_a_node() {
        let (facts, run) = (cluster(2), RunId::parse("0123456789ab").unwrap());
        let own = Load { run: Some(run.clone()), ..load(0, size(2, 1), true) };
        let room = |max_per_node, other| {
            Demand { max_per_node, ..demand(4, size(2, 1), &facts) }.room_to_grow(
                &run,
                &facts,
                &[own.clone(), other],
            )
        };
        assert_eq!(room(None, load(1, size(8, 1), true)), 3);
        assert_eq!(room(None, load(1, size(4, 1), false)), 0);
        assert_eq!(room(Some(2), load(1, size(4, 1), false)), 3);
    }

    #[test]
    fn a_queued_runs_defaults_fit_beside_a_service_that_never_ends() {
        let monitor = Size { nano_cpus: 100_000_000, ..size(0, 1) };
        let facts = Facts {
            other_services: vec![load(0, monitor.clone(), true), load(1, monitor, true)],
            ..cluster(2)
        };
        let default_for = |workers| {
            let mut worker = Service::default();
            super::super::fit::nodes::default_queued_limits(
                &mut worker,
                workers,
                &facts.nodes.iter().collect::<Vec<_>>(),
                &facts,
            );
            Size::of_service(&worker).to_string()
        };
        assert_eq!([1, 4, 100].map(default_for), ["4 CPUs and 8 GB", "3 CPUs and 7.5 GB", "1 CPU and 1 GB"]);
    }

    #[test]
    fn only_a_node_that_this_run_overfills_with_others_is_named() {
        let (facts, run) = (cluster(3), RunId::parse("0123456789ab").unwrap());
        let own = |node, gb| Load { run: Some(run.clone()), ..load(node, size(1, gb), false) };
        let mut loads = vec![own(0, 9), own(0, 9), own(1, 9), load(2, size(9, 17), false)];
        loads.push(Load { is_leaving: true, ..load(1, size(1, 9), false) });
        assert_eq!(overcommitment(&run, &facts.nodes, &loads), None);
        loads.push(load(1, size(1, 8), true));
        assert_eq!(
            overcommitment(&run, &facts.nodes, &loads).unwrap(),
            "together with other runs, this one may take 17 GB of 16 GB on n1; add --queue to wait until there is room"
        );
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn wherever_swarm_puts_the_workers_all_fit_and_no_node_is_overcommitted(
            others in prop::collection::vec((0..3_usize, 1..5_u32, any::<bool>()), 0..6),
            (workers, cpus) in (1..9_u32, 1..5_u32),
            choices in prop::collection::vec(any::<prop::sample::Index>(), 8),
        ) {
            let facts = cluster(3);
            let mut loads: Vec<_> = others.iter().map(|it| load(it.0, size(it.1, 1), it.2)).collect();
            let used = |loads: &[Load], node: usize, part: fn(&Load) -> &Size| {
                loads.iter().filter(|it| it.node == node.to_string()).map(|it| part(it).nano_cpus).sum::<u64>()
            };
            let fits = |used: u64| used + size(cpus, 1).nano_cpus <= size(8, 1).nano_cpus;
            let Ok(placement) = demand(workers, size(cpus, 1), &facts).fit(&facts, &loads) else {
                let room = |node| (size(8, 1).nano_cpus.saturating_sub(used(&loads, node, |it| &it.size))) / size(cpus, 1).nano_cpus;
                prop_assert!(others.iter().any(|it| !it.2) || (0..3).map(room).sum::<u64>() < workers.into());
                return Ok(());
            };
            let mut placed = [0; 3];
            for choice in &choices[..workers as usize] {
                let is_open = |node: &usize| !placement.excluded.contains(&node.to_string())
                    && placement.max_per_node.is_none_or(|most| placed[*node] < most)
                    && fits(used(&loads, *node, |it| &it.reserved));
                let open: Vec<_> = (0..3).filter(is_open).collect();
                prop_assert!(!open.is_empty());
                let node = *choice.get(&open);
                prop_assert!(fits(used(&loads, node, |it| &it.size)));
                placed[node] += 1;
                loads.push(load(node, size(cpus, 1), true));
            }
        }
    }
}
