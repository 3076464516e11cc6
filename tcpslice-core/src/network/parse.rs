//! From text to a [`Network`].

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::keys;
use super::table::{FileError, Result, Value};
use super::text::{decode, printable};
use super::{
    Control, Link, Network, PriorityLevel, dscp_switches, levels, limits, slices, topology,
    traffic, ways,
};

const FORMAT_VERSION: u32 = 1;

impl Network {
    /// For UTF-8 or UTF-16, with or without a byte-order mark.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        Self::parse(&decode(bytes)?)
    }

    /// Reads and checks the TOML of a network file, whose keys are in `docs/network-file.md`.
    pub fn parse(source: &str) -> Result<Self> {
        limits::check_cost_of_reading(source)?;
        let document = DeTable::parse(source).map_err(|error| syntax_error(source, &error))?;
        let document = Spanned::new(0..0, DeValue::Table(document.into_inner()));
        let root = Value::root(source, &document);
        // A newer format has newer keys, so its version is the better thing to complain of.
        if let Some(version) = root.open_table()?.get("version") {
            let number = version.integer(1..=u32::MAX)?;
            if number > FORMAT_VERSION {
                return Err(version.error(format!(
                    "this tcpslice reads format {FORMAT_VERSION}, not {number}; upgrade it"
                )));
            }
        }
        let file = root.table(keys::FILE)?;
        let control = file.optional("control", Control::parse)?.unwrap_or_default();
        let (mut network, names) = topology::parse(file, control)?;
        let max_packet = network.control.max_packet;
        network.slices =
            file.optional("slices", |v| slices::parse(v, max_packet))?.unwrap_or_default();
        // While a line is under its floor, only levels let the tightest slices suffer last.
        let names_levels =
            file.optional("control", |v| Ok(v.open_table()?.get("levels").is_some()))?;
        if names_levels != Some(true) && network.links.iter().any(Link::varies) {
            network.control.levels = PriorityLevel::COUNT;
        }
        levels::assign(&mut network.slices, network.control.levels);
        traffic::parse(file, &mut network, &names)?;
        ways::open_pools(&mut network);
        dscp_switches::parse(file, &mut network, &names)?;
        file.optional("slices", |slices| ways::find(slices.open_table()?.entries(), &mut network))?;
        network.choose_what_stays_whole();
        Ok(network)
    }
}

fn syntax_error(source: &str, error: &toml::de::Error) -> FileError {
    let Some(span) = error.span() else { return FileError::whole(printable(error.message())) };
    let mut located = FileError::at(source, span.start, "");
    let line = located.line.and_then(|line| source.lines().nth(line - 1)).unwrap_or_default();
    let comma_in_number = |w: &[u8]| w[0].is_ascii_digit() && w[1] == b',' && w[2].is_ascii_digit();
    let fix = if line.contains(['“', '”', '‘', '’']) {
        "; use straight quotes (\")"
    } else if line.contains('\u{a0}') {
        "; replace its no-break spaces with plain ones"
    } else if line.as_bytes().windows(3).any(comma_in_number) {
        "; write a decimal point, not a comma"
    } else if line.contains('=') && !line.contains('"') && !error.message().contains("duplicate") {
        "; names and quantities need quotes"
    } else if !line.is_ascii() && error.message().contains("key") {
        "; a key with non-ASCII letters needs quotes"
    } else {
        ""
    };
    located.message =
        format!("{} in `{}`{fix}", printable(error.message()), printable(line.trim()));
    located
}
