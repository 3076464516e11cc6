//! The network file, as people save it and as they get it wrong.

use proptest::prelude::*;
use tcpslice_core::network::{Bound, Network};
use tcpslice_core::plan::Plan;
use tcpslice_core::units::{Rate, Time};

use crate::*;

#[test]
fn every_way_of_saving_gives_the_same_network() {
    let text = PAPER.replace("h0", "hôte");
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
    };
    let marked = format!("\u{feff}{text}");
    let variants = [
        marked.clone().into_bytes(),
        text.replace('\n', "\r\n").into_bytes(),
        text.replace('\n', "\r").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&text, u16::to_le_bytes),
        utf16(&text, u16::to_be_bytes),
        text.replace("from = \"hôte", "from = \" ho\u{302}te").into_bytes(),
        text.replace("100mbit", "0.1 GBit/s")
            .replace("\"1ms", "\"1000 µS")
            .replace("[control]", "[control]\nmode = \" TWIN \"")
            .into_bytes(),
    ];
    for (index, bytes) in variants.iter().enumerate() {
        assert_eq!(Network::from_bytes(bytes), Network::parse(&text), "variant {index}");
    }
    assert!(Network::parse(&text).is_ok());
}

#[test]
fn every_fault_gives_its_line_and_its_cause() {
    let second_slice = "[slices.other]\npreset = 'embb'\nmatch = { ports = 5210 }\n[[flows]]";
    let faults = [
        ("period =", "perod =", 25, "did you mean `period`"),
        ("\"1ms\"", "\"0,5ms\"", 31, "comma"),
        ("0.97", "0,97", 26, "decimal point"),
        ("0.97", "nan", 26, "out of range"),
        ("\"1ms\"", "\"0ms\"", 31, "out of range"),
        ("\"1ms\"", "1", 31, "with a unit"),
        ("\"1ms\"", "“1ms”", 31, "straight quotes"),
        ("\"128mbit\"", "\"128mbps\"", 14, "bytes to tc"),
        ("\"128mbit\"", "\"-128mbit\"", 14, "negative"),
        ("\"128mbit\"", "\"1e30Gbit\"", 14, "out of range"),
        ("\"1mbit\"", "\"200mbit\"", 32, "above max_rate"),
        ("\"s2\"]\nr", "\"s1\"]\nr", 8, "duplicate node"),
        ("\"f1\"", "\"f0\"", 46, "duplicate flow"),
        ("\"f1\"", "\"f\\u001b[2J\"", 46, "control character"),
        ("  { ends = [\"h0\", \"r0\"] },\n", "\n", 37, "unreachable"),
        ("to = \"s0\"", "to = \"s00\"", 41, "did you mean `s0`"),
        ("to = \"s0\"", "to = \"r2\"", 41, "is a router"),
        ("\"100s\"", "\"0s\"", 43, "not after the start"),
        ("5201-5210", "5210-5201", 30, "rising range"),
        ("[[flows]]", second_slice, 37, "all its connections go to `embb`"),
        ("start = \"0s\"", "count = 99999999999", 42, "out of range"),
        ("start = \"0s\"", "count = 200000", 45, "limit is 200000"),
        ("version = 1", "version = 2\nnovelty = 1", 6, "upgrade"),
    ];
    for (from, to, line, cause) in faults {
        let error = Network::parse(&PAPER.replacen(from, to, 1)).unwrap_err();
        assert!(error.line == Some(line) && error.message.contains(cause), "{to}: {error}");
    }
    assert_eq!(Network::from_bytes(b"version = 1\nhosts = ['h\xf4te']").unwrap_err().line, Some(2));
    let utf32: Vec<u8> =
        "\u{feff}version = 1".chars().flat_map(|it| u32::from(it).to_le_bytes()).collect();
    for damaged in [&utf32[..], b"\xff\xfev\0e"] {
        assert!(
            Network::from_bytes(damaged).unwrap_err().message.contains("save the file as UTF-8")
        );
    }
}

#[test]
fn a_slices_own_keys_override_its_preset() {
    let network = under(Bound::Fifo, FACTORY);
    let terms = |slice: usize| (network.slices[slice].delay, network.slices[slice].min_rate);
    assert_eq!([terms(0), terms(1)], [(Time(0.001), Rate(1e6)), (Time(0.004), Rate(20e6))]);
    assert_eq!(network.flows[2].name, "robot.2");
}

#[test]
fn paths_are_shortest_unless_pinned_and_never_cross_a_host() {
    let text = "hosts = ['a', 'b', 'x']\nrouters = ['p', 'q', 'r']\nPIN\n\
                links = [{ ends = ['a', 'x'] }, { ends = ['x', 'b'] }, { ends = ['a', 'p'] }, { ends = ['p', 'q'] },\n\
                { ends = ['q', 'r'] }, { ends = ['p', 'r'] }, { ends = ['r', 'b'] }]\n\
                [slices.s]\npreset = 'embb'\n[[flows]]\nname = 'f'\nslice = 's'\nfrom = 'a'\nto = 'b'";
    let hops = |pin: &str| {
        let network = under(Bound::Fifo, &text.replace("PIN", pin));
        network.flows[0]
            .route
            .path
            .links
            .iter()
            .map(|&link| network.link_name(link))
            .collect::<Vec<_>>()
    };
    assert_eq!(hops(""), ["a->p", "p->r", "r->b"]);
    assert_eq!(hops("paths = [['b', 'r', 'q', 'p', 'a']]"), ["a->p", "p->q", "q->r", "r->b"]);
}

proptest! {
    #[test]
    fn a_damaged_file_is_refused_or_planned_without_a_panic(at in 0..FACTORY.len(), cut in 0..12_usize, patch in "[-0-9a-z\"'\\[\\]{}=.,é\n ]{0,4}") {
        let bytes = FACTORY.as_bytes();
        match Network::from_bytes(&[&bytes[..at], patch.as_bytes(), &bytes[(at + cut).min(bytes.len())..]].concat()) {
            Ok(network) => prop_assert_eq!(Plan::new(&network, None).flows.len(), network.flows.len()),
            Err(error) => prop_assert!(!error.message.is_empty() && !error.message.contains('\n')),
        }
    }
}
