//! Candidates that Debian's etcd elects, and what a change of leader does to connections.

use std::fs;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use nix::sys::signal::Signal;
use rcgen::{BasicConstraints, CertificateParams, IsCa, Issuer, KeyPair};
use serde_json::json;
use socket2::Protocol;
use tcpslice_tests::candidates::{Blow, Candidates};
use tcpslice_tests::command::{Run, metric, number, signal};
use tcpslice_tests::lab::NETWORK;
use tcpslice_tests::transfer::Transfer;
use tcpslice_tests::{PATIENCE, eventually, file_of, pause};

/// Whatever `disturb` does, the transfer keeps one policer with at least its share.
fn under_load(site: &Candidates, disturb: impl FnOnce()) {
    let steady = site.lab.transfer("a", "s", 5201);
    site.lab.await_mbit(&steady, 19.4);
    let (prices, source, is_done) =
        (site.lab.prices("r0"), steady.source(), AtomicBool::new(false));
    let key = prices
        .entries()
        .unwrap()
        .into_iter()
        .find(|it| it.0.flow.from().to_string() == source)
        .unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in (0..PATIENCE.as_millis()).take_while(|_| !is_done.load(Relaxed)) {
                let record = prices.get(&key.0).expect("it has lost its policer");
                assert!(
                    record.meter == key.1.meter
                        && record.policy.role.polices()
                        && record.policy.bucket.rate_bps > 9_600_000,
                    "{record:?}"
                );
                pause(0.001);
            }
        });
        disturb();
        is_done.store(true, Relaxed);
    });
    site.lab.await_mbit(&steady, 19.4);
    steady.finish();
}

/// It connects at once, but sends only when a leader has all its agents. Data that waits for a grant
/// makes the shared pool grow, and the pool would take its own share from the steady transfer.
fn admit_another(site: &Candidates) {
    let (from, to, address) =
        (site.lab.place("b"), site.lab.place("s"), site.lab.address("s", 5202));
    let (client, server) =
        Transfer::streams(Protocol::TCP, &from, &to, address, |_| Ok(()), |_| Ok(()));
    site.lab.await_health();
    let new = Transfer::over(client, server);
    site.lab.await_mbit(&new, 9.7);
    new.finish();
}

#[test]
#[ignore = "needs root"]
fn unemulated_the_standby_takes_over_from_a_killed_leader_and_from_its_file() {
    let mut site = Candidates::up(1);
    let status = site.status();
    assert_eq!([&status["leader"], &status["standbys"]], [&json!("first"), &json!(["second"])]);
    site.lab
        .tcpslice(&["status", "--controller", &site.socket(1)])
        .ended()
        .assert_cannot_run("standby: first leads");
    let leading = |port: u16| metric(&site.lab.place("r0").metrics(port), "tcpslice_leading");
    assert_eq!([9480, 9481].map(leading), [1.0, 0.0]);

    let renamed = NETWORK.replace("\"20ms", "\"30ms");
    site.lab.tcpslice(&["reload"]).arg(file_of(&renamed).path()).ok();
    let huge = file_of(&format!("{NETWORK}#{}", "x".repeat(1_700_000)));
    site.lab
        .tcpslice(&["reload"])
        .arg(huge.path())
        .ended()
        .assert_cannot_run("--max-request-bytes");
    under_load(&site, || {
        site.strike(Blow::Kill);
        admit_another(&site);
    });
    let after = site.status();
    assert!(after["leader"] == "second" && number(&after["term"]) > number(&status["term"]));
    assert!(
        after["slices"][0]["delay_s"] == 0.03
            && site.log(1).contains("differs from this candidate's")
    );

    // One that is asked to stop hands over at once, and a reload without a file takes the leader's own.
    site.start_candidate(0, "http", "");
    signal(site.candidates[1], Signal::SIGTERM);
    eventually(|| site.status(), |status| status["leader"] == "first" && status["healthy"] == true);
    site.lab.tcpslice(&["reload"]).ok();
    assert!(
        site.status()["slices"][0]["delay_s"] == 0.02
            && site.etcdctl("get /tcpslice/file").ok().contains("\"20ms")
    );
}

#[test]
#[ignore = "needs root"]
fn unemulated_a_leader_that_was_paused_or_cut_off_changes_nothing_and_stands_by() {
    for blow in [Blow::Pause, Blow::Partition] {
        let site = Candidates::up(1);
        under_load(&site, || {
            site.strike(blow);
            eventually(|| site.status(), |status| status["leader"] == "second");
            admit_another(&site);
            signal(site.candidates[0], Signal::SIGCONT);
            site.lab.exec("r0", "nft flush ruleset").ok();
            let other = file_of(&NETWORK.replacen("20mbit", "5mbit", 1));
            let mut reload =
                site.lab.tcpslice(&["reload", "--force", "--controller", &site.socket(0)]);
            assert_eq!(reload.arg(other.path()).ended().code, Some(2));
            eventually(
                || site.status(),
                |status| status["leader"] == "second" && status["standbys"] == json!(["first"]),
            );
        });
    }
}

#[test]
#[ignore = "needs root"]
fn unemulated_admission_goes_on_after_losing_one_member_of_three_and_losing_all_touches_no_connection()
 {
    let site = Candidates::up(3);
    under_load(&site, || {
        site.strike(Blow::LoseMember);
        pause(3.0);
        admit_another(&site);
        site.members.iter().for_each(|&member| signal(member, Signal::SIGSTOP));
        let ask = || site.lab.tcpslice(&["status", "--controller", &site.socket(0)]).ended();
        eventually(ask, |ended| ended.stderr.contains("standby: etcd does not serve"));
        pause(1.0);
        site.members.iter().for_each(|&member| signal(member, Signal::SIGCONT));
        admit_another(&site);
    });
}

#[test]
#[ignore = "needs root"]
fn unemulated_an_agent_obeys_no_older_term_even_after_its_restart() {
    let mut site = Candidates::up(1);
    let note = site.lab.marker_pins("r0").with_file_name("term");
    let known = fs::read_link(&note).unwrap().display().to_string();
    assert!(known.ends_with(&format!("-{}", site.status()["term"])));
    let mut arguments = site.lab.kill("agent-r0");
    fs::remove_file(&note).unwrap();
    std::os::unix::fs::symlink(format!("{known}000"), &note).unwrap();
    arguments.iter_mut().filter(|it| **it == site.sockets()).for_each(|it| *it = site.socket(0));
    site.lab.revive("agent-r0", &arguments);
    eventually(
        || site.lab.log("agent-r0"),
        |log| log.contains("is over, as this agent has obeyed term"),
    );

    // As after etcd is restored from a snapshot.
    site.etcdctl("del /tcpslice/epoch").ok();
    signal(site.candidates[1], Signal::SIGTERM);
    site.strike(Blow::Kill);
    site.launch_candidate(0, "http", "");
    site.lab.await_health();
}

#[test]
#[ignore = "needs root"]
fn unemulated_a_candidate_reaches_etcd_with_certificates_and_a_password() {
    let mut site = Candidates::new(NETWORK);
    let (mut authority, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(rcgen::DnType::CommonName, "authority");
    fs::write(site.path("ca.pem"), authority.self_signed(&key).unwrap().pem()).unwrap();
    let (own, names) =
        (KeyPair::generate().unwrap(), ["127.0.0.1".to_owned(), Candidates::etcd_address(0)]);
    let certificate = CertificateParams::new(names)
        .unwrap()
        .signed_by(&own, &Issuer::new(authority, key))
        .unwrap();
    for (name, text) in [
        ("cert.pem", certificate.pem()),
        ("key.pem", own.serialize_pem()),
        ("right", "sesame\n".into()),
        ("wrong", "guess".into()),
    ] {
        fs::write(site.path(name), text).unwrap();
    }
    site.start_etcd(
        1,
        "https",
        "--cert-file cert.pem --key-file key.pem --client-cert-auth --trusted-ca-file ca.pem",
    );
    let steps = [
        "user add root:other",
        "user grant-role root root",
        "role add slices",
        "role grant-permission slices --prefix readwrite /site/",
        "user add me:sesame",
        "user grant-role me slices",
        "auth enable",
    ];
    for step in steps {
        let command = || {
            site.etcdctl(&format!("--cacert ca.pem --cert cert.pem --key key.pem {step}")).ended()
        };
        eventually(command, |ended| ended.code == Some(0));
    }
    let flags = "--etcd-cacert ca.pem --etcd-cert cert.pem --etcd-key key.pem --etcd-prefix /site --etcd-user me --etcd-password-file";
    site.launch_candidate(0, "https", &format!("{flags} wrong"));
    eventually(|| site.log(0), |log| log.contains("invalid user ID or password"));
    site.strike(Blow::Kill);
    site.start_candidate(0, "https", &format!("{flags} right"));
    site.point_agents();
}
