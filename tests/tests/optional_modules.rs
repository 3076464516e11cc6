//! Tests that need modules which not every kernel has. `cargo xtask vm-test` runs them.

use tcpslice_common::marker::{Policy, Role};
use tcpslice_tests::command::{Run, list, number, shell, tcpslice};
use tcpslice_tests::frames::{Frame, packet_socket};
use tcpslice_tests::lab::{Lab, NETWORK};
use tcpslice_tests::marker::LooseMarker;
use tcpslice_tests::transfer::Transfer;
use tcpslice_tests::{eventually, file_of};
use tcpslice_user::bpf::attach::attach_for_now;
use tcpslice_user::netlink::{Netlink, clsact::Hook};
use tcpslice_user::system::netns;

#[track_caller]
fn assert_has_its_slice(lab: &Lab, transfer: Transfer) {
    lab.await_marks(&transfer, 19.4);
    lab.assert_paced(&transfer);
    transfer.finish();
}

#[test]
#[ignore = "needs root and sch_fq"]
fn a_sender_behind_fq_keeps_to_its_rate() {
    let lab = Lab::up(NETWORK);
    lab.exec("a", "tc qdisc add dev to-r0 root fq").ok();
    assert_has_its_slice(&lab, lab.transfer("a", "s", 5201));
}

#[test]
#[ignore = "needs root and tcp_dctcp"]
fn a_stock_dctcp_receiver_echoes_marks_exactly() {
    let lab = Lab::up(NETWORK);
    let (from, to, address) = (lab.place("a"), lab.place("s").stock(), lab.address("s", 5201));
    let transfer = Transfer::start_with(
        &from,
        &to,
        address,
        |_| Ok(()),
        |server| server.set_tcp_congestion(b"dctcp"),
    );
    assert_eq!(transfer.algorithms(), ["tcpslice", "dctcp"]);
    assert_has_its_slice(&lab, transfer);
}

#[test]
#[ignore = "needs root and 8021q"]
fn frames_from_stacked_vlan_devices_are_marked() {
    let lab = Lab::up(NETWORK);
    lab.exec("a", "ip link set to-r0 mtu 1400").ok();
    for (node, device, own, peer, beyond) in
        [("r0", "to-r1", 1, 2, "s"), ("r1", "to-r0", 2, 1, "a")]
    {
        let script = format!(
            "ip link add link {device} name outer up type vlan proto 802.1ad id 7
             ip link add link outer name inner up type vlan id 8
             ip address add 10.7.0.{own}/30 dev inner
             ip route replace {} via 10.7.0.{peer}",
            lab.addresses(beyond)[0]
        );
        lab.exec(node, &script).ok();
    }
    assert_has_its_slice(&lab, lab.transfer("a", "s", 5201));
}

#[test]
#[ignore = "needs root, sch_fq_codel, sch_cake and tcp_dctcp"]
fn compare_includes_the_stock_queues_and_dctcp() {
    let file = file_of(
        "hosts = ['a', 's']\nrouters = ['r']\nslices.x.preset = 'embb'
         links = [{ ends = ['a', 'r'] }, { ends = ['r', 's'], rate = '8mbit', buffer = '200kB' }]
         flows = [{ name = 'f', slice = 'x', from = 'a', to = 's', stop = '5s' }]",
    );
    let compared = tcpslice(&["lab", "compare", "--json"]).arg(file.path()).ended().json();
    let median = |cc: &str| {
        let run = list(&compared["runs"]).iter().find(|run| run["cc"] == cc).expect(cc);
        number(&run["phases"][0]["flows"][0]["delay_p50_s"])
    };
    for cc in ["fq_codel", "cake", "dctcp"] {
        assert!(median(cc) < median("cubic") / 2.0, "{cc} keeps no short queue: {compared}");
    }
}

#[test]
#[ignore = "needs root and sch_fq_codel"]
fn best_effort_has_fq_codel_also_after_a_fifo_and_a_restart() {
    let mut lab = Lab::up(NETWORK);
    let leaf = |lab: &Lab| lab.exec("r0", "tc qdisc show dev to-r1 parent 7473:3").ok();
    assert!(leaf(&lab).contains("fq_codel"));
    for script in ["true", "tc qdisc replace dev to-r1 parent 7473:3 handle 7476: bfifo"] {
        let agent = lab.kill("agent-r0");
        lab.exec("r0", script).ok();
        lab.revive("agent-r0", &agent);
        lab.await_health();
        eventually(|| leaf(&lab), |leaf| leaf.contains("fq_codel"));
    }
    let (other, transfer) = (lab.transfer("b", "s", 9000), lab.transfer("a", "s", 5201));
    other.await_more(100_000);
    lab.await_marks(&transfer, 19.4);
}

#[test]
#[ignore = "needs root and 8021q"]
fn a_vlans_priority_map_takes_the_markers_classes() {
    let frame = Frame::new(false);
    let policy = Policy { role: Role::Follow, ..Policy::default() };
    let marker = LooseMarker::with(policy, [frame.flow()]);
    let program = &marker.program;
    let counted = netns::inside_new(|| {
        let count =
            "chain c { type filter hook ingress device far priority 0; vlan pcp 5 counter; }";
        shell(&format!(
            "ip link add wire up type veth peer far; ip link set far up
             ip link add link wire name tagged up type vlan id 7 egress-qos-map 0x74730001:5
             echo 'table netdev t {{ {count}; }}' | nft -f -"
        ))
        .ok();
        let mut netlink = Netlink::open()?;
        let tagged = netlink.interface("tagged")?.index;
        let _link = attach_for_now(&mut netlink, program, tagged, Hook::Egress)?;
        packet_socket(tagged).send(&frame.bytes())?;
        Ok(shell("nft list table netdev t").ok())
    });
    assert!(counted.as_ref().unwrap().contains("packets 1 "), "{counted:?}");
}
