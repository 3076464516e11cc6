//! Who may say what to a controller, tried on loopback.

use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Stdio};

use tcpslice_core::protocol::Hello;
use tcpslice_tests::command::Run;
use tcpslice_tests::{eventually, free_address};
use tcpslice_user::api::tls::Identity;
use tcpslice_user::api::{MAX_MESSAGE_BYTES, Target, convert, proto};
use tokio_stream::StreamExt;
use tonic::Code;

use crate::Desk;

const NETWORK: &str = include_str!("../../src/cli/template.toml");

struct Controller {
    desk: Desk,
    address: String,
    process: Child,
}

impl Controller {
    fn start() -> Self {
        let desk = Desk::with(NETWORK);
        desk.tcpslice("certs net.toml").ok();
        let address = free_address().to_string();
        let mut command = desk.tcpslice(&format!(
            "controller net.toml --metrics off --listen {address} --identity certs/controller.pem"
        ));
        let controller =
            Self { process: command.stderr(Stdio::null()).spawn().unwrap(), desk, address };
        eventually(
            || controller.status("--identity certs/operator.pem"),
            |ended| ended.code == Some(1),
        );
        controller
    }

    fn status(&self, flags: &str) -> tcpslice_tests::command::Ended {
        self.desk.tcpslice(&format!("status --controller {} {flags}", self.address)).ended()
    }

    fn target(&self, identity: &str) -> Target {
        let identity = Identity::read(&self.desk.0.path().join("certs").join(identity)).unwrap();
        Target::new(self.address.parse().unwrap(), Some(identity)).unwrap()
    }
}

impl Drop for Controller {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).unwrap();
    }
}

#[test]
fn bad_flags_for_etcd_and_lists_of_dead_controllers_get_their_cause() {
    let desk = Desk::with(NETWORK);
    for (flags, cause) in [
        ("--etcd localhost:2379", "no URL for --etcd"),
        ("--etcd https://127.0.0.1:1", "needs --etcd-cacert"),
        ("--etcd http://127.0.0.1:1 --etcd-cacert net.toml", "write https://"),
        ("--etcd http://127.0.0.1:1 --etcd-user me --etcd-password-file none", "none"),
    ] {
        desk.tcpslice(&format!("controller net.toml --listen ./s {flags}"))
            .ended()
            .assert_cannot_run(cause);
    }
    let ended = desk.tcpslice("status --controller ./a,b,/nonexistent/c").ended();
    ended.assert_cannot_run("no controller leads");
    assert!(ended.stderr.contains("at ./a,b (") && ended.stderr.contains("at /nonexistent/c ("));
}

#[test]
fn nothing_listens_or_connects_beyond_loopback_without_tls() {
    let desk = Desk::with(NETWORK);
    for command in [
        "controller net.toml --listen 0.0.0.0:0",
        "controller net.toml --listen [::]:0",
        "agent --controller 0.0.0.0:0",
        "status --controller 0.0.0.0:0",
    ] {
        desk.tcpslice(command).ended().assert_cannot_run("needs mutual TLS");
    }
}

#[test]
fn only_the_operators_certificate_from_this_authority_reads_the_status() {
    let controller = Controller::start();
    controller
        .status("--identity certs/agent-client.pem")
        .assert_cannot_run("operator's certificate");
    controller.status("").assert_cannot_run("controller");
    controller.desk.tcpslice("certs net.toml --out other").ok();
    controller.status("--identity other/operator.pem").assert_cannot_run("certificate");

    // A stranger who does trust this controller.
    let [own, other] = ["certs", "other"]
        .map(|directory| controller.desk.read(&format!("{directory}/operator.pem")));
    let authority = |identity: &str| identity.rfind("-----BEGIN").unwrap();
    let forged = [&other[..authority(&other)], &own[authority(&own)..]].concat();
    std::fs::write(controller.desk.0.path().join("forged.pem"), forged).unwrap();
    controller.status("--identity forged.pem").assert_cannot_run("controller");
}

#[tokio::test]
async fn an_agent_speaks_only_for_the_node_in_its_certificate() {
    let controller = Controller::start();
    for (identity, node, refusal) in [
        ("agent-client.pem", "client", None),
        ("agent-client.pem", "router", Some(Code::PermissionDenied)),
        ("operator.pem", "client", Some(Code::PermissionDenied)),
    ] {
        let mut client = controller.target(identity).connect().await.unwrap();
        let answer = client
            .attach(tokio_stream::iter([convert::hello(
                node,
                Hello::default(),
                Default::default(),
            )]))
            .await;
        assert_eq!(answer.err().map(|status| status.code()), refusal, "{identity} for {node}");
    }
}

#[tokio::test]
async fn a_second_agent_with_the_same_name_is_refused_while_the_first_answers() {
    let controller = Controller::start();
    let mut client = controller.target("agent-client.pem").connect().await.unwrap();
    let hello = || {
        tokio_stream::iter([convert::hello("client", Hello::default(), Default::default())])
            .chain(tokio_stream::pending())
    };
    let _first = client.attach(hello()).await.unwrap();
    assert_eq!(client.attach(hello()).await.unwrap_err().code(), Code::AlreadyExists);
}

#[tokio::test]
async fn a_revoked_agent_is_dropped_and_refused_and_its_successor_and_the_others_go_on() {
    let controller = Controller::start();
    let attach = async |identity: &str, node: &str| {
        let hello =
            tokio_stream::iter([convert::hello(node, Hello::default(), Default::default())]);
        let mut client = controller.target(identity).connect().await.unwrap();
        client.attach(hello.chain(tokio_stream::pending())).await.map(|it| it.into_inner())
    };
    let mut updates = attach("agent-client.pem", "client").await.unwrap();
    let made = controller.desk.tcpslice("certs net.toml --revoke certs/agent-client.pem").ok();
    assert_eq!(made, "certs/agent-client.pem\n");
    let dropped = async {
        loop {
            if let Err(status) = updates.message().await {
                break status;
            }
        }
    };
    let dropped = tokio::time::timeout(tcpslice_tests::PATIENCE, dropped).await.unwrap();
    assert!(dropped.message().contains("revoked"), "{dropped}");

    std::fs::remove_file(controller.desk.0.path().join("certs/revoked.txt")).unwrap();
    let refusal = attach("agent-client.revoked", "client").await.unwrap_err();
    assert_eq!(refusal.code(), Code::Unauthenticated);
    assert!(attach("agent-client.pem", "client").await.is_ok());
    assert!(attach("agent-router.pem", "router").await.is_ok());
}

#[test]
fn the_operator_can_be_revoked_the_controller_cannot_and_a_damaged_list_is_named() {
    let controller = Controller::start();
    let desk = &controller.desk;
    desk.tcpslice("certs net.toml --revoke certs/operator.pem").ok();
    let status = || controller.status("--identity certs/operator.revoked");
    eventually(status, |ended| ended.stderr.contains("has been revoked"));
    assert_eq!(controller.status("--identity certs/operator.pem").code, Some(1));
    desk.tcpslice("certs net.toml --revoke certs/controller.pem")
        .ended()
        .assert_cannot_run("cannot be revoked");
    std::fs::write(desk.0.path().join("certs/revoked.txt"), "\noperator").unwrap();
    let start = "controller net.toml --listen 127.0.0.1:0 --identity certs/controller.pem";
    desk.tcpslice(start).ended().assert_cannot_run("revoked.txt:2");
}

#[tokio::test]
async fn a_message_past_the_size_limit_is_refused_and_the_controller_goes_on() {
    let controller = Controller::start();
    let mut client = controller.target("operator.pem").connect().await.unwrap();
    let padded = |bytes: usize| proto::ReloadRequest {
        file: Some(format!("{NETWORK}{}", " ".repeat(bytes)).into()),
        force: false,
        dry_run: true,
    };
    assert_eq!(
        client.reload(padded(MAX_MESSAGE_BYTES)).await.unwrap_err().code(),
        Code::OutOfRange
    );
    assert!(client.reload(padded(1_000)).await.is_ok());
}

#[test]
fn certificates_are_private_and_a_second_run_only_adds_new_nodes() {
    let desk = Desk::with(NETWORK);
    assert_eq!(desk.tcpslice("certs net.toml").ok().lines().count(), 6);
    let (before, file) = (desk.read("certs/ca.pem"), desk.0.path().join("net.toml"));
    std::fs::write(file, NETWORK.replace("routers = [", "routers = [\"../up\", ")).unwrap();
    let added = desk.tcpslice("certs net.toml").ok();
    assert_eq!(
        (added.as_str(), desk.read("certs/ca.pem")),
        ("certs/agent-+2e++2e++2f+up.pem\n", before)
    );
    assert_eq!(
        desk.0.path().join(added.trim()).metadata().unwrap().permissions().mode() & 0o777,
        0o600
    );
}
