//! Who crosses which server, arranged for the analysis. It holds no rates, so one graph serves
//! every step of an optimisation.

use std::mem::take;
use std::ops::Range;

use rustc_hash::FxHashMap;

use super::approach::Approach;

/// A part of the network with more hops cannot afford the bursts of sets of flows.
const MOST_HOPS: usize = 192;
const NONE: u32 = u32::MAX;

/// One flow at one server. The hops of a multicast flow form a tree.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Hop {
    flow: u32,
    server: u32,
    parent: u32,
    inlet: u32,
}

impl Hop {
    pub fn flow(self) -> usize {
        self.flow as usize
    }

    pub fn server(self) -> usize {
        self.server as usize
    }

    pub fn parent(self) -> Option<usize> {
        (self.parent != NONE).then_some(self.parent as usize)
    }

    pub fn inlet(self) -> usize {
        self.inlet as usize
    }
}

/// The hops that reach a server by one approach, or straight from their sources. They are sorted by
/// the inlet of their parents.
#[derive(Clone, Debug)]
pub(super) struct Inlet {
    /// The server of their parents. `None` with an approach means that they are policed afresh here.
    pub from: Option<usize>,
    pub approach: Option<Approach>,
    pub hops: Range<usize>,
}

/// What the hops of one inlet have in common: their server, their approach, and that they have parents.
type InletKey = (usize, Option<Approach>, bool);

#[derive(Debug)]
pub struct Graph {
    /// Sorted by server, then by inlet.
    pub(super) hops: Vec<Hop>,
    pub(super) inlets: Vec<Inlet>,
    pub(super) hops_at: Vec<Range<usize>>,
    pub(super) inlets_at: Vec<Range<usize>>,
    /// The last hop of each path; `None` for an empty one.
    pub(super) ends: Vec<Option<usize>>,
    /// Servers, each after all that feed it.
    pub(super) feed_forward: Vec<usize>,
    /// The other servers in use: those on a cycle or behind one.
    pub(super) cyclic: Vec<usize>,
    /// The same servers, each after its feeders but for one that closes a cycle. In this order one
    /// sweep carries a burst all the way round, and against it only one server further.
    pub(super) cyclic_downstream: Vec<usize>,
    /// By server.
    pub(super) affordable: Vec<Option<usize>>,
}

impl Graph {
    /// `paths` gives a flow's index and its servers. A multicast flow's paths stand together.
    pub fn new<'a>(servers: usize, paths: impl Iterator<Item = (usize, &'a [usize])>) -> Self {
        let steps = |servers: &'a [usize]| {
            let straight = servers.iter().map(|&from| Some(Approach::straight_from(from)));
            servers.iter().copied().zip([None].into_iter().chain(straight))
        };
        Self::with_approaches(servers, paths.map(|(flow, servers)| (flow, steps(servers))))
    }

    /// The same, with the approach to each server.
    pub(crate) fn with_approaches(
        servers: usize,
        paths: impl Iterator<Item = (usize, impl Iterator<Item = (usize, Option<Approach>)>)>,
    ) -> Self {
        let Trees { hops: mut unsorted, ends, mut inlets } = trees(paths);
        inlets.sort_unstable();
        let mut rank = vec![0; inlets.len()];
        inlets.iter().zip(0..).for_each(|(&(_, inlet), it)| rank[inlet as usize] = it);
        unsorted.iter_mut().for_each(|hop| hop.inlet = rank[hop.inlet()]);
        let hops_by = ranges(inlets.len(), unsorted.iter().map(|hop| hop.inlet()));
        let (mut order, mut free) = (vec![(NONE, 0); unsorted.len()], hops_by.clone());
        for (index, hop) in unsorted.iter().enumerate() {
            let before = hop.parent().map_or(NONE, |parent| unsorted[parent].inlet);
            order[free[hop.inlet()].start] = (before, index);
            free[hop.inlet()].start += 1;
        }
        hops_by.iter().for_each(|hops| order[hops.clone()].sort_by_key(|&(before, _)| before));
        let mut position = vec![0; order.len()];
        order.iter().zip(0..).for_each(|(&(_, index), it)| position[index] = it);
        let moved = |&(_, index): &(u32, usize)| Hop {
            parent: unsorted[index].parent().map_or(NONE, |parent| position[parent]),
            ..unsorted[index]
        };
        let hops: Vec<Hop> = order.iter().map(moved).collect();
        let ends = ends.into_iter().map(|end| end.map(|end| position[end] as usize)).collect();
        let hops_at = ranges(servers, hops.iter().map(|hop| hop.server()));
        let inlets_at = ranges(servers, inlets.iter().map(|&((server, ..), _)| server));
        let inlets =
            inlets.into_iter().zip(hops_by).map(|(((_, approach, has_parent), _), hops)| Inlet {
                from: approach.filter(|_| has_parent).map(|it| it.from),
                approach,
                hops,
            });
        let inlets = inlets.collect();
        let mut graph = Self {
            hops,
            inlets,
            hops_at,
            inlets_at,
            ends,
            feed_forward: Vec::new(),
            cyclic: Vec::new(),
            cyclic_downstream: Vec::new(),
            affordable: Vec::new(),
        };
        graph.order_servers();
        graph.cyclic_downstream = graph.order_cycles();
        graph.affordable = affordable_parts(&graph);
        graph
    }

    /// For each inlet: its approach, and its server.
    pub(crate) fn turns(&self) -> impl Iterator<Item = (Option<Approach>, usize)> {
        self.inlets.iter().map(|inlet| (inlet.approach, self.hops[inlet.hops.start].server()))
    }

    fn feeders(&self, server: usize) -> impl Iterator<Item = usize> {
        self.inlets[self.inlets_at[server].clone()].iter().filter_map(|inlet| inlet.from)
    }

    fn order_servers(&mut self) {
        let servers = self.hops_at.len();
        let (mut waiting, mut fed) = (vec![0; servers], vec![Vec::new(); servers]);
        for (server, waiting) in waiting.iter_mut().enumerate() {
            *waiting = self.feeders(server).inspect(|&feeder| fed[feeder].push(server)).count();
        }
        let mut ready: Vec<usize> =
            (0..servers).filter(|&s| waiting[s] == 0 && !self.hops_at[s].is_empty()).collect();
        while let Some(server) = ready.pop() {
            self.feed_forward.push(server);
            for &next in &fed[server] {
                waiting[next] -= 1;
                ready.extend((waiting[next] == 0).then_some(next));
            }
        }
        self.cyclic = (0..servers).filter(|&server| waiting[server] > 0).collect();
    }

    fn order_cycles(&self) -> Vec<usize> {
        let mut is_due = vec![false; self.hops_at.len()];
        self.cyclic.iter().for_each(|&server| is_due[server] = true);
        let (mut order, mut trail) = (Vec::new(), Vec::new());
        for &start in &self.cyclic {
            trail.extend(take(&mut is_due[start]).then(|| (start, self.feeders(start))));
            while let Some((server, feeders)) = trail.last_mut() {
                if let Some(feeder) = feeders.find(|&it| take(&mut is_due[it])) {
                    trail.push((feeder, self.feeders(feeder)));
                } else {
                    order.push(*server);
                    trail.pop();
                }
            }
        }
        order
    }

    /// The servers, in order, of a cycle that feeds `server` or runs through it.
    pub fn cycle_before(&self, server: usize) -> Option<Vec<usize>> {
        let is_cyclic = |server: &usize| self.cyclic.binary_search(server).is_ok();
        let (mut walked, mut seen) = (Vec::new(), FxHashMap::default());
        let mut here = Some(server).filter(is_cyclic)?;
        while !seen.contains_key(&here) {
            seen.insert(here, walked.len());
            walked.push(here);
            here = self.feeders(here).find(is_cyclic)?;
        }
        Some(walked[seen[&here]..].iter().rev().copied().collect())
    }
}

/// By group: where its members would stand if they were sorted.
fn ranges(groups: usize, members: impl Iterator<Item = usize>) -> Vec<Range<usize>> {
    let (mut ranges, mut start) = (vec![0..0; groups], 0);
    members.for_each(|group| ranges[group].end += 1);
    for range in &mut ranges {
        (*range, start) = (start..start, start + range.end);
        range.end = start;
    }
    ranges
}

/// Hops and inlets, numbered as they come.
struct Trees {
    hops: Vec<Hop>,
    /// The last hop of each path.
    ends: Vec<Option<usize>>,
    inlets: Vec<(InletKey, u32)>,
}

/// A flow's paths share the hops that they begin with.
fn trees(
    paths: impl Iterator<Item = (usize, impl Iterator<Item = (usize, Option<Approach>)>)>,
) -> Trees {
    let (mut hops, mut ends, mut inlets) = (Vec::<Hop>::new(), Vec::new(), FxHashMap::default());
    let (mut first_of_flow, mut previous_flow) = (0, None);
    for (flow, steps) in paths {
        if previous_flow.replace(flow) != Some(flow) {
            first_of_flow = hops.len();
        }
        let (branches, mut parent) = (first_of_flow..hops.len(), NONE);
        for (server, approach) in steps {
            let same = |&it: &usize| (hops[it].parent, hops[it].server()) == (parent, server);
            parent = branches.clone().find(same).unwrap_or_else(|| {
                let next = inlets.len() as u32;
                let inlet = *inlets.entry((server, approach, parent != NONE)).or_insert(next);
                hops.push(Hop { flow: flow as u32, server: server as u32, parent, inlet });
                hops.len() - 1
            }) as u32;
        }
        ends.push((parent != NONE).then_some(parent as usize));
    }
    Trees { hops, ends, inlets: inlets.into_iter().collect() }
}

/// By server: the part of the network that flows tie it to, if that can afford sets. So no part's
/// bounds depend on which others are analysed with it.
fn affordable_parts(graph: &Graph) -> Vec<Option<usize>> {
    let mut roots = Vec::from_iter(0..graph.hops_at.len());
    let root = |roots: &mut [usize], mut at: usize| {
        while roots[at] != at {
            roots[at] = roots[roots[at]];
            at = roots[at];
        }
        at
    };
    let feeds = (0..roots.len()).flat_map(|to| graph.feeders(to).map(move |from| (from, to)));
    for (from, to) in feeds {
        let old = root(&mut roots, from);
        roots[old] = root(&mut roots, to);
    }
    let parts: Vec<usize> = (0..roots.len()).map(|server| root(&mut roots, server)).collect();
    let mut sizes = vec![0; parts.len()];
    for (server, hops) in graph.hops_at.iter().enumerate() {
        let is_hard =
            hops.len() >= u64::BITS as usize || graph.cyclic.binary_search(&server).is_ok();
        sizes[parts[server]] += if is_hard { MOST_HOPS + 1 } else { hops.len() };
    }
    parts.into_iter().map(|part| (sizes[part] <= MOST_HOPS).then_some(part)).collect()
}
