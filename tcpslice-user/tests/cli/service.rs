//! What the daemons meet under systemd.

use std::fs::{self, Permissions};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::{PermissionsExt, chown};

use axum::routing::post;
use tcpslice_tests::command::Run;
use tcpslice_tests::{eventually, free_address};
use tonic::Status;
use tonic::transport::server::{Server, TcpIncoming};

use crate::{Desk, TEMPLATE};

/// More than the limit that the tests give the controller. Two crowds fit in any accept queue.
fn crowd(address: SocketAddr) -> Vec<TcpStream> {
    (0..50).map(|_| eventually(|| TcpStream::connect(address), Result::is_ok).unwrap()).collect()
}

fn await_status(desk: &Desk, address: SocketAddr) {
    let status = || desk.tcpslice(&format!("status --controller {address}")).ended();
    eventually(status, |ended| ended.code == Some(1));
}

#[test]
fn the_controller_takes_more_connections_than_its_soft_limit_on_files() {
    let (desk, address) = (Desk::with(TEMPLATE), free_address());
    let start = format!("controller net.toml --metrics off --listen {address}");
    let _controller = desk.start(desk.tcpslice_under("prlimit --nofile=32:256", &start));
    let _agents = crowd(address);
    await_status(&desk, address);
}

#[test]
fn a_controller_that_runs_out_of_files_says_so_once_and_recovers() {
    for crowds_metrics in [false, true] {
        let (desk, address, metrics) = (Desk::with(TEMPLATE), free_address(), free_address());
        let start = format!("controller net.toml --metrics {metrics} --listen {address}");
        let _controller = desk.start(desk.tcpslice_under("prlimit --nofile=32:32", &start));
        await_status(&desk, address);
        let first = crowd(if crowds_metrics { metrics } else { address });
        desk.await_log("LimitNOFILE");
        drop((first, crowd(address), crowd(metrics)));
        await_status(&desk, address);
        let log = desk.read("log");
        assert_eq!(log.matches("open files").count(), 1, "{log}");
    }
}

#[test]
fn the_units_never_stop_restarting() {
    for unit in [
        include_str!("../../../packaging/tcpslice.service"),
        include_str!("../../../packaging/tcpslice-agent.service"),
        include_str!("../../../packaging/tcpslice-controller.service"),
    ] {
        // systemd ignores the key in any section but the first.
        let (first_section, _) = unit.split_once("[Service]").unwrap();
        assert!(first_section.lines().any(|line| line == "StartLimitIntervalSec=0"), "{unit}");
    }
}

#[test]
fn a_key_that_cannot_be_read_is_named_with_its_fix() {
    let desk = Desk::with(TEMPLATE);
    desk.tcpslice("certs net.toml").ok();
    // The units run as root, without the capabilities that let root read any file.
    let is_root = nix::unistd::geteuid().is_root();
    let as_a_unit = if is_root { "setpriv --bounding-set=-all --inh-caps=-all" } else { "" };
    let all_name = |fix: &str| {
        for daemon in [
            "agent --identity",
            "controller net.toml --listen ./s --identity",
            "controller net.toml --listen ./s --etcd http://127.0.0.1:1 --etcd-user me --etcd-password-file",
            "controller net.toml --listen ./s --etcd https://127.0.0.1:1 --etcd-cacert net.toml --etcd-cert net.toml --etcd-key",
        ] {
            let start = format!("{daemon} certs/operator.pem");
            desk.tcpslice_under(as_a_unit, &start).ended().assert_cannot_run(fix);
        }
    };
    let set_mode =
        |name, mode| fs::set_permissions(desk.path(name), Permissions::from_mode(mode)).unwrap();
    set_mode("certs", 0o000);
    all_name("move it to /etc/tcpslice");
    set_mode("certs", 0o700);
    set_mode("certs/operator.pem", 0o000);
    all_name("`chmod 600 certs/operator.pem`");
    if is_root {
        set_mode("certs/operator.pem", 0o600);
        chown(desk.path("certs/operator.pem"), Some(12_345), None).unwrap();
        all_name("`chown root certs/operator.pem`");
    }
}

#[test]
fn a_login_to_an_etcd_without_authentication_goes_on_and_a_wrong_password_does_not() {
    for (refusal, expected) in [
        (
            Status::failed_precondition("etcdserver: authentication is not enabled"),
            "past the login",
        ),
        (Status::invalid_argument("etcdserver: invalid user ID or password"), "or password"),
    ] {
        let reply = |status: Status| post(async || status.into_http::<axum::body::Body>());
        let mock = axum::Router::new()
            .route("/etcdserverpb.Auth/Authenticate", reply(refusal))
            .route("/etcdserverpb.Lease/LeaseGrant", reply(Status::unavailable("past the login")));
        let runtime = tcpslice_user::system::runtime().unwrap();
        let incoming = runtime.block_on(async { TcpIncoming::bind(([127, 0, 0, 1], 0).into()) });
        let incoming = incoming.unwrap();
        let etcd = incoming.local_addr().unwrap();
        let serve = Server::builder().add_routes(mock.into()).serve_with_incoming(incoming);
        std::thread::spawn(move || runtime.block_on(serve));

        let desk = Desk::with(TEMPLATE);
        let _controller = desk.start(desk.tcpslice(&format!(
            "controller net.toml --metrics off --listen ./s --etcd http://{etcd} --etcd-user me --etcd-password-file net.toml"
        )));
        desk.await_log(expected);
    }
}
