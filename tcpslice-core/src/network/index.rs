//! Builds the decision trees of [`tcpslice_common::slice::index`].
//!
//! A rule that a cut goes through is copied to both sides, so rules by port and rules by address
//! would multiply each other in one tree. Each rule therefore goes into the tree of the field that
//! tells it best from the others, as in EffiCuts (Vamanan and others, SIGCOMM 2010). A tree that
//! still grows too large becomes two, one for its narrower rules and one for its wider ones.

use std::ops::RangeInclusive;
use std::rc::Rc;

use rustc_hash::FxHashMap;
use tcpslice_common::slice::index::{
    DSCP_FIELD, FAN_OUT, MAX_STEPS, Next, Node, PORT_FIELD, UNKNOWN_DSCP,
};
use tcpslice_common::slice::rules::{MAX_RULES, Rule};

use super::addresses::span;

const FIELDS: usize = DSCP_FIELD as usize + 1;
/// A host's map must hold two versions of them, for itself and for its containers.
const MAX_NODES: usize = 16_000;
/// A tree may have so many, and two more for each of its rules.
const FREE_NODES: usize = 2_000;
/// Regions in all nodes together. It bounds the time that a file can take.
const PATIENCE: usize = 5_000_000;

const TOO_TANGLED: &str = "the slices' rules overlap in too many ways for the kernel programs to \
    search them; use fewer port ranges and prefixes that overlap";

/// The least and the highest value of each field.
type Extent = [[u32; 2]; FIELDS];

/// An extent, without the fields that no longer tell its regions apart.
type Place = [Option<[u32; 2]>; FIELDS];

/// What one rule matches, for one run of its DSCPs.
struct Region {
    extent: Extent,
    rule: u32,
}

/// The nodes, with the root first. There are none for no rules.
pub fn build(rules: &[Rule]) -> Result<Vec<Node>, String> {
    if rules.len() > MAX_RULES as usize {
        return Err(format!("the kernel programs search at most {MAX_RULES} rules"));
    }
    let mut builder = Builder { nodes: vec![BLANK], ..Builder::default() };
    let (mut waiting, mut roots, mut steps) = (sort_into_trees(rules), Vec::new(), 0);
    while let Some(mut tree) = waiting.pop() {
        if let Some((root, depth)) = builder.tree(rules, &tree) {
            roots.push(root);
            steps += depth;
        } else {
            let wider = tree.split_off(tree.len() / 2);
            waiting.extend([tree, wider]);
        }
        if steps > MAX_STEPS || builder.nodes.len() > MAX_NODES || builder.work > PATIENCE {
            return Err(TOO_TANGLED.to_owned());
        }
    }
    let (mut nodes, Some(mut first)) = (builder.nodes, roots.pop()) else { return Ok(Vec::new()) };
    for root in roots {
        nodes.push(Node { then: first.then, ..root });
        first.then = Next::node(nodes.len() as u32 - 1);
    }
    nodes[0] = first;
    Ok(nodes)
}

/// The rules of each tree, from the narrowest in its field to the widest.
fn sort_into_trees(rules: &[Rule]) -> Vec<Vec<usize>> {
    let fields: [fn(&Rule) -> RangeInclusive<u128>; 3] = [
        |rule| rule.first_port.into()..=rule.last_port.into(),
        |rule| span(rule.clients),
        |rule| span(rule.servers),
    ];
    let ends = |tree: usize, rule: &Rule| <[u128; 2]>::from(fields[tree](rule).into_inner());
    let covers = [0, 1, 2].map(|tree| Cover::of(rules.iter().map(|rule| ends(tree, rule))));
    let mut trees: [Vec<(u128, usize)>; 3] = Default::default();
    for (id, rule) in rules.iter().enumerate() {
        let best = (0..fields.len()).min_by_key(|&it| covers[it].overlapping(ends(it, rule)));
        let [first, last] = ends(best.unwrap_or(0), rule);
        trees[best.unwrap_or(0)].push((last.saturating_sub(first), id));
    }
    let by_width = |mut tree: Vec<(u128, usize)>| {
        tree.sort_unstable();
        tree.into_iter().map(|(_, id)| id).collect()
    };
    trees.into_iter().filter(|tree| !tree.is_empty()).map(by_width).collect()
}

fn regions_of(rule: &Rule, index: u32) -> Vec<Region> {
    let mut extent = WHOLE;
    for (prefix, fields) in [rule.clients, rule.servers].into_iter().zip(extent.chunks_mut(4)) {
        let ends: [u128; 2] = span(prefix).into_inner().into();
        for (field, shift) in fields.iter_mut().zip([96, 64, 32, 0]) {
            *field = ends.map(|end| (end >> shift) as u32);
        }
    }
    extent[PORT_FIELD as usize] = [rule.first_port, rule.last_port];
    let dscps = (0..UNKNOWN_DSCP).filter(|&dscp| rule.has_dscp(dscp)).chain([UNKNOWN_DSCP]);
    let dscps: Vec<u32> = dscps.map(u32::from).collect();
    let region = |run: &[u32]| {
        extent[DSCP_FIELD as usize] = [run[0], run[run.len() - 1]];
        Region { extent, rule: index }
    };
    let is_empty = rule.first_port > rule.last_port;
    dscps.chunk_by(|a, b| a + 1 == *b).filter(|_| !is_empty).map(region).collect()
}

/// How some ranges cover a line.
struct Cover<T> {
    firsts: Vec<T>,
    lasts: Vec<T>,
}

impl<T: Copy + Ord> Cover<T> {
    fn of(ranges: impl Iterator<Item = [T; 2]>) -> Self {
        let (mut firsts, mut lasts): (Vec<T>, Vec<T>) = ranges.map(|[a, b]| (a, b)).unzip();
        firsts.sort_unstable();
        lasts.sort_unstable();
        Self { firsts, lasts }
    }

    fn overlapping(&self, [first, last]: [T; 2]) -> usize {
        let begun = self.firsts.partition_point(|it| *it <= last);
        begun.saturating_sub(self.lasts.partition_point(|it| *it < first))
    }
}

impl Cover<u32> {
    /// The values at which a new branch is to begin. A gap gets none if branches are short, as the
    /// rule at a leaf is tried in full anyway.
    fn edges(&self, [least, most]: [u32; 2]) -> Vec<u32> {
        let after_lasts = self.lasts.iter().filter(|last| **last < most).map(|last| last + 1);
        let mut cuts: Vec<u32> = self.firsts.iter().copied().chain(after_lasts).collect();
        cuts.retain(|cut| *cut > least);
        cuts.sort_unstable();
        cuts.dedup();
        if cuts.len() >= FAN_OUT {
            cuts.retain(|&cut| self.overlapping([cut; 2]) > 0);
        }
        cuts
    }
}

/// Those of the `edges` that make at most so many even branches.
fn thinned(edges: &[u32], branches: usize) -> Vec<u32> {
    let (parts, branches) = (edges.len() + 1, branches.min(edges.len() + 1));
    (1..branches).map(|branch| edges[branch * parts / branches - 1]).collect()
}

const WHOLE: Extent = [[0, u32::MAX]; FIELDS];
const BLANK: Node = Node {
    field: PORT_FIELD,
    then: Next::NOTHING,
    bounds: [u32::MAX; FAN_OUT],
    branches: [Next::NOTHING; FAN_OUT],
};

fn branches(cuts: &[u32], [least, most]: [u32; 2]) -> impl Iterator<Item = [u32; 2]> {
    let lasts = cuts.iter().map(|cut| cut - 1).chain([most]);
    [least].into_iter().chain(cuts.iter().copied()).zip(lasts).map(Into::into)
}

fn clipped([first, last]: [u32; 2], [least, most]: [u32; 2]) -> [u32; 2] {
    [first.max(least), last.min(most)]
}

#[derive(Default)]
struct Builder {
    /// Of the tree at hand, in the order of their rules.
    regions: Rc<[Region]>,
    nodes: Vec<Node>,
    /// With its depth, by the regions and the cell that it was built for.
    built: FxHashMap<(Vec<usize>, Place), (Next, u32)>,
    work: usize,
    /// The tree at hand is given up beyond so many nodes.
    most_nodes: usize,
}

impl Builder {
    /// The root for the rules `ids`, and its depth. If they need too many nodes, it adds none.
    fn tree(&mut self, rules: &[Rule], ids: &[usize]) -> Option<(Node, u32)> {
        let mut regions =
            Vec::from_iter(ids.iter().flat_map(|&id| regions_of(&rules[id], id as u32)));
        regions.sort_by_key(|region| region.rule);
        let (all, before) = (Vec::from_iter(0..regions.len()), self.nodes.len());
        (self.regions, self.most_nodes) = (regions.into(), before + FREE_NODES + 2 * ids.len());
        self.built.clear();
        let root = self.split(&all, WHOLE, 0);
        if root.is_none() {
            self.nodes.truncate(before);
        }
        root
    }

    /// What decides between the regions `ids`, which all reach into `cell`, and its depth.
    fn decide(&mut self, mut ids: Vec<usize>, cell: Extent, above: u32) -> Option<(Next, u32)> {
        let regions = Rc::clone(&self.regions);
        let Some(&first) = ids.first() else { return Some((Next::NOTHING, 1)) };
        // No rule matches outside this, so it is of no account where such a search ends.
        let hull: Extent = std::array::from_fn(|field| {
            let ranges = ids.iter().map(|&id| clipped(regions[id].extent[field], cell[field]));
            ranges.fold([u32::MAX, 0], |[a, b], [first, last]| [a.min(first), b.max(last)])
        });
        let fills = |id: &usize| {
            (0..FIELDS).all(|it| clipped(regions[*id].extent[it], hull[it]) == hull[it])
        };
        ids.truncate(ids.iter().position(fills).map_or(ids.len(), |at| at + 1));
        if ids.iter().all(|&id| regions[id].rule == regions[first].rule) {
            return Some((Next::rule(regions[first].rule), 1));
        }
        let decisive = |field: usize| {
            let fills =
                |&id: &usize| clipped(regions[id].extent[field], hull[field]) == hull[field];
            (!ids.iter().all(fills)).then_some(hull[field])
        };
        let place = std::array::from_fn(decisive);
        let key = (ids, place);
        if let Some(built) = self.built.get(&key) {
            return Some(*built);
        }
        let (node, depth) = self.split(&key.0, hull, above)?;
        let built = (Next::node(self.nodes.len() as u32), depth);
        self.nodes.push(node);
        self.built.insert(key, built);
        (self.nodes.len() <= self.most_nodes).then_some(built)
    }

    /// Cuts the field that leaves the fewest regions in a branch, on average over the regions.
    fn split(&mut self, ids: &[usize], cell: Extent, above: u32) -> Option<(Node, u32)> {
        let regions = Rc::clone(&self.regions);
        self.work += ids.len();
        (self.work <= PATIENCE && above < MAX_STEPS).then_some(())?;
        // From the port down, as that turns most other traffic away.
        let candidates = (0..FIELDS).rev().cycle().skip(1).take(FIELDS).map(|field| {
            let cover =
                Cover::of(ids.iter().map(|&id| clipped(regions[id].extent[field], cell[field])));
            let edges = cover.edges(cell[field]);
            let cuts = thinned(&edges, FAN_OUT);
            let counts = || branches(&cuts, cell[field]).map(|range| cover.overlapping(range));
            let crowding = counts().map(|it| it * it).sum::<usize>() * FAN_OUT
                / counts().sum::<usize>().max(1);
            ((cuts.is_empty(), crowding), field, edges)
        });
        let (_, field, edges) = candidates.min_by_key(|(cost, ..)| *cost)?;
        // As few branches as keep the tree's depth, so that the many nodes at its bottom are full.
        let parts_of_branch = FAN_OUT.pow(edges.len().max(1).ilog(FAN_OUT));
        let cuts = thinned(&edges, (edges.len() + 1).div_ceil(parts_of_branch));
        let (mut node, mut deepest) = (Node { field: field as u32, ..BLANK }, 0);
        for (branch, range) in branches(&cuts, cell[field]).enumerate() {
            let reaches = |id: &usize| {
                let [first, last] = clipped(regions[*id].extent[field], range);
                first <= last
            };
            let mut part = cell;
            part[field] = range;
            let (next, depth) =
                self.decide(ids.iter().copied().filter(reaches).collect(), part, above + 1)?;
            (node.branches[branch], deepest) = (next, deepest.max(depth));
            node.bounds[branch] = if branch < cuts.len() { range[1] } else { u32::MAX };
        }
        Some((node, deepest + 1))
    }
}
