//! The keys of each table. A test holds `network.schema.json` to them.

pub const FILE: &[&str] = &[
    "version",
    "hosts",
    "routers",
    "switches",
    "unmanaged",
    "dscp_switches",
    "links",
    "addresses",
    "paths",
    "control",
    "slices",
    "flows",
    "background",
    "lab",
];
pub const LINK: &[&str] = &["ends", "rate", "latency", "buffer", "overhead", "probe", "trace"];
pub const TRACE: &[&str] = &["kind", "rate", "every", "seed"];
pub const CONTROL: &[&str] = &[
    "mode",
    "bound",
    "marking",
    "period",
    "step",
    "utilization",
    "max_packet",
    "fairness",
    "tolerance",
    "agent_timeout",
    "max_flows",
    "max_flows_per_host",
    "max_grants_per_host",
    "large_domain",
    "latency",
    "levels",
    "yield_to_best_effort",
    "name_slices",
    "dscp",
    "signalling_dscp",
];
pub const STEP: &[&str] = &["link", "delay"];
pub const SLICE: &[&str] = &[
    "match",
    "preset",
    "delay",
    "min_rate",
    "max_rate",
    "burst",
    "weight",
    "messages",
    "total_min_rate",
    "total_max_rate",
    "risk",
];
pub const MATCH: &[&str] = &["ports", "clients", "servers", "dscp", "protocol", "cgroup"];
pub const MESSAGES: &[&str] = &["size", "at_once", "per_second", "from", "mss"];
pub const FLOW: &[&str] = &[
    "name",
    "slice",
    "from",
    "to",
    "start",
    "stop",
    "count",
    "path",
    "demand",
    "on",
    "off",
    "message",
    "every",
    "reconnect",
    "protocol",
    "ignores_marks",
    "reroute",
];
pub const BACKGROUND: &[&str] = &["name", "kind", "from", "to", "start", "stop", "rate"];
pub const REROUTE: &[&str] = &["at", "path"];
pub const LAB: &[&str] = &["masquerade"];

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;
    use crate::network::slices::Preset;
    use crate::network::{BackgroundKind, Bound, ControlMode, Keyword, Marking, Protocol, SCHEMA};

    fn words<K: Keyword>() -> Vec<&'static str> {
        K::WORDS.iter().map(|(word, _)| *word).collect()
    }

    #[test]
    fn the_schema_has_these_keys_and_every_keyword() {
        let schema: Value = serde_json::from_str(SCHEMA).unwrap();
        let named = &schema["definitions"];
        let tables = [
            (&schema, FILE),
            (&named["link"], LINK),
            (&named["trace"], TRACE),
            (&named["control"], CONTROL),
            (&named["step"], STEP),
            (&named["slice"], SLICE),
            (&named["match"], MATCH),
            (&named["messages"], MESSAGES),
            (&named["flow"], FLOW),
            (&named["background"], BACKGROUND),
            (&named["reroute"], REROUTE),
            (&named["lab"], LAB),
        ];
        for (table, keys) in tables {
            let mut listed = table["properties"].as_object().unwrap().clone();
            assert_eq!(keys.iter().find(|key| listed.remove(**key).is_none()), None);
            assert!(listed.is_empty() && table["additionalProperties"] == false, "{listed:?}");
        }
        let key = |table: &str, key: &str| &named[table]["properties"][key];
        let keywords = [
            (key("control", "mode"), words::<ControlMode>()),
            (key("control", "bound"), words::<Bound>()),
            (key("control", "marking"), words::<Marking>()),
            (key("slice", "preset"), words::<Preset>()),
            (key("background", "kind"), words::<BackgroundKind>()),
            (&named["protocol"], words::<Protocol>()),
        ];
        keywords.into_iter().for_each(|(key, words)| assert_eq!(key["enum"], Value::from(words)));
    }
}
