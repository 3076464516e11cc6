//! How `tcpslice plan` grows with the flows, on the same 1,000 links.

use std::io::Read;
use std::path::Path;
use std::process::Stdio;
use std::time::Instant;

use tcpslice_core::network::{Bound, Keyword};
use tcpslice_tests::command::{memory_bytes, tcpslice};
use tcpslice_tests::file_of;

use crate::figure::{Figure, Samples, Target};
use crate::networks::Tree;

/// Milliseconds, and the peak of memory in MB.
fn plan(file: &Path) -> [f64; 2] {
    let began = Instant::now();
    let mut child =
        tcpslice(&["plan", "--json"]).arg(file).stdout(Stdio::piped()).spawn().expect("it starts");
    let mut output = child.stdout.take().expect("it has a pipe");
    // It has planned, and cannot end before the rest has been read.
    output.read_exact(&mut [0]).expect("it prints");
    let peak = memory_bytes(child.id(), "VmHWM:");
    std::io::copy(&mut output, &mut std::io::sink()).expect("it prints");
    assert!(child.wait().expect("it ends").success(), "a flow was refused");
    [began.elapsed().as_secs_f64() * 1e3, peak as f64 / 1e6]
}

pub fn growth(rounds: usize) -> Vec<Figure> {
    let mut figures = Vec::new();
    for bound in [Bound::Fifo, Bound::Paper] {
        let files =
            [100_000, 10_000].map(|flows| file_of(&Tree { routers: 501, flows, bound }.file()));
        let measured: Vec<[[f64; 2]; 2]> =
            (0..rounds).map(|_| files.each_ref().map(|file| plan(file.path()))).collect();
        for (index, (what, unit)) in [("time", "ms"), ("memory", "MB")].into_iter().enumerate() {
            let sides = [0, 1].map(|size| Samples::of(&measured, |round| round[size][index]));
            figures.push(Figure::ratio(
                format!("{}, {what} of 100,000 / 10,000 flows", bound.word()),
                sides,
                unit,
                Target::AtMost(12.0),
            ));
        }
    }
    figures
}
