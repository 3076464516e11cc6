//! The network file of hosts around a switch that runs no agent, as `tcpslice up --serve` writes it.
//!
//! Each member is a spoke. One more host, without an agent or a rated link, has all other addresses.

use std::net::IpAddr;

use toml::Value;

use super::Network;
use super::one_machine::LineRates;
use super::shaper::PART_OF_LINE;
use super::slices_file::{Additions, SliceFlag, usual_control};
use super::table::Result;
use super::text::toml_key;
use crate::units::Data;

pub const SWITCH: &str = "switch";
pub const OTHERS: &str = "others";

/// What a member says of itself.
#[derive(Clone, Debug, PartialEq)]
pub struct Spoke {
    pub node: String,
    pub interface: String,
    pub rates: LineRates,
    pub probe: Option<IpAddr>,
    pub addresses: Vec<IpAddr>,
}

/// What all spokes share. No member has a say in it, as it bears on every promise.
#[derive(Clone, Debug, PartialEq)]
pub struct Star {
    pub mtu: u32,
    pub overhead: Data,
    pub slices: Vec<SliceFlag>,
}

/// Whether a member can have it.
pub fn check_name(name: &str) -> std::result::Result<(), String> {
    if [SWITCH, OTHERS].contains(&name) {
        return Err(format!(
            "the name `{name}` is kept for the switch or for hosts without an agent"
        ));
    }
    Network::parse(&format!("hosts = [{}]", Value::from(name))).map(drop).map_err(|it| it.message)
}

impl Star {
    /// The whole file, from one that has only `slices`, `control` and `dscp_switches`.
    pub fn file(&self, own: &[u8], spokes: &[Spoke]) -> Result<(String, Network)> {
        let mut control = usual_control(self.mtu);
        control.insert("name_slices".to_owned(), true.into());
        let additions = Additions { flags: &self.slices, control, keys: &["dscp_switches"] };
        additions.complete(own, &self.head(spokes), &self.head(&[]))
    }

    fn head(&self, spokes: &[Spoke]) -> String {
        let hosts =
            Value::from(Vec::from_iter(spokes.iter().map(|it| it.node.as_str()).chain([OTHERS])));
        let link = |it: &Spoke| {
            format!(
                "  {},\n",
                it.rates.link([&it.node, &it.interface, SWITCH], self.overhead, it.probe)
            )
        };
        let addresses = |it: &Spoke| {
            let list = Value::from(Vec::from_iter(it.addresses.iter().map(IpAddr::to_string)));
            format!("addresses.{} = {list}\n", toml_key(&it.node))
        };
        let percent = PART_OF_LINE * 100.0;
        format!(
            "hosts = {hosts}\n\
             switches = [\"{SWITCH}\"]\n\
             unmanaged = [\"{SWITCH}\", \"{OTHERS}\"]\n\
             # Each rate out is already cut to {percent}% of the port. The agents cut the rates in likewise.\n\
             links = [\n{}  {{ ends = [\"{OTHERS}\", \"{SWITCH}\"] }},\n]\n\
             {}addresses.{OTHERS} = [\"0.0.0.0/0\", \"::/0\"]\n",
            spokes.iter().map(link).collect::<String>(),
            spokes.iter().map(addresses).collect::<String>(),
        )
    }
}
