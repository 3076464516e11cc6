//! Slices that only one end can know: by a socket's cgroup, and behind the NAT of a container's host.

use std::fs;
use std::net::SocketAddr;

use serde_json::Value;
use tcpslice_common::marker::Class;
use tcpslice_tests::command::{Run, list};
use tcpslice_tests::eventually;
use tcpslice_tests::exchange::Service;
use tcpslice_tests::place::Place;
use tcpslice_tests::rack::Rack;
use tcpslice_tests::transfer::Transfer;

const MBIT: f64 = 20.0;

/// A cgroup below the host's.
fn unit(rack: &Rack, host: &str, name: &str) -> Place {
    let place = rack.lab.place(host);
    Place { cgroup: place.cgroup.map(|it| it.join(name)), ..place }
}

fn made(place: Place) -> Place {
    fs::create_dir_all(place.cgroup.as_ref().unwrap()).unwrap();
    place
}

fn matching(place: &Place) -> String {
    let root = tcpslice_user::system::mounts::cgroup_root().unwrap();
    let path = place.cgroup.as_ref().unwrap().strip_prefix(root).unwrap();
    format!("{{ cgroup = '/{}' }}", path.display())
}

/// Until the only transfer is in this slice, and its sender reads marks.
#[track_caller]
fn await_paced(rack: &Rack, slice: &str) -> Value {
    let find = |status: &Value| {
        let is_paced = |flow: &&Value| {
            flow["state"] == "watched" && flow["mark_share"].as_f64().is_some_and(|it| it > 0.0)
        };
        list(&status["flows"]).iter().find(is_paced).filter(|it| it["slice"] == slice).cloned()
    };
    find(&eventually(|| rack.lab.status(), |status| find(status).is_some())).unwrap()
}

#[track_caller]
fn end(rack: &Rack, transfer: Transfer) {
    drop(transfer);
    rack.lab.await_no_flows();
}

#[test]
#[ignore = "needs root"]
fn a_cgroup_at_either_end_picks_the_slice_also_when_it_comes_later_or_again() {
    let mut rack = Rack::new(MBIT);
    let backup = unit(&rack, "a", "backup.service");
    let slices = format!(
        "slices.backup.match = {}\nslices.queries = {{ match = {{ ports = 5432 }}, delay = '20ms' }}",
        matching(&backup)
    );
    rack.serve(&slices, "");
    rack.join("a");
    let (lab, db) = (&rack.lab, rack.lab.place("db"));
    for _ in 0..2 {
        // On the port of another slice, which comes later in the file.
        let below = made(unit(&rack, "a", "backup.service/worker"));
        let transfer = Transfer::start(&below, &db, lab.address("db", 5_432));
        assert_eq!(transfer.algorithms(), ["tcpslice"; 2]);
        await_paced(&rack, "backup");
        end(&rack, transfer);
        [&below, &backup]
            .iter()
            .for_each(|it| fs::remove_dir(it.cgroup.as_ref().unwrap()).unwrap());
    }
    let transfer = Transfer::start(&db, &made(backup), lab.address("a", 5_432));
    await_paced(&rack, "backup");
    end(&rack, transfer);

    let beside = made(unit(&rack, "a", "backup.service2"));
    let transfer = Transfer::start(&beside, &db, lab.address("db", 5_301));
    assert!(transfer.algorithms().iter().all(|it| !it.starts_with("tcpslice")));
    drop(transfer);
    let _transfer = Transfer::start(&beside, &db, lab.address("db", 5_432));
    await_paced(&rack, "queries");
}

#[test]
#[ignore = "needs root"]
fn the_other_hosts_marker_knows_the_slice_of_a_cgroup_from_the_first_packet() {
    let mut rack = Rack::new(MBIT);
    let [client, server] = [("a", "api.service"), ("db", "web.service")]
        .map(|(host, name)| made(unit(&rack, host, name)));
    let rules = [&client, &server].map(matching).join(", ");
    rack.serve(&format!("slices.api = {{ match = [{rules}], delay = '20ms' }}"), "");
    rack.join("a");
    let lab = &rack.lab;
    // Neighbours are known, and so no ARP is counted.
    let plain = Service::start(&lab.place("db"), lab.address("db", 5_301), None);
    plain.ask_once(&lab.place("a"), 100);
    let first = |host: &str| lab.class(host, &lab.ifb(host), Class::Guaranteed).0;
    let before = ["db", "a"].map(first);
    (0..20).for_each(|_| _ = plain.ask_once(&client, 100));
    // For each connection at least the request, and the reply.
    assert!(first("db") >= before[0] + 20.0 && first("a") >= before[1] + 20.0);

    let (web, before) =
        (Service::start(&server, lab.address("db", 5_302), None), ["db", "a"].map(first));
    (0..20).for_each(|_| _ = web.ask_once(&lab.place("a"), 100));
    assert!(first("db") >= before[0] + 20.0 && first("a") >= before[1] + 20.0);
}

/// As Docker sets it up: 172.17.0.2 behind `docker0`, with the host's port 5201 published for its 80.
fn container(rack: &mut Rack, host: &str) -> Place {
    let process = rack.lab.exec(host, "exec unshare --net sleep 300");
    let (process, outside) = (rack.lab.spawn(process), rack.lab.place(host));
    eventually(
        || fs::read_to_string(format!("/proc/{process}/comm")).unwrap(),
        |it| it == "sleep\n",
    );
    let script = format!(
        "sysctl -w net.ipv4.ip_forward=1
         ip link add docker0 up type bridge; ip address add 172.17.0.1/16 dev docker0
         ip link add veth0 up master docker0 type veth peer eth0 netns {process}
         nsenter -t {process} -n sh -ec 'ip address add 172.17.0.2/16 dev eth0; ip link set eth0 up
             ip route add default via 172.17.0.1'
         nft 'add table ip nat
             add chain ip nat out {{ type nat hook postrouting priority srcnat; }}
             add rule ip nat out ip saddr 172.17.0.0/16 oifname != docker0 masquerade
             add chain ip nat in {{ type nat hook prerouting priority dstnat; }}
             add rule ip nat in iifname != docker0 tcp dport 5201 dnat to 172.17.0.2:80'"
    );
    rack.lab.exec(host, &script).ok();
    Place { namespace: format!("/proc/{process}/ns/net").into(), ..outside }
}

#[test]
#[ignore = "needs root"]
fn containers_with_equal_addresses_get_their_slice_through_published_ports() {
    let mut rack = Rack::with_members(MBIT, "slices.files.match = { ports = 5201 }");
    let [on_db, on_a, on_b] = ["db", "a", "b"].map(|host| container(&mut rack, host));
    let published: SocketAddr = rack.lab.address("db", 5_201);
    let listener = on_db.enter(|| std::net::TcpListener::bind("0.0.0.0:80")).unwrap();
    let connect = |from: &Place| {
        let client = from.enter(|| std::net::TcpStream::connect(published)).unwrap();
        (client, listener.accept().unwrap().0)
    };
    for from in [&on_a, &rack.lab.place("a")] {
        let (client, server) = connect(from);
        let upload = Transfer::over(client, server);
        let flow = await_paced(&rack, "files");
        assert!(flow["source"].as_str().unwrap().starts_with("10.0.0.2:"), "{flow}");
        end(&rack, upload);
        let (client, server) = connect(from);
        let download = Transfer::over(server, client);
        assert_eq!(await_paced(&rack, "files")["source"], "10.0.0.1:5201");
        end(&rack, download);
    }
    let _both = [&on_a, &on_b].map(connect).map(|(client, server)| Transfer::over(client, server));
    let is_half = |flow: &&Value| {
        flow["state"] == "watched"
            && flow["rate_bps"].as_f64().is_some_and(|it| (8e6..9.5e6).contains(&it))
    };
    eventually(|| rack.lab.status(), |it| list(&it["flows"]).iter().filter(is_half).count() == 2);
}
