//! Certificates near or past their end, and clocks that are wrong.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyPair,
};
use tcpslice_tests::command::{Ended, Run};
use tcpslice_tests::free_address;

use crate::{Desk, Running, TEMPLATE};

type Dates = Range<SystemTime>;

fn years(years: Range<i32>) -> Dates {
    let begin = |year| rcgen::date_time_ymd(year, 1, 1).into();
    begin(years.start)..begin(years.end)
}

fn ending() -> Dates {
    years(2000..2001).start..SystemTime::now() + Duration::from_secs(7 * 86_400)
}

struct Site {
    desk: Desk,
    address: String,
}

impl Site {
    fn new() -> Self {
        let desk = Desk::with(TEMPLATE);
        desk.tcpslice("certs net.toml --out .").ok();
        Self { desk, address: free_address().to_string() }
    }

    /// Gives the certificate of `name` that is in `file` other dates.
    fn redate(&self, file: &str, name: &str, dates: Dates) {
        let blocks = |file| pem::parse_many(self.desk.read(file)).unwrap();
        let key_in = |file| KeyPair::try_from(blocks(file)[0].contents()).unwrap();
        let mut new = CertificateParams::new(["controller.tcpslice".to_owned()]).unwrap();
        (new.not_before, new.not_after) = (dates.start.into(), dates.end.into());
        new.distinguished_name = DistinguishedName::new();
        new.distinguished_name.push(DnType::CommonName, name);
        let mut identity: Vec<String> = blocks(file).iter().map(pem::encode).collect();
        if name == "tcpslice authority" {
            new.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
            identity[2] = new.self_signed(&key_in("ca.pem")).unwrap().pem();
        } else {
            let issuer = Issuer::from_ca_cert_pem(&identity[2], key_in("ca.pem")).unwrap();
            identity[1] = new.signed_by(&key_in(file), &issuer).unwrap().pem();
        }
        std::fs::write(self.desk.path(file), identity.concat()).unwrap();
    }

    fn start(&self, flags: &str) -> Running {
        self.desk.start(self.desk.tcpslice(&format!(
            "controller net.toml --metrics off --listen {} --identity controller.pem {flags}",
            self.address
        )))
    }

    fn status(&self) -> Ended {
        let status = format!("status --controller {} --identity operator.pem", self.address);
        self.desk.tcpslice(&status).ended()
    }

    #[track_caller]
    fn assert_logged_once(&self, text: &str) {
        self.desk.await_log(text);
        let log = self.desk.read("log");
        assert_eq!(log.matches(text).count(), 1, "{log}");
    }
}

#[test]
fn fresh_certificates_get_no_warning() {
    let site = Site::new();
    let _controller = site.start("");
    let said = site.status().stderr + &site.desk.read("log");
    assert!(!said.contains("certificate"), "{said}");
}

#[test]
fn both_ends_name_a_certificate_that_is_out_of_date_and_retries_add_nothing() {
    for (dates, state, fix) in [
        (years(2000..2001), "expired on 2001-01-01", "`tcpslice certs`"),
        (years(2900..2901), "is not valid before 2900-01-01", "clock"),
    ] {
        for (name, as_client_sees_it, as_controller_sees_it) in [
            ("operator", "the certificate in operator.pem", "the certificate of `operator`"),
            ("controller", "the controller's certificate", "the certificate in controller.pem"),
        ] {
            let site = Site::new();
            site.redate(&format!("{name}.pem"), name, dates.clone());
            let _controller = site.start("");
            for ended in [(); 3].map(|()| site.status()) {
                ended.assert_cannot_run(&format!("{as_client_sees_it} {state}"));
                ended.assert_cannot_run(fix);
            }
            site.assert_logged_once(&format!("{as_controller_sees_it} {state}"));
        }
    }
}

#[test]
fn both_ends_warn_once_of_certificates_that_end_soon_and_go_on() {
    let site = Site::new();
    site.redate("operator.pem", "operator", ending());
    site.redate("controller.pem", "controller", ending());
    let _controller = site.start("");
    for ended in [(); 2].map(|()| site.status()) {
        assert_eq!((ended.code, ended.stderr.lines().count()), (Some(1), 2), "{ended:?}");
        assert!(ended.stderr.contains("the certificate in operator.pem expires on"), "{ended:?}");
        assert!(ended.stderr.contains("the controller's certificate expires on"), "{ended:?}");
    }
    site.assert_logged_once("the certificate in controller.pem expires on");
    site.assert_logged_once("the certificate of `operator` expires on");
}

#[test]
fn an_authority_that_has_expired_is_named_and_still_trusted() {
    let site = Site::new();
    for file in ["operator.pem", "controller.pem"] {
        site.redate(file, "tcpslice authority", years(2000..2001));
    }
    let _controller = site.start("");
    let ended = site.status();
    let warning = "the authority's certificate in operator.pem expired on 2001-01-01";
    assert!(ended.code == Some(1) && ended.stderr.contains(warning), "{ended:?}");
    site.assert_logged_once("the authority's certificate in controller.pem expired on 2001-01-01");
}

#[test]
fn certs_names_the_identities_that_need_renewing_and_its_fix_works() {
    let site = Site::new();
    site.redate("operator.pem", "operator", years(2000..2001));
    let certs = || site.desk.tcpslice("certs net.toml --out .").ended();
    let ended = certs();
    assert!(ended.code == Some(0) && ended.stderr.contains("operator.pem expired"), "{ended:?}");
    std::fs::remove_file(site.desk.path("operator.pem")).unwrap();
    assert!(!certs().stderr.contains("expired"));
    let _controller = site.start("");
    assert_eq!(site.status().code, Some(1));
}

#[test]
fn an_expired_certificate_of_another_authority_is_not_named() {
    let (site, other) = (Site::new(), Site::new());
    other.redate("operator.pem", "agent:stranger", years(2000..2001));
    let [own, strange] = [&site, &other].map(|it| it.desk.read("operator.pem"));
    let authority = |identity: &str| identity.rfind("-----BEGIN").unwrap();
    let mixed = [&strange[..authority(&strange)], &own[authority(&own)..]].concat();
    std::fs::write(site.desk.path("operator.pem"), mixed).unwrap();
    let _controller = site.start("");
    assert_eq!(site.status().code, Some(2));
    assert!(!site.desk.read("log").contains("stranger"));
}

#[test]
fn certificates_for_etcd_are_named_too() {
    // Another controller stands in for etcd, as only the handshake matters.
    let (etcd, site) = (Site::new(), Site::new());
    etcd.redate("controller.pem", "controller", years(2000..2001));
    let _etcd = etcd.start("");
    site.redate("operator.pem", "operator", ending());
    let _controller = site.start(&format!(
        "--etcd https://{} --etcd-cacert {} --etcd-cert operator.pem --etcd-key operator.pem",
        etcd.address,
        etcd.desk.path("ca.pem").display()
    ));
    site.assert_logged_once("its certificate expired on 2001-01-01");
    site.assert_logged_once("the certificate in operator.pem expires on");
}
