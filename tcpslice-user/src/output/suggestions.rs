//! What `suggest` prints: keys to put into the network file.

use tcpslice_core::controller::{SuggestedMessages, Suggestion};
use tcpslice_core::network::text::{toml_key, toml_rate};

const HEADING: &str = "# For the last one to two minutes in which each slice had traffic, with a margin.\n\
    # Transfers of over a second are left out. Copy these keys into the slices, and reload.\n";

pub fn as_toml(slices: &[Suggestion]) -> String {
    let sections = slices.iter().map(|slice| format!("\n{}\n", lines(slice).join("\n")));
    [HEADING.to_owned()].into_iter().chain(sections).collect()
}

fn lines(slice: &Suggestion) -> Vec<String> {
    let table =
        |SuggestedMessages { from, size_bytes, at_once, per_second }: &SuggestedMessages| {
            let from = if from == "both" { String::new() } else { format!("from = {from:?}, ") };
            format!(
                "{{ {from}size = \"{size_bytes}B\", at_once = {at_once}, per_second = {per_second} }}"
            )
        };
    let name = toml_key(&slice.slice);
    let messages = match &slice.messages[..] {
        [] => return vec![format!("# Slice {name} has sent nothing that needs a pool.")],
        [one] => table(one),
        ends => format!(
            "[\n{}]",
            ends.iter().map(|it| format!("  {},\n", table(it))).collect::<String>()
        ),
    };
    let rates = [("min_rate", slice.min_rate_bps), ("max_rate", slice.max_rate_bps)].into_iter();
    let rates = rates.filter_map(|(key, rate)| Some(format!("{key} = {}", toml_rate(rate?))));
    let keys = [format!("messages = {messages}")].into_iter().chain(rates);
    // What does not fit would get the whole file refused.
    let (mark, verdict) = match &slice.reason {
        Some(reason) => ("# ", format!("# This does not fit: {reason}")),
        None => ("", "# This fits.".to_owned()),
    };
    let keys = Vec::from_iter(keys).join("\n");
    [format!("[slices.{name}]")]
        .into_iter()
        .chain(keys.lines().map(|line| format!("{mark}{line}")))
        .chain([verdict])
        .collect()
}
