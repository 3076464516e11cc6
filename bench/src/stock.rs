//! Stock servers and their own load generators, on a port of the slice and on one of no slice.

use std::path::Path;

use tcpslice_common::marker::Class;
use tcpslice_tests::command::Run;
use tcpslice_tests::lab::Lab;
use tcpslice_tests::{eventually, file_of, pause};
use tcpslice_user::lab::Spinners;

use crate::figure::{Figure, Samples, Target};
use crate::networks::REQUESTS;

/// In the slice, and outside it. Each server has its own offset from these.
const PORTS: [u16; 2] = [5_201, 5_301];

/// More than the end of an earlier run can add.
const LEAST_SLICE_PACKETS: f64 = 1_000.0;

/// Name, server, and a script that prints how many requests a second it made.
const CLIENTS: [(&str, u16, &str); 5] = [
    (
        "redis-benchmark -c 1",
        0,
        "redis-benchmark -h server -p $PORT -c 1 -d 1000 -t set,get -n 10000 --csv | awk -F'\"' '/GET/ { print $4 }'",
    ),
    (
        "sockperf ping-pong",
        1,
        "sockperf ping-pong --tcp -i $SERVER -p $PORT -m 64 -t 3 | sed -n 's/.*Valid Duration.*RunTime=\\([0-9.]*\\).*ReceivedMessages=/\\1 /p' | awk '{ print $2 / $1 }'",
    ),
    ("wrk -c 1", 2, "wrk -t 1 -c 1 -d 3 http://$SERVER:$PORT/ | awk '/Requests.sec/ { print $2 }'"),
    (
        "wrk -c 100",
        2,
        "wrk -t 1 -c 100 -d 3 http://$SERVER:$PORT/ | awk '/Requests.sec/ { print $2 }'",
    ),
    (
        "wrk -c 50, Connection: close",
        2,
        "wrk -t 1 -c 50 -d 3 -H 'Connection: close' http://$SERVER:$PORT/ | awk '/Requests.sec/ { print $2 }'",
    ),
];

/// It serves a page of 1 kB on ports 5203 and 5303.
pub fn nginx_configuration() -> String {
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path /tmp;"));
    let [inside, outside] = PORTS.map(|port| port + 2);
    format!(
        "daemon off; master_process off; pid /dev/null; events {{}}\n\
         http {{ access_log off; {} server {{ listen {inside}; listen {outside}; return 200 '{}'; }} }}\n",
        temporary.concat(),
        "x".repeat(1_000)
    )
}

/// The script that runs nginx with this file of [`nginx_configuration`].
pub fn nginx(configuration: &Path) -> String {
    let nginx = std::env::var("NGINX_PROGRAM").unwrap_or("nginx".to_owned());
    format!("exec {nginx} -e stderr -c {}", configuration.display())
}

/// What the bottleneck has carried for the slice, towards the client.
fn slice_packets(lab: &Lab) -> f64 {
    [Class::Guaranteed, Class::Borrowed].map(|class| lab.class("r1", "to-r0", class).0).iter().sum()
}

pub fn programs(rounds: usize) -> Vec<Figure> {
    let (mut lab, configuration) = (Lab::up(REQUESTS), file_of(&nginx_configuration()));
    let (mut servers, server) = (vec![nginx(configuration.path())], lab.addresses("server")[0]);
    for port in PORTS {
        // Debian's tools hold the whole server, which goes by its name.
        servers.push(format!("exec bash -c 'exec -a redis-server redis-check-rdb --port {port} --protected-mode no --save \"\"'"));
        servers.push(format!("exec sockperf server --tcp -i {server} -p {}", port + 1));
    }
    servers.iter().for_each(|script| _ = lab.spawn(lab.exec("server", script)));
    eventually(
        || lab.exec("server", "ss -4tlnH '( sport < :6000 )'").ok(),
        |listening| listening.lines().count() == 6,
    );
    let _awake = Spinners::start();
    let figure = |(name, offset, script): (&str, u16, &str)| {
        let rate = |port: u16| {
            pause(0.5);
            let before = slice_packets(&lab);
            let mut client = lab.exec("client", script);
            let printed = client
                .env("SERVER", server.to_string())
                .env("PORT", (port + offset).to_string())
                .ok();
            let is_sliced = slice_packets(&lab) > before + LEAST_SLICE_PACKETS;
            assert_eq!(is_sliced, port == PORTS[0], "{name} on port {port}: is it in the slice?");
            printed.trim().parse().unwrap_or_else(|_| panic!("{name} printed `{printed}`"))
        };
        let measured: Vec<[f64; 2]> = (0..rounds).map(|_| PORTS.map(rate)).collect();
        let sides = [0, 1].map(|side| Samples::of(&measured, |round| round[side]));
        Figure::ratio(format!("{name}, slice / no slice"), sides, "a second", Target::AtLeast(0.7))
    };
    CLIENTS.map(figure).into()
}
