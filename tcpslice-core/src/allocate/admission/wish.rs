//! The pools that a slice's `messages` need, and what would make them fit where they do not.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::admitted::Admission;
use super::refusal::four_digits;
use crate::allocate::budgets::{self, Budget};
use crate::allocate::keys::Owner;
use crate::allocate::reservation::Reservation;
use crate::calculus::{Approach, Envelope};
use crate::network::{Keyword, LinkId, Messages, Network, Path, SliceId, Writers};
use crate::units::{Data, Time};

const LONGEST_DELAY: Time = Time(3600.0);
const BISECTIONS: usize = 28;
/// Budgets change how packets bunch up, and so what the links need. That settles in a few rounds.
const MOST_SPLITS: usize = 6;

/// What one slice asks for.
#[derive(Clone)]
pub(super) struct Wish {
    pub slice: SliceId,
    /// By declaration.
    messages: Vec<Messages>,
    delay: Time,
    /// Those of all its declarations.
    ways: Arc<[Arc<Path>]>,
    work_to_split: usize,
    links: Arc<BTreeMap<LinkId, Arrivals>>,
}

/// What comes to one link's pool.
struct Arrivals {
    /// One hop, with the approach that all of it has, if there is one.
    path: Arc<Path>,
    /// At a switch's priority port, once for each link that can send into it.
    declarations: Vec<usize>,
}

/// By link: the approach, and the declarations.
type Declared = BTreeMap<LinkId, (Option<Approach>, Vec<usize>)>;

/// No marker sits at a switch's priority port, so all that each sender's pool lets through can meet
/// there. Returns the ways by which an end that has declared nothing brings labels to one.
fn count_each_sender(network: &Network, slice: SliceId, links: &mut Declared) -> Vec<Arc<Path>> {
    let (slice, mut undeclared) = (&network.slices[slice], Vec::new());
    // `None` stands for all that comes without labels, which only the port's own pool polices.
    let mut entrances: BTreeMap<LinkId, BTreeSet<Option<LinkId>>> = BTreeMap::new();
    for way in &slice.ways {
        for &port in way.rated.iter().filter(|&&link| network.is_priority_port(link)) {
            let entrance = network.labelled_on(way, port).filter(|it| links.contains_key(it));
            let is_declared = slice.declares_both_ends() || slice.messages_along(way).is_some();
            if entrance.is_some() || is_declared {
                entrances.entry(port).or_default().insert(entrance);
                undeclared.extend((!is_declared).then(|| Arc::clone(way)));
            }
        }
    }
    for (port, entrances) in entrances {
        let pools = entrances.into_iter().filter_map(|it| links.get(&it.unwrap_or(port)));
        let declarations = pools.flat_map(|(_, declarations)| declarations).copied().collect();
        links.entry(port).or_default().1 = declarations;
    }
    undeclared
}

impl Wish {
    pub fn of(network: &Network, slice: SliceId) -> Option<Self> {
        let declarations = &network.slices[slice].declarations;
        let mut links = Declared::new();
        for (index, declaration) in declarations.iter().enumerate() {
            for (link, approach) in declaration.ways.iter().flat_map(|it| it.hops()) {
                let (_, declarations) = links.entry(link).or_insert((approach, Vec::new()));
                declarations.extend((declarations.last() != Some(&index)).then_some(index));
            }
        }
        let mut ways: Vec<_> = declarations.iter().flat_map(|it| &it.ways).cloned().collect();
        ways.extend(count_each_sender(network, slice, &mut links));
        // An end that has declared nothing draws on a pool too, wherever it crosses one.
        for (link, approach) in
            network.slices[slice].ways.iter().flat_map(|it| network.only_approaches(it))
        {
            links
                .entry(link)
                .and_modify(|(common, _)| *common = common.filter(|_| *common == approach));
        }
        let links = links.into_iter().map(|(link, (approach, declarations))| {
            (link, Arrivals { path: Arc::new(Path::one_hop(link, approach)), declarations })
        });
        (!declarations.is_empty()).then(|| Self {
            slice,
            messages: declarations.iter().map(|it| it.messages).collect(),
            delay: network.slices[slice].delay,
            work_to_split: budgets::work_to_split(&ways),
            ways: ways.into(),
            links: Arc::new(links.collect()),
        })
    }

    /// `needs` are the bounds that its pools were last found to have, by key.
    fn pools(&self, network: &Network, needs: &FxHashMap<u64, Time>) -> Option<Vec<Reservation>> {
        let (key, control) = (|link: LinkId| Owner::Pool(self.slice).key(link), &network.control);
        let pool = |Budget { link, delay, jitter }| {
            let Arrivals { path, declarations } = self.links.get(&link)?;
            let buckets = declarations.iter().map(|&it| &self.messages[it]).map(|messages| {
                let rate = messages.rate(control);
                Envelope { burst: messages.burst(control) + rate * jitter, rate }
            });
            let reservation = Reservation::new(key(link), &network.slices, self.slice, path);
            let bucket = buckets.fold(Envelope::default(), |a, b| a + b);
            Some(Reservation { delay, ..reservation }.fixed_at(bucket))
        };
        let need = |link: LinkId| needs.get(&key(link)).copied().unwrap_or_default();
        Some(
            budgets::split(network, &self.ways, self.delay, need)?
                .into_iter()
                .filter_map(pool)
                .collect(),
        )
    }
}

/// The pools of all `wishes`, if they fit. Budgets follow the links' rates alone where that is enough,
/// so that one slice's pools do not change with another's. Else they follow what each link needs.
pub(super) fn fit(admission: &mut Admission<'_>, wishes: &[Wish]) -> Option<Vec<Reservation>> {
    let mut needs = FxHashMap::default();
    for _ in 0..MOST_SPLITS {
        let pools = wishes.iter().map(|wish| {
            admission.count_work(wish.work_to_split + wish.links.len());
            wish.pools(admission.network, &needs)
        });
        let pools = pools.collect::<Option<Vec<_>>>()?.concat();
        let bounds = admission.push_all(&pools).then(|| {
            let (analysed, bounds, broken) = admission.analyse();
            (analysed.iter().zip(bounds).map(|(it, bound)| (it.key, bound.time)).collect(), broken)
        });
        admission.count_an_analysis();
        admission.truncate(0);
        match bounds? {
            (_, broken) if broken.is_empty() => return Some(pools),
            (bounds, _) => needs = bounds,
        }
    }
    None
}

/// Says what would make `wish` fit beside `wishes`. It changes one key at a time, to the value nearest
/// to the file's that fits, and leaves out the keys for which the patience of `admission` does not last.
pub(super) fn explain(
    admission: &mut Admission<'_>,
    wishes: &mut Vec<Wish>,
    wish: &Wish,
) -> String {
    let network = admission.network;
    let is_alone = wishes.is_empty() && !admission.totals.keeps_any();
    let mut nearest = |easy: f64, asked: f64, change: &dyn Fn(&mut Wish, f64)| {
        let mut fits = |value: f64| {
            admission.is_patient().then_some(())?;
            wishes.push(wish.clone());
            wishes.last_mut().into_iter().for_each(|wish| change(wish, value));
            let fits = fit(admission, wishes).is_some();
            wishes.pop();
            Some(fits)
        };
        let (mut safe, mut too_much) = (fits(easy)?.then_some(easy)?, asked);
        for _ in 0..BISECTIONS {
            let middle = (safe * too_much).sqrt();
            if fits(middle)? { safe = middle } else { too_much = middle }
        }
        Some(safe)
    };
    let (mut fixes, mut asked) = (Vec::new(), Vec::new());
    for (at, declaration) in network.slices[wish.slice].declarations.iter().enumerate() {
        let Messages { size, at_once, per_second, .. } = declaration.messages;
        let from = match declaration.from {
            Writers::Both => String::new(),
            writers => format!(" from {}", writers.word()),
        };
        asked.push(format!("{at_once} of {size} at once{from}, {per_second} a second"));
        let bytes = |bytes: f64| Data::from_bytes(bytes as u64);
        let size =
            nearest(1.0, size.bytes().into(), &|it, size| it.messages[at].size = bytes(size));
        let at_once =
            nearest(1.0, at_once.into(), &|it, count| it.messages[at].at_once = count as u32);
        let per_second = nearest(1e-3, per_second, &|it, count| it.messages[at].per_second = count);
        let eased = [
            size.map(|size| format!("a size of at most {}", bytes(four_digits(size, f64::floor)))),
            at_once.map(|count| format!("at_once at most {}", count as u32)),
            per_second.map(|it| format!("per_second at most {}", four_digits(it, f64::floor))),
        ];
        fixes.extend(eased.into_iter().flatten().map(|fix| fix + &from));
    }
    let delay = nearest(LONGEST_DELAY.0, wish.delay.0, &|it, delay| it.delay = Time(delay));
    fixes.extend(
        delay.map(|it| format!("a delay of at least {}", Time(four_digits(it, f64::ceil)))),
    );
    format!(
        "its messages ({}) cannot all arrive within {}{}; {}",
        asked.join("; "),
        wish.delay,
        if is_alone { "" } else { " beside the other pools and totals" },
        if fixes.is_empty() && !admission.is_patient() {
            "the file is too large to search for what would fit".to_owned()
        } else if fixes.is_empty() {
            "no change to one key is enough; ease several, or use faster links".to_owned()
        } else {
            format!("it would fit with {}", fixes.join(", or "))
        }
    )
}
