//! A node's [`Setup`] and its wire form, under the rules of [`super::convert`].

use anyhow::{Result, ensure};
use rustc_hash::FxHashSet;
use tcpslice_common::host::messages::Declared;
use tcpslice_common::host::promise::{GentleStart, Promise};
use tcpslice_common::marker::crossing::PortId;
use tcpslice_common::marker::labels::Labels;
use tcpslice_common::packet::overhead::Overhead;
use tcpslice_common::slice::rules::{MAX_RULES, Prefix, Rule};
use tcpslice_core::network::PriorityLevel;
use tcpslice_core::protocol::{Port, RateRange, Setup, SliceSetup};
use tcpslice_core::units::Data;

use super::convert::{
    LONGEST_TIME, address, all, bucket_in, bucket_out, narrow, probed_in, probed_out, rate,
    terms_in, terms_out,
};
use super::proto;

/// Beyond the largest super-packet that Linux makes.
const MOST_UNSPLIT_BYTES: u32 = 1 << 20;

pub(super) fn setup_out(setup: Setup) -> proto::Setup {
    let prefix = |prefix: Prefix| {
        Some(proto::Prefix { address: prefix.address.into(), mask: prefix.mask.into() })
    };
    let rule = |Rule { clients, servers, dscp_set, first_port, last_port, terms }| proto::Rule {
        clients: prefix(clients),
        servers: prefix(servers),
        dscp_set,
        first_port,
        last_port,
        terms: terms_out(terms),
    };
    let port = |port: Port| proto::Port {
        link: port.link as u32,
        id: port.id.0.into(),
        is_switch: port.is_switch,
        is_only_way: port.is_only_way,
        interface: port.interface,
        rate_bps: port.rate.bps().0,
        guaranteed_buffer_bytes: port.guaranteed_buffer.bytes(),
        buffer_bytes: port.buffer.bytes(),
        levels: port.levels as u32,
        overhead_bytes: port.overhead.bytes.into(),
        fits_buffer: port.fits_buffer,
        top_rate_bps: port.range.map(|range| range.top.bps().0),
        probe: probed_out(port.range.and_then(|range| range.probe)),
        labels: port.labels.map(|labels| labels.0.into()).unwrap_or_default(),
        super_packet_bytes: port.super_packet.unwrap_or_default().bytes(),
    };
    let slice = |SliceSetup {
                     slice_id,
                     declared,
                     ceiling,
                     total,
                     is_open,
                     matches_dscp,
                     is_bulk,
                     is_nameable,
                 }| {
        proto::SliceSetup {
            is_bulk,
            is_nameable,
            is_open,
            matches_dscp,
            slice_id,
            message_bytes: declared.message_bytes,
            at_once: declared.at_once,
            interval_ns: declared.interval_ns,
            ceiling: bucket_out(ceiling),
            total: total.and_then(bucket_out),
        }
    };
    let promise = |(slice_id, Promise { delay_ns, serves_not_ect, start, .. })| proto::Promise {
        slice_id,
        delay_ns,
        serves_not_ect: serves_not_ect != 0,
        gentle_segments: start.segments(),
        is_paced_at_once: start.is_paced_at_once(),
    };
    let (arrivals, ports): (Vec<Port>, _) = setup.ports.into_iter().partition(|it| it.is_arrival);
    let cgroup = |(path, rules): (String, Vec<Rule>)| proto::CgroupRules {
        path,
        rules: rules.into_iter().map(rule).collect(),
    };
    proto::Setup {
        cgroups: setup.cgroup_rules.into_iter().map(cgroup).collect(),
        promises: setup.promises.into_iter().map(promise).collect(),
        slices: setup.slices.into_iter().map(slice).collect(),
        is_host: setup.is_host,
        rules: setup.rules.into_iter().map(rule).collect(),
        udp_rules: setup.udp_rules.into_iter().map(rule).collect(),
        ports: ports.into_iter().map(port).collect(),
        arrivals: arrivals.into_iter().map(port).collect(),
        max_packet_bytes: setup.max_packet.bytes(),
        overhead_bytes: setup.charged.bytes.into(),
    }
}

pub(super) fn setup_in(setup: proto::Setup) -> Result<Setup> {
    ensure!(
        setup
            .cgroups
            .iter()
            .map(|it| it.rules.len())
            .fold(setup.rules.len().max(setup.udp_rules.len()), usize::max)
            <= MAX_RULES as usize,
        "the controller sent more than {MAX_RULES} rules"
    );
    let max_packet_bytes = narrow(setup.max_packet_bytes).max(1);
    let overhead = |bytes: u32| Overhead { bytes: narrow(bytes), max_packet_bytes };
    let charged = overhead(setup.overhead_bytes);
    let prefix = |prefix: Option<proto::Prefix>| -> Result<Prefix> {
        let prefix = prefix.unwrap_or_default();
        Ok(Prefix { address: address(&prefix.address)?, mask: address(&prefix.mask)? })
    };
    let rule = |proto::Rule { clients, servers, dscp_set, first_port, last_port, terms }| {
        Ok(Rule {
            clients: prefix(clients)?,
            servers: prefix(servers)?,
            dscp_set,
            first_port,
            last_port,
            terms: terms_in(terms),
        })
    };
    let port = |port: proto::Port, is_arrival: bool| {
        ensure!(
            port.interface.len() < libc::IFNAMSIZ,
            "the controller sent an interface name that is too long"
        );
        let probe = probed_in(port.probe)?;
        let top =
            port.top_rate_bps.filter(|top| *top > port.rate_bps && port.rate_bps > 0).map(rate);
        Ok(Port {
            range: top.map(|top| RateRange { top, probe }),
            is_arrival,
            labels: port.labels.try_into().ok().map(Labels),
            link: port.link as usize,
            id: PortId(narrow(port.id)),
            is_switch: port.is_switch,
            is_only_way: port.is_only_way,
            interface: port.interface,
            rate: rate(port.rate_bps),
            guaranteed_buffer: Data::from_bytes(port.guaranteed_buffer_bytes),
            buffer: Data::from_bytes(port.buffer_bytes),
            levels: (port.levels as usize).clamp(1, PriorityLevel::COUNT),
            overhead: overhead(port.overhead_bytes),
            fits_buffer: port.fits_buffer,
            super_packet: Some(port.super_packet_bytes.min(MOST_UNSPLIT_BYTES))
                .filter(|it| *it > 0)
                .map(Data::from_bytes),
        })
    };
    let slice = |proto::SliceSetup {
                     slice_id,
                     message_bytes,
                     at_once,
                     interval_ns,
                     ceiling,
                     total,
                     is_open,
                     matches_dscp,
                     is_bulk,
                     is_nameable,
                 }| {
        SliceSetup {
            is_bulk,
            is_nameable,
            is_open,
            matches_dscp,
            slice_id,
            declared: Declared { message_bytes, at_once, interval_ns },
            ceiling: bucket_in(ceiling),
            total: total.is_some().then(|| bucket_in(total)),
        }
    };
    let slices: Vec<SliceSetup> = setup.slices.into_iter().map(slice).collect();
    let capped = slices.iter().filter(|it| it.total.is_some_and(|total| total.depth_bytes > 0));
    let capped: FxHashSet<u32> = capped.map(|it| it.slice_id).collect();
    let promise = |proto::Promise {
                       slice_id,
                       delay_ns,
                       serves_not_ect,
                       gentle_segments,
                       is_paced_at_once,
                   }| {
        let (delay_ns, has_total) =
            (delay_ns.min(LONGEST_TIME.0), capped.contains(&slice_id).into());
        (
            slice_id,
            Promise {
                delay_ns,
                overhead: charged,
                has_total,
                serves_not_ect: serves_not_ect.into(),
                start: GentleStart::new(gentle_segments, is_paced_at_once),
            },
        )
    };
    let cgroups = all(setup.cgroups, |it| Ok((it.path, all(it.rules, rule)?)))?;
    Ok(Setup {
        cgroup_rules: cgroups.into_iter().collect(),
        charged,
        promises: setup.promises.into_iter().map(promise).collect(),
        slices,
        is_host: setup.is_host,
        rules: all(setup.rules, rule)?,
        udp_rules: all(setup.udp_rules, rule)?,
        ports: [all(setup.ports, |it| port(it, false))?, all(setup.arrivals, |it| port(it, true))?]
            .concat(),
        max_packet: Data::from_bytes(setup.max_packet_bytes),
    })
}
