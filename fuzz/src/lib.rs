//! What `cargo xtask fuzz` feeds. A target panics on a fault, and `cases/NAME` keeps the inputs that
//! it starts from and those that it has failed on.

mod maps;

use tcpslice_common::marker::network_control::Purpose;
use tcpslice_common::packet::{Framing, WireSize, parse};
use tcpslice_core::calculus::saihu;
use tcpslice_core::network::text::is_invisible;
use tcpslice_core::network::{Network, quantity};
use tcpslice_core::plan::Plan;

pub type Target = fn(&[u8]);

pub const TARGETS: [(&str, Target); 5] = [
    ("packet", packet),
    ("quantity", quantity),
    ("network", network),
    ("saihu", saihu),
    ("maps", maps::take_over),
];

/// Larger plans would only slow the search.
const MOST_PLANNED_FLOWS: usize = 8;

fn packet(bytes: &[u8]) {
    for framing in [Framing::Ethernet, Framing::Bare] {
        let purposes = [true, false].map(|is_own| Purpose::of(bytes, framing, is_own));
        assert!(matches!(purposes[1], None | Some(Purpose::Foreign)));
        if let Ok(segment) = parse(bytes, framing) {
            assert!(segment.ip.offset + 28 <= segment.header_bytes);
            assert!(segment.outer == segment.ip || segment.tunnel_bytes() >= 36);
            assert_eq!(purposes, [None; 2]);
            let size =
                WireSize::of(bytes.len() as u32, segment.header_bytes, segment.sequence >> 16);
            assert!(size.segments > 0 && size.bytes as usize >= bytes.len());
        }
    }
}

/// An error goes to a terminal, with some of the input in it.
fn check_printable(error: &str) {
    assert!(!error.is_empty() && !error.contains(|c| c != '\n' && is_invisible(c)), "{error:?}");
}

fn quantity(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let rate = quantity::rate(&text).map(|it| it.0);
    for read in [rate, quantity::data(&text).map(|it| it.0), quantity::time(&text).map(|it| it.0)] {
        match read {
            Ok(value) => assert!(value.is_finite() && value >= 0.0, "{value}"),
            Err(error) => check_printable(&error),
        }
    }
}

fn network(bytes: &[u8]) {
    match Network::from_bytes(bytes) {
        Ok(network) if network.flows.len() <= MOST_PLANNED_FLOWS => {
            for flow in Plan::new(&network, None).flows.iter().filter(|flow| flow.admitted) {
                let promised = flow.promised_delay_s * (1.0 + 1e-6);
                assert!(flow.delay_bound_s.is_none_or(|bound| bound <= promised), "{flow:?}");
            }
        }
        Ok(_) => {}
        Err(error) => check_printable(&error.to_string()),
    }
}

fn saihu(bytes: &[u8]) {
    if let Err(error) = saihu::bounds(bytes) {
        check_printable(&error.to_string());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kept_case_passes() {
        for (name, target) in TARGETS {
            let directory = format!("{}/cases/{name}", env!("CARGO_MANIFEST_DIR"));
            let cases: Vec<_> = std::fs::read_dir(directory).unwrap().flatten().collect();
            assert!(!cases.is_empty(), "{name}");
            for case in cases {
                println!("{}", case.path().display());
                target(&std::fs::read(case.path()).unwrap());
            }
        }
    }
}
