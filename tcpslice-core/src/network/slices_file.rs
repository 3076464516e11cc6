//! What a user gives `tcpslice up` beside the topology: `--slice` flags, and a file with only `slices`
//! and `control`.

use std::str::FromStr;

use toml::{Table, Value};

use super::table::{FileError, Result};
use super::text::{decode, normalize_name, printable, toml_key};
use super::{Control, Network, PriorityLevel};
use crate::units::Data;

/// What such a file may always hold.
const OWN_KEYS: [&str; 3] = ["version", "control", "slices"];
/// Ethernet's header, and a VLAN tag.
const FRAMING_BYTES: u32 = 18;

/// `NAME:PROTOCOL/PORTS:DELAY`. Without the last part it is a bulk slice.
#[derive(Clone, Debug, PartialEq)]
pub struct SliceFlag {
    name: String,
    matching: Table,
    delay: Option<String>,
}

impl FromStr for SliceFlag {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let usage = "write NAME:PROTOCOL/PORTS:DELAY, like ssh:tcp/22:20ms";
        let parts: Vec<&str> = text.split(':').map(str::trim).collect();
        let ([name, traffic] | [name, traffic, _]) = parts[..] else {
            return Err(usage.to_owned());
        };
        let (protocols, ports) = traffic.split_once('/').ok_or(usage)?;
        let protocols: Vec<Value> = protocols.split([',', '+']).map(Value::from).collect();
        let protocol = if let [one] = &protocols[..] { one.clone() } else { protocols.into() };
        let ports = ports.parse::<u32>().map_or(Value::from(ports), Value::from);
        let flag = Self {
            name: normalize_name(name),
            matching: Table::from_iter([
                ("protocol".to_owned(), protocol),
                ("ports".to_owned(), ports),
            ]),
            delay: parts.get(2).map(|&delay| delay.to_owned()),
        };
        let alone = sections(&Table::from_iter([(
            "slices".to_owned(),
            slices_of(std::slice::from_ref(&flag))?.into(),
        )]));
        Network::parse(&format!("hosts = ['any']\n{alone}")).map_err(|error| error.message)?;
        Ok(flag)
    }
}

/// Flags with one name are one slice.
fn slices_of(flags: &[SliceFlag]) -> std::result::Result<Table, String> {
    let mut slices = Table::new();
    for SliceFlag { name, delay, .. } in flags {
        let same = || flags.iter().filter(|flag| flag.name == *name);
        if same().any(|flag| flag.delay != *delay) {
            return Err(format!("--slice gives `{}` two delays; give it one", printable(name)));
        }
        let matches: Vec<Value> = same().map(|flag| flag.matching.clone().into()).collect();
        let matching = if let [one] = &matches[..] { one.clone() } else { matches.into() };
        let mut slice = Table::from_iter([("match".to_owned(), matching)]);
        slice.extend(delay.iter().map(|delay| ("delay".to_owned(), delay.as_str().into())));
        slices.insert(name.clone(), slice.into());
    }
    Ok(slices)
}

/// `[control]` and each `[slices.NAME]`, with one line for each key.
fn sections(file: &Table) -> String {
    let table = |key: &str| file.get(key).and_then(Value::as_table);
    let slices = table("slices").into_iter().flatten();
    let slices =
        slices.map(|(name, slice)| (format!("slices.{}", toml_key(name)), slice.as_table()));
    let section = |(title, keys): (String, Option<&Table>)| {
        let lines = keys?.iter().map(|(key, value)| format!("{} = {value}\n", toml_key(key)));
        Some(format!("\n[{title}]\n{}", lines.collect::<String>()))
    };
    [("control".to_owned(), table("control"))]
        .into_iter()
        .chain(slices)
        .filter_map(section)
        .collect()
}

/// Whether the file describes a network by itself. Invalid TOML counts as whole, so that the network's
/// parser reports the error.
pub fn is_whole(file: &[u8]) -> bool {
    let table = decode(file).ok().and_then(|text| text.parse::<Table>().ok());
    table.is_none_or(|table| table.keys().any(|key| ["hosts", "links"].contains(&key.as_str())))
}

/// The keys of `[control]` that `up` sets, unless the user's file does.
pub(super) fn usual_control(mtu: u32) -> Table {
    let frame = Data::from_bytes(mtu.saturating_add(FRAMING_BYTES).min(u16::MAX.into()));
    let max_packet = (frame > Control::default().max_packet)
        .then(|| ("max_packet", format!("{}B", frame.bytes()).into()));
    let keys = [
        ("levels", Value::from(PriorityLevel::COUNT as u32)),
        ("yield_to_best_effort", true.into()),
    ];
    keys.into_iter().chain(max_packet).map(|(key, value)| (key.to_owned(), value)).collect()
}

/// What `up` adds to the user's file.
pub(super) struct Additions<'a> {
    pub flags: &'a [SliceFlag],
    pub control: Table,
    /// Further ones that the file may hold.
    pub keys: &'a [&'a str],
}

impl Additions<'_> {
    /// The whole file, which begins with the topology in `head`. The user's part is first tried behind
    /// `sample_head`, which may be shorter. Neither has a table header.
    pub fn complete(self, own: &[u8], head: &str, sample_head: &str) -> Result<(String, Network)> {
        let own = decode(own)?;
        let without_line = |error: FileError| FileError::whole(error.message);
        Network::parse(sample_head).map_err(without_line)?;
        // So that an error has the line of the user's own file.
        Network::parse(&format!("{sample_head}{own}")).map_err(|error| {
            let line = error.line.and_then(|line| line.checked_sub(sample_head.lines().count()));
            FileError { line, ..error }
        })?;
        let mut file: Table = own.parse().map_err(|error| FileError::whole(format!("{error}")))?;
        if let Some(key) =
            file.keys().find(|key| ![&OWN_KEYS[..], self.keys].concat().contains(&key.as_str()))
        {
            let message = "needs a whole network; add `hosts` and `links`, or remove it";
            return Err(FileError::whole(format!("`{}` {message}", printable(key))));
        }
        let mut take = |key: &str| {
            file.remove(key).and_then(|it| it.try_into::<Table>().ok()).unwrap_or_default()
        };
        let (mut control, mut slices) =
            (self.control, slices_of(self.flags).map_err(FileError::whole)?);
        control.extend(take("control"));
        for (name, slice) in take("slices") {
            if slices.insert(normalize_name(&name), slice).is_some() {
                let name = printable(&name);
                return Err(FileError::whole(format!(
                    "--slice names `{name}` too; keep one of them"
                )));
            }
        }
        let further =
            self.keys.iter().filter_map(|key| Some(format!("{key} = {}\n", file.get(*key)?)));
        let further: String = further.collect();
        let file = Table::from_iter([
            ("control".to_owned(), control.into()),
            ("slices".to_owned(), slices.into()),
        ]);
        let whole = format!("{head}{further}{}", sections(&file));
        // In a whole file a slice that can never match only draws a warning, as releases took those.
        let network = Network::parse(&whole).map_err(without_line)?;
        match network.slices.iter().find_map(|slice| Some((&slice.name, slice.idle_cause()?))) {
            Some((name, cause)) => Err(FileError::whole(format!("slice {name}: {cause}"))),
            None => Ok((whole, network)),
        }
    }
}
