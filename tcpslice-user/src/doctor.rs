//! What this kernel and user can run, and how to mend the rest. It tries each thing for real, in a
//! namespace of its own, and installs nothing.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use rtnetlink::LinkVeth;
use rtnetlink::packet_core::NLM_F_CREATE;
use rtnetlink::packet_route::RouteNetlinkMessage;
use serde::Serialize;
use serde_json::Value;
use tcpslice_common::packet::Framing;
use tcpslice_core::network::PriorityLevel;
use tcpslice_core::network::text::printable;
use tcpslice_core::protocol::Port;
use tcpslice_core::units::{Data, Rate};

use crate::agent::marker::Marker;
use crate::bpf::attach::attach_for_now;
use crate::bpf::btf::KernelTypes;
use crate::bpf::struct_ops;
use crate::netlink::clsact::Hook;
use crate::netlink::queues::BestEffort;
use crate::netlink::{Interface, Netlink, queues};
use crate::system::privileges::{Task, check_btf, check_privileges};
use crate::system::{mounts, netns};

const OLDEST_KERNEL: (u32, u32) = (6, 1);

#[derive(Serialize)]
pub struct Diagnosis {
    /// The agent and the lab can run. `plan`, `bounds` and `sim` always can.
    pub ready: bool,
    pub checks: Vec<Check>,
    /// What runs, but may not be what its owner wants.
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
pub struct Check {
    pub name: &'static str,
    /// `ok`, `failed` or `skipped`.
    pub result: &'static str,
    pub detail: String,
}

pub fn diagnose() -> Diagnosis {
    type Trial = (&'static str, fn() -> Result<String>);
    let basics: [Trial; 4] = [
        ("kernel", kernel),
        ("BTF", btf),
        ("privileges", || {
            check_privileges(Task::Lab).map(|()| "enough for the agent and the lab".to_owned())
        }),
        ("cgroup v2", || {
            mounts::leave_ip_netns_exec()
                .and_then(|()| Ok(format!("mounted at {}", mounts::cgroup_root()?.display())))
        }),
    ];
    let trials: [Trial; 3] = [
        ("congestion control", || {
            crate::agent::verify_host_programs().map(|()| "it passes the verifier".to_owned())
        }),
        ("marker and queues", || netns::inside_new(router)),
        ("ECN feedback", || netns::inside_new(feedback)),
    ];
    let attempt = |(name, trial): Trial| match trial() {
        Ok(detail) => Check { name, result: "ok", detail },
        Err(error) => Check { name, result: "failed", detail: format!("{error:#}") },
    };
    let all_ok = |checks: &[Check]| checks.iter().all(|check| check.result == "ok");
    let mut checks = Vec::from(basics.map(attempt));
    let skip = |(name, _): Trial| Check {
        name,
        result: "skipped",
        detail: "mend what failed above first".to_owned(),
    };
    checks.extend(if all_ok(&checks) { trials.map(attempt) } else { trials.map(skip) });
    let warnings = [multi_queue_devices(), blind_to_nat(), flowtables(), without_fq_codel()];
    let warnings = warnings.into_iter().flatten().collect();
    Diagnosis { ready: all_ok(&checks), checks, warnings }
}

fn btf() -> Result<String> {
    check_btf()?;
    let kernel = KernelTypes::load()?;
    struct_ops::callbacks(&kernel)?;
    kernel.offsets().map(|_| "it has every field that is needed".to_owned())
}

fn multi_queue_devices() -> Option<String> {
    let mut netlink = Netlink::open().ok()?;
    let mut interfaces = netlink.interfaces().ok()?;
    interfaces.retain(|(index, _)| queues::is_multi_queue(&mut netlink, *index));
    let names: Vec<_> = interfaces.iter().map(|(_, name)| printable(name)).collect();
    (!names.is_empty()).then(|| format!("{}: {}", names.join(", "), queues::ONE_LOCK))
}

/// A machine without `nft` is taken to have none.
fn flowtables() -> Option<String> {
    let listed = Command::new("nft").args(["--json", "list", "flowtables"]).output().ok()?;
    let listed: Value = serde_json::from_slice(&listed.stdout).ok()?;
    let entries = listed["nftables"].as_array()?.iter();
    let names: Vec<_> =
        entries.filter_map(|it| it["flowtable"]["name"].as_str()).map(printable).collect();
    (!names.is_empty()).then(|| {
        format!(
            "flowtable {}: what it forwards passes by the queues of VLAN, PPPoE and bridge devices, \
             and with `flags offload` by all queues; name the physical device in the network file, \
             and do not offload",
            names.join(", ")
        )
    })
}

fn blind_to_nat() -> Option<String> {
    KernelTypes::load().ok()?.tracking_offsets().is_none().then(|| {
        "this kernel does not let the marker read connection tracking; if it does NAT, `match` must \
         allow the translated addresses and ports too"
            .to_owned()
    })
}

fn kernel() -> Result<String> {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease")
        .context("this is not Linux, or /proc is not mounted")?;
    let mut numbers =
        release.split(|c: char| !c.is_ascii_digit()).map(|part| part.parse().unwrap_or(0));
    let (major, minor) = OLDEST_KERNEL;
    let version = numbers.next().zip(numbers.next()).unwrap_or_default();
    ensure!(
        version >= OLDEST_KERNEL,
        "Linux {} is too old; boot {major}.{minor} or later",
        release.trim()
    );
    Ok(format!("Linux {}", release.trim()))
}

/// On a link of its own.
fn trial_queues() -> Result<(Netlink, Interface, BestEffort)> {
    let mut netlink = Netlink::open()?;
    let veth = RouteNetlinkMessage::NewLink(LinkVeth::new("near", "far").build());
    netlink.change(veth, NLM_F_CREATE).context("the lab needs veth; load the module veth")?;
    let (interface, buffer) = (netlink.interface("near")?, Data(1e6));
    let port = Port {
        is_arrival: false,
        fits_buffer: false,
        labels: None,
        range: None,
        super_packet: None,
        overhead: Default::default(),
        link: 0,
        id: Default::default(),
        is_switch: false,
        is_only_way: true,
        interface: "near".to_owned(),
        rate: Rate(1e8),
        guaranteed_buffer: buffer,
        buffer,
        levels: PriorityLevel::COUNT,
    };
    let best_effort = queues::install(&mut netlink, interface, &port)?;
    queues::check(&mut netlink, interface, &port, tcpslice_core::units::Time::ZERO)?;
    Ok((netlink, interface, best_effort))
}

fn without_fq_codel() -> Option<String> {
    let (.., best_effort) = netns::inside_new(trial_queues).ok()?;
    best_effort.is_fifo().then(|| {
        "this kernel has no fq_codel, so all traffic of no slice shares one FIFO of about 20 ms; \
         install the module sch_fq_codel, and restart the agent"
            .to_owned()
    })
}

fn router() -> Result<String> {
    let (mut netlink, interface, _) = trial_queues()?;
    let link = attach_for_now(
        &mut netlink,
        &Marker::start(None)?.program(Hook::Egress, Framing::Ethernet)?,
        interface.index,
        Hook::Egress,
    )?;
    Ok(format!(
        "tbf and htb, with the marker attached by {}",
        if link.is_some() { "tcx" } else { "clsact" }
    ))
}

fn feedback() -> Result<String> {
    let has_accurate_ecn = netns::set_sysctl("ipv4/tcp_ecn", "3").is_ok();
    Ok(if has_accurate_ecn {
        "per-packet echo; AccECN too with net.ipv4.tcp_ecn=3"
    } else {
        "per-packet echo; this kernel offers no AccECN"
    }
    .to_owned())
}
