//! The rated interfaces of a node: each has the marker attached, and its queues. For what arrives
//! at an interface, those are on an IFB device.

use anyhow::{Context, Result, ensure};
use tcpslice_common::marker::far_queue::Side;
use tcpslice_common::packet::overhead::Overhead;
use tcpslice_common::units::Nanos;
use tcpslice_core::agent::LineCounts;
use tcpslice_core::agent::sampling::BUFFER_PERIOD;
use tcpslice_core::network::LinkId;
use tcpslice_core::protocol::{Port, Problem, Setup};
use tcpslice_core::units::{Data, Rate, Time};

use super::bypass::{Arrived, Bypass};
use super::marker::Marker;
use crate::bpf::attach::{add_clsact, attach_pinned, detach_pinned, has_lost_filter};
use crate::bpf::pins::Directory;
use crate::netlink::clsact::Hook;
use crate::netlink::queues::BestEffort;
use crate::netlink::{Interface, Netlink, ifb, queues};

/// Followed by the interface's index, which a rename keeps.
const RECORD: &str = "port-";
/// In the record of an interface whose arrivals go through an IFB device.
const OWN_IFB: &str = "ifb";
/// Present if the agent has made the queues. It holds the bytes of their largest packet.
const OWN_QUEUES: &str = "queues";
const SHAPING_HOOKS: [Hook; 3] = [Hook::Egress, Hook::Ingress, Hook::Labels];
pub const LINK_IS_DOWN: &str = "the link is down";
const OVS_HINT: &str = " (Open vSwitch leaves them alone on a port whose QoS is `linux-noop`)";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Queues {
    /// Set the queues up, and restore the default on --detach
    Manage,
    /// Leave them alone, and report where they fall short
    Check,
}

struct State {
    port: Port,
    /// Of its shaper. It is the port's own, unless that has a range.
    rate: Rate,
    side: Option<Side>,
    /// The interface as it was when it was last set up.
    attached: Option<Interface>,
    shaped: Option<Interface>,
    /// For arrivals: the index of the IFB device that they have been sent to.
    redirected_to: Option<u32>,
    bypass: Bypass,
    best_effort: Option<BestEffort>,
}

impl State {
    /// [`Ports::maintain`] does that, or says why it cannot.
    fn set_up_again(&mut self, error: &anyhow::Error) {
        tracing::warn!("{}: {error:#}; setting the queues up again", self.port.interface);
        (self.shaped, self.best_effort) = (None, None);
    }
}

pub struct Ports {
    node: Directory,
    queues: Queues,
    netlink: Netlink,
    states: Vec<State>,
    max_packet: Data,
    charged: Overhead,
    /// Some slice does, so the marker must see the DSCP of what arrives.
    matches_dscp: bool,
    longest_delay: Time,
    fit_at: Nanos,
}

impl Ports {
    pub fn new(node: Directory, queues: Queues) -> Result<Self> {
        Ok(Self {
            node,
            queues,
            netlink: Netlink::open()?,
            states: Vec::new(),
            max_packet: Data::ZERO,
            charged: Overhead::default(),
            matches_dscp: false,
            longest_delay: Time::ZERO,
            fit_at: Nanos(0),
        })
    }

    /// Releases the interfaces that are no longer rated. `maintain` sets up the others.
    pub fn configure(&mut self, marker: &mut Marker, setup: &Setup) -> Result<()> {
        let ports = &setup.ports;
        let mut old = std::mem::take(&mut self.states);
        old.retain(|_| self.max_packet == setup.max_packet);
        for port in ports {
            // The queues of a port that has not changed are left alone.
            let same = old.iter().position(|it| it.port == *port).map(|at| old.swap_remove(at));
            let rate = same.as_ref().map_or(port.rate, |it| it.rate);
            let (shaped, best_effort, redirected_to) =
                same.map(|it| (it.shaped, it.best_effort, it.redirected_to)).unwrap_or_default();
            let has_arrivals =
                ports.iter().any(|it| it.is_arrival && it.interface == port.interface);
            let (port, side) = (port.clone(), Side::of([port.is_arrival, has_arrivals]));
            self.states.push(State {
                port,
                rate,
                side,
                attached: None,
                shaped,
                redirected_to,
                bypass: Bypass::default(),
                best_effort,
            });
        }
        (self.max_packet, self.charged) = (setup.max_packet, setup.charged);
        let delays = setup.promises.iter().map(|(_, promise)| promise.delay_ns);
        self.longest_delay = Nanos(delays.max().unwrap_or_default()).into();
        self.matches_dscp = setup.slices.iter().any(|slice| slice.matches_dscp);
        let kept = self.in_use();
        release(&mut self.netlink, &self.node, &kept)?;
        marker.budgets.keep_only(&setup.slices, &kept.shaped)
    }

    fn in_use(&mut self) -> InUse {
        let mut in_use = InUse::default();
        for State { port, .. } in &self.states {
            let Ok(Interface { index, .. }) = self.netlink.interface(&port.interface) else {
                continue;
            };
            if port.is_arrival {
                in_use.redirected.push(index);
                in_use.shaped.extend(self.netlink.interface(&ifb::name(index)).map(|it| it.index));
            } else {
                in_use.shaped.push(index);
            }
        }
        in_use
    }

    pub fn deadline(&self) -> Option<Nanos> {
        let mut queues = self.states.iter().filter_map(|state| state.best_effort.as_ref());
        queues.any(BestEffort::needs_fitting).then_some(self.fit_at)
    }

    pub fn fit_buffers(&mut self, marker: &Marker, now: Nanos) {
        if now < self.fit_at {
            return;
        }
        self.fit_at = now + BUFFER_PERIOD;
        for state in &mut self.states {
            let Some((interface, queue)) = state.shaped.zip(state.best_effort.as_mut()) else {
                continue;
            };
            let fitted = queue.fit(&mut self.netlink, interface, now).and_then(|is_emptied| {
                if is_emptied { marker.budgets.forget_best_effort(interface) } else { Ok(()) }
            });
            fitted.unwrap_or_else(|error| state.set_up_again(&error));
        }
    }

    pub fn counts(&mut self, link: LinkId) -> Option<LineCounts> {
        let interface = self.states.iter().find(|state| state.port.link == link)?.shaped?;
        queues::line_counts(&mut self.netlink, interface).ok()
    }

    pub fn move_shaper(&mut self, marker: &Marker, link: LinkId, rate: Rate) {
        let is_to_move = |it: &&mut State| it.port.link == link && it.rate != rate;
        if let Some(state) = self.states.iter_mut().find(is_to_move)
            && let Some(interface) = state.shaped.filter(|_| state.port.range.is_some())
        {
            state.rate = rate;
            let moved = queues::move_shaper(&mut self.netlink, interface, &state.port.at(rate))
                .and_then(|()| marker.budgets.move_shaper(&state.port, rate, interface));
            moved.unwrap_or_else(|error| state.set_up_again(&error));
        }
    }

    /// With nobody to follow a line, only its floor keeps the promises.
    pub fn return_to_floors(&mut self, marker: &Marker) {
        let floors = Vec::from_iter(self.states.iter().map(|it| (it.port.link, it.port.rate)));
        floors.into_iter().for_each(|(link, floor)| self.move_shaper(marker, link, floor));
    }

    /// Sets up what is missing, also on an interface that has come late or been made anew.
    pub fn maintain(&mut self, marker: &mut Marker) -> Vec<Problem> {
        let mut states = std::mem::take(&mut self.states);
        let problems = states.iter_mut().filter_map(|state| {
            let error = self.maintain_one(state, marker).err()?;
            Some(Problem {
                link: Some(state.port.link),
                text: format!("{}: {error:#}", state.port.interface),
            })
        });
        let problems = problems.collect();
        self.states = states;
        // An interface that is made anew, as PPP's is for each session, leaves its IFB device behind.
        if self.states.iter().any(|state| state.port.is_arrival) {
            let kept = self.in_use();
            let released = release(&mut self.netlink, &self.node, &kept);
            released.unwrap_or_else(|error| tracing::warn!("{error:#}"));
        }
        problems
    }

    fn maintain_one(&mut self, state: &mut State, marker: &mut Marker) -> Result<()> {
        // It is released while it cannot be found, and may come back with the same index.
        let interface =
            self.netlink.interface(&state.port.interface).inspect_err(|_| state.attached = None)?;
        if state.port.is_arrival {
            self.shape_arrivals(state, interface, marker)?;
        } else {
            self.shape(state, interface, marker)?;
        }
        let (frame, most) = (Data::from_bytes(interface.frame_bytes()), self.max_packet);
        ensure!(
            frame <= most,
            "its MTU allows frames of {frame}, and the bounds count on {most}; raise control.max_packet"
        );
        ensure!(self.netlink.is_up(&state.port.interface)?, LINK_IS_DOWN);
        Ok(())
    }

    /// Packets are sent to the device only once it has its queues, or has been found to lack them.
    fn shape_arrivals(
        &mut self,
        state: &mut State,
        interface: Interface,
        marker: &mut Marker,
    ) -> Result<()> {
        let (index, record) = (interface.index, record_of(&self.node, interface.index));
        ifb::check_hook_is_free(&mut self.netlink, index)?;
        if !record.has(OWN_IFB) {
            record.create()?;
            record.set_note(OWN_IFB, "yes")?;
        }
        let device = ifb::ensure_device(&mut self.netlink, interface)?;
        let is_new = state.attached != Some(device);
        let shaped = self.shape(state, device, marker).context(ifb::name(index));
        let netlink = &mut self.netlink;
        let is_lost =
            state.redirected_to != Some(device.index) || !ifb::is_redirected(netlink, index)?;
        if is_new || is_lost {
            let program = marker.program(Hook::Departure, interface.framing)?;
            attach_pinned(netlink, &program, (index, Hook::Departure), &record)?;
        }
        if is_lost {
            add_clsact(netlink, index, &record)?;
            ifb::redirect(netlink, index, device.index)?;
            (state.redirected_to, state.bypass) = (Some(device.index), Bypass::default());
        }
        shaped?;
        state.bypass.check(Arrived {
            at_interface_bytes: netlink.received_bytes(&state.port.interface)?,
            at_shaper_bytes: (queues::line_counts(netlink, device)?.offered.0 / 8.0) as u64,
        })
    }

    fn shape(
        &mut self,
        state: &mut State,
        interface: Interface,
        marker: &mut Marker,
    ) -> Result<()> {
        let (port, netlink) = (&state.port, &mut self.netlink);
        let record = record_of(&self.node, interface.index);
        if state.attached != Some(interface) || has_lost_filter(netlink, interface.index, &record)?
        {
            record.create()?;
            marker.budgets.attach(port, state.side, interface, self.charged)?;
            marker.budgets.move_shaper(port, state.rate, interface)?;
            let sees_requests = self.matches_dscp && !port.is_arrival;
            let needs = [true, sees_requests, port.labels.is_some()];
            for (hook, is_needed) in SHAPING_HOOKS.into_iter().zip(needs) {
                let place = (interface.index, hook);
                if is_needed {
                    attach_pinned(
                        netlink,
                        &marker.program(hook, interface.framing)?,
                        place,
                        &record,
                    )?;
                } else {
                    detach_pinned(netlink, place, &record)?;
                }
            }
            state.attached = Some(interface);
        }
        let verdict = queues::check(netlink, interface, &port.at(state.rate), self.longest_delay);
        if self.queues == Queues::Check {
            verdict.context("docs/deployment.md shows the queues to build")?;
            ensure!(
                port.range.is_none(),
                "its rate is a range, and `--queues check` leaves its shaper alone; remove one of them"
            );
        } else if state.shaped != Some(interface) || verdict.is_err() {
            queues::check_replaceable(netlink, interface)?;
            if let (Some(_), Err(cause)) = (state.shaped, verdict) {
                let hint = if port.is_switch { OVS_HINT } else { "" };
                tracing::warn!("{}: {cause}; setting the queues up again{hint}", port.interface);
            }
            if queues::is_multi_queue(netlink, interface.index) {
                tracing::warn!("{}: {}", port.interface, queues::ONE_LOCK);
            }
            let largest_bytes = queues::largest_packet(interface, port.super_packet).bytes();
            let old_bytes = record.note(OWN_QUEUES).and_then(|it| it.parse::<u32>().ok());
            // tbf never sends a waiting packet that is larger than its new bucket, nor any behind it.
            if old_bytes > Some(largest_bytes) {
                queues::remove(netlink, interface.index)?;
                marker.budgets.forget_best_effort(interface)?;
            }
            record.set_note(OWN_QUEUES, &largest_bytes.to_string())?;
            state.best_effort = Some(queues::install(netlink, interface, port)?);
            (state.shaped, state.rate) = (Some(interface), port.rate);
            marker.budgets.move_shaper(port, port.rate, interface)?;
        }
        Ok(())
    }
}

fn record_of(node: &Directory, interface: u32) -> Directory {
    node.child(&format!("{RECORD}{interface}"))
}

/// By their indices.
#[derive(Default)]
pub struct InUse {
    /// Those with a marker and queues.
    shaped: Vec<u32>,
    /// Those whose arrivals go through an IFB device.
    redirected: Vec<u32>,
}

/// Undoes what was done to the interfaces, but for what is `kept`.
pub fn release(netlink: &mut Netlink, node: &Directory, kept: &InUse) -> Result<()> {
    for index in node.names(RECORD).iter().filter_map(|index| index.parse().ok()) {
        let record = record_of(node, index);
        let (is_shaped, is_redirected) =
            (kept.shaped.contains(&index), kept.redirected.contains(&index));
        if record.has(OWN_IFB) && !is_redirected {
            // A filter without its device would drop all that arrives.
            ifb::stop_redirecting(netlink, index)?;
            ifb::remove_device(netlink, index)?;
            detach_pinned(netlink, (index, Hook::Departure), &record)?;
            record.remove(OWN_IFB)?;
        }
        if !is_shaped {
            for hook in SHAPING_HOOKS {
                detach_pinned(netlink, (index, hook), &record)?;
            }
            if record.has(OWN_QUEUES) {
                queues::remove(netlink, index)?;
                record.remove(OWN_QUEUES)?;
            }
        }
        if !is_shaped && !is_redirected {
            record.remove_all()?;
        }
    }
    Ok(())
}
