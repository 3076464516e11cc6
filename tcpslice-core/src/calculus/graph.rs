//! Who crosses which server, arranged for the analysis. It holds no rates, so one graph serves
//! every step of an optimisation.

use std::ops::Range;

use rustc_hash::FxHashMap;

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

/// The hops that reach a server from one other server, or straight from their sources. They are
/// sorted by the inlet of their parents.
#[derive(Clone, Debug)]
pub(super) struct Inlet {
    pub from: Option<usize>,
    pub hops: Range<usize>,
}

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
    /// By server.
    pub(super) affordable: Vec<Option<usize>>,
}

impl Graph {
    /// `paths` gives a flow's index and its servers. A multicast flow's paths stand together.
    pub fn new<'a>(servers: usize, paths: impl Iterator<Item = (usize, &'a [usize])>) -> Self {
        let (unsorted, ends) = trees(paths);
        let mut hops_at = vec![0..0; servers];
        unsorted.iter().for_each(|(hop, _)| hops_at[hop.server()].end += 1);
        let mut start = 0;
        for range in &mut hops_at {
            (*range, start) = (start..start, start + range.end);
        }
        let mut order = vec![([NONE; 2], 0, Hop::default()); unsorted.len()];
        for (&(hop, origin), index) in unsorted.iter().zip(0_u32..) {
            let range = &mut hops_at[hop.server()];
            order[range.end] = (origin, index, hop);
            range.end += 1;
        }
        let (mut inlets, mut inlets_at) = (Vec::new(), Vec::with_capacity(servers));
        let mut position = vec![0; order.len()];
        for range in &hops_at {
            let (here, first, mut next) = (&mut order[range.clone()], inlets.len(), range.start);
            here.sort_unstable_by_key(|&([a, b], ..)| u64::from(a) << 32 | u64::from(b));
            for together in here.chunk_by_mut(|a, b| a.0[0] == b.0[0]) {
                let from =
                    Some(together[0].0[0]).filter(|&from| from != NONE).map(|from| from as usize);
                let start = next;
                for (_, index, hop) in together {
                    (hop.inlet, position[*index as usize]) = (inlets.len() as u32, next as u32);
                    next += 1;
                }
                inlets.push(Inlet { from, hops: start..next });
            }
            inlets_at.push(first..inlets.len());
        }
        let moved = |(_, _, hop): ([u32; 2], u32, Hop)| Hop {
            parent: hop.parent().map_or(NONE, |parent| position[parent]),
            ..hop
        };
        let hops = order.into_iter().map(moved).collect();
        let ends = ends.into_iter().map(|end| end.map(|end| position[end] as usize)).collect();
        let mut graph = Self {
            hops,
            inlets,
            hops_at,
            inlets_at,
            ends,
            feed_forward: Vec::new(),
            cyclic: Vec::new(),
            affordable: Vec::new(),
        };
        graph.order_servers();
        graph.affordable = affordable_parts(&graph);
        graph
    }

    /// For each inlet: the server that it comes from, and its own.
    pub(crate) fn turns(&self) -> impl Iterator<Item = (Option<usize>, usize)> {
        self.inlets.iter().map(|inlet| (inlet.from, self.hops[inlet.hops.start].server()))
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

/// A hop, with the two servers before it.
type Traced = (Hop, [u32; 2]);

/// The hops, and the last hop of each path. A flow's paths share the hops that they begin with.
fn trees<'a>(
    paths: impl Iterator<Item = (usize, &'a [usize])>,
) -> (Vec<Traced>, Vec<Option<usize>>) {
    let (mut hops, mut ends): (Vec<Traced>, _) = (Vec::new(), Vec::new());
    let (mut first_of_flow, mut previous_flow) = (0, None);
    for (flow, servers) in paths {
        if previous_flow.replace(flow) != Some(flow) {
            first_of_flow = hops.len();
        }
        let (branches, mut parent, mut origin) = (first_of_flow..hops.len(), NONE, [NONE; 2]);
        for &server in servers {
            let hop = Hop { flow: flow as u32, server: server as u32, parent, inlet: 0 };
            let same = |index: &usize| {
                (hops[*index].0.parent, hops[*index].0.server) == (parent, hop.server)
            };
            parent = branches.clone().find(same).unwrap_or_else(|| {
                hops.push((hop, origin));
                hops.len() - 1
            }) as u32;
            origin = [hop.server, origin[0]];
        }
        ends.push((parent != NONE).then_some(parent as usize));
    }
    (hops, ends)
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
    for (from, to) in graph.turns().filter_map(|(from, to)| Some((from?, to))) {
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
