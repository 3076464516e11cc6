//! Large files are planned or refused at a cost that follows their size.
//!
//! A test cannot time itself, so the bytes that it allocates in all stand for its work.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use tcpslice_common::units::Nanos;
use tcpslice_core::allocate::{Patience, Refusal, admit};
use tcpslice_core::controller::Controller;
use tcpslice_core::plan::reservation_of;

use crate::*;

const MB: isize = 1_000_000;

#[derive(Clone, Copy, Debug, Default)]
struct Bytes {
    held: isize,
    peak: isize,
    in_all: isize,
}

thread_local! {
    static BYTES: Cell<Bytes> = const { Cell::new(Bytes { held: 0, peak: 0, in_all: 0 }) };
}

/// Counts by thread, so that tests can run side by side.
struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn count(change: isize) {
    BYTES.with(|bytes| {
        let Bytes { held, peak, in_all } = bytes.get();
        let held = held + change;
        bytes.set(Bytes { held, peak: peak.max(held), in_all: in_all + change.max(0) });
    });
}

// SAFETY: every call goes to the system's allocator unchanged, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size().cast_signed());
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-layout.size().cast_signed());
        // SAFETY: the block came from `System`, with this layout.
        unsafe { System.dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(size.cast_signed() - layout.size().cast_signed());
        // SAFETY: the block came from `System`, with this layout.
        unsafe { System.realloc(block, layout, size) }
    }
}

fn measured<T>(work: impl FnOnce() -> T) -> (T, Bytes) {
    BYTES.set(Bytes::default());
    (work(), BYTES.get())
}

#[track_caller]
fn assert_refused(text: &str, cause: &str, most_bytes: isize) {
    let (error, bytes) = measured(|| Network::from_bytes(text.as_bytes()).err());
    let error = error.expect("the file is refused");
    assert!(error.message.contains(cause), "{error}");
    assert!(bytes.peak < most_bytes, "{bytes:?}");
}

#[test]
fn a_file_that_would_fill_the_parser_is_refused_before_it_is_parsed() {
    for (item, count) in [("1,", 3_500_000), ("[1],", 800_000), ("{a.a.a.a=1},", 250_000)] {
        assert_refused(&format!("hosts = [{}]", item.repeat(count)), "limit of 600 MB", 30 * MB);
    }
    assert_refused(&" ".repeat(33 << 20), "limit of 32 MiB", MB);
}

const POOL: &str = "messages = { size = '1kB', per_second = 10 }";

/// The host `hN` is at the router `rN`, which is joined to the router `parent(N)`.
fn tree(routers: usize, rate: &str, parent: impl Fn(usize) -> usize) -> String {
    let names = |prefix| (0..routers).map(|it| format!("{prefix}{it}")).collect::<Vec<_>>();
    let mut text = format!("hosts = {:?}\nrouters = {:?}\nlinks = [\n", names('h'), names('r'));
    for router in 0..routers {
        writeln!(text, "{{ ends = ['h{router}', 'r{router}'] }},").unwrap();
        if router > 0 {
            let parent = parent(router);
            writeln!(text, "{{ ends = ['r{parent}', 'r{router}'], rate = '{rate}' }},").unwrap();
        }
    }
    text + "]\n"
}

fn line(routers: usize, rate: &str) -> String {
    tree(routers, rate, |router| router - 1)
}

/// `s0`, `s1` and so on, each with a port of its own.
fn slices(count: usize, delay: &str, keys: &str) -> String {
    let slice = |id: usize| {
        format!(
            "[slices.s{id}]\nmatch = {{ ports = {} }}\ndelay = '{delay}'\nmin_rate = '1kbit'\n\
             max_rate = '100mbit'\n{keys}\n",
            id + 1
        )
    };
    (0..count).map(slice).collect()
}

fn flows(count: usize, to: usize) -> String {
    format!("[[flows]]\nname = 'f'\nslice = 's0'\nfrom = 'h0'\nto = 'h{to}'\ncount = {count}\n")
}

#[test]
fn a_short_file_whose_numbers_multiply_is_refused_with_the_limit() {
    let pooled = line(300, "1gbit") + &slices(1, "1s", POOL);
    assert_refused(&pooled, "slices reserve room; the limit is 5000000", 300 * MB);
    let plain = line(1_001, "1gbit") + &slices(1, "1s", "");
    assert_refused(&(plain.clone() + &flows(1, 1_000)), "one path; the limit is 1000", 20 * MB);
    assert_refused(&(plain + &flows(3_000, 900)), "together; the limit is 2000000", 20 * MB);
    let spread = tree(7, "1gbit", |_| 0) + &slices(10_000, "1s", POOL);
    let wider = spread.replace("'] },\n{ ends = ['r0'", "'], rate = '1gbit' },\n{ ends = ['r0'");
    assert_refused(&wider, "it can cross; the limit is 200000", 200 * MB);
}

#[test]
fn a_reload_holds_one_copy_of_each_way() {
    let text = line(60, "1gbit") + &slices(1, "1s", POOL);
    let network = under(Bound::Fifo, &text);
    let links: usize = network.slices[0].ways.iter().map(|way| way.links.len()).sum();
    let mut controller = Controller::new(network, Nanos(0));
    let (outcome, bytes) = measured(|| controller.reload(under(Bound::Fifo, &text), false));
    assert!(outcome.unwrap().0);
    assert!(bytes.peak < 110 * links.cast_signed(), "{bytes:?} for {links} links");
}

/// The reason of each slice, and the work of the plan.
fn reasons(text: &str) -> (Vec<Option<String>>, Bytes) {
    let network = under(Bound::Fifo, text);
    let (plan, bytes) = measured(|| Plan::new(&network, None));
    (plan.slices.into_iter().map(|slice| slice.reason).collect(), bytes)
}

#[test]
fn of_many_slices_that_do_not_fit_the_first_are_explained_and_all_are_named() {
    let (reasons, bytes) = reasons(&(line(2, "100mbit") + &slices(600, "40ms", POOL)));
    let fitting = reasons.iter().take_while(|reason| reason.is_none()).count();
    let refused: Vec<&String> = reasons[fitting..].iter().flatten().collect();
    assert!(fitting > 400 && refused.len() == 600 - fitting, "{fitting}");
    assert!(refused.iter().all(|reason| reason.contains("cannot all arrive within 40")));
    assert!(refused[0].contains("it would fit with"), "{}", refused[0]);
    assert!(bytes.in_all < 2_000 * MB, "{bytes:?}");
    assert!(plan(&(line(2, "100mbit") + &slices(fitting, "40ms", POOL))).admits_all());
}

#[test]
fn many_totals_are_not_each_analysed_beside_all_others() {
    let text = line(2, "1gbit") + &slices(2_000, "1s", "total_min_rate = '1mbit'");
    let (reasons, bytes) = reasons(&text);
    assert_eq!(reasons.iter().position(Option::is_some), Some(970));
    assert!(
        reasons[970..].iter().all(|it| it.as_ref().is_some_and(|it| it.contains("not fit on")))
    );
    assert!(bytes.in_all < 50 * MB, "{bytes:?}");
}

#[test]
fn a_reload_makes_no_setup_for_an_agent_that_is_away() {
    let file =
        |delay: &str| under(Bound::Fifo, &(tree(500, "1gbit", |_| 0) + &slices(500, delay, "")));
    let (mut controller, new) = (Controller::new(file("1s"), Nanos(0)), file("2s"));
    let (outcome, bytes) = measured(|| controller.reload(new, false));
    assert!(outcome.unwrap().0 && bytes.in_all < 20 * MB, "{bytes:?}");
}

#[test]
fn super_packets_do_not_use_up_a_promise_over_many_fast_hops() {
    let text = line(100, "10gbit") + &slices(1, "5ms", "") + &flows(1, 99);
    assert!(plan(&text).admits_all());
}

/// One flow from each host, to hosts all over the network.
fn crossing_flows(hosts: usize) -> String {
    let flow = |from: usize| {
        let to = (37 * from + 1) % hosts;
        format!("[[flows]]\nname = 'f{from}'\nslice = 's0'\nfrom = 'h{from}'\nto = 'h{to}'\n")
    };
    (0..hosts).map(flow).collect()
}

#[test]
fn a_ring_is_swept_in_the_direction_of_its_flows() {
    let closed = "{ ends = ['r0', 'r199'], rate = '1gbit' }]\n";
    let ring = line(200, "1gbit").strip_suffix("]\n").unwrap().to_owned() + closed;
    let network = under(Bound::Fifo, &(ring + &slices(1, "30s", "") + &crossing_flows(200)));
    let (plan, bytes) = measured(|| Plan::new(&network, None));
    assert!(plan.admits_all() && bytes.in_all < 5_000 * MB, "{bytes:?}");
}

#[test]
fn searches_for_what_would_fit_end_without_using_up_the_patience_to_admit() {
    let slice = slices(1, "4ms", "").replace("1kbit", "60mbit");
    let network = under(Bound::Fifo, &(line(60, "1gbit") + &slice + &crossing_flows(60)));
    let flows: Vec<_> = (0..60).map(|index| reservation_of(&network, index)).collect();
    let [patient, hasty] =
        [Patience::PLANNING, Patience(80_000)].map(|it| admit(&network, Vec::new(), &flows, it));
    assert!(patient.iter().map(Option::is_some).eq(hasty.iter().map(Option::is_some)));
    let offers = |verdicts: &[Option<Refusal>]| -> Vec<_> {
        verdicts.iter().flatten().filter_map(|refusal| refusal.largest_min_rate).collect()
    };
    let (all, first) = (offers(&patient), offers(&hasty));
    assert!(all.starts_with(&first) && (1..all.len()).contains(&first.len()), "{first:?} {all:?}");
    let reasons = hasty.iter().flatten().map(|it| it.describe(&network, |key| key.to_string()));
    assert_eq!(reasons.filter(|reason| reason.contains("in batches")).count(), 0);
}
