//! Large files are planned or refused at a cost that follows their size.
//!
//! A test cannot time itself, so the bytes that it allocates in all stand for its work.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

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
