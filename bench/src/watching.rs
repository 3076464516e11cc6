//! What `tcpslice up` finds out about traffic that it does not pace.

use std::fs;
use std::time::Instant;

use serde_json::Value;
use tcpslice_tests::command::{Run, list, number};
use tcpslice_tests::office::{CALL_PORT, FAR_END, Office};
use tcpslice_tests::{eventually, file_of};

use crate::figure::{Figure, Samples, Target};
use crate::stock::{nginx, nginx_configuration};

const MBIT: [f64; 2] = [10.0, 50.0];
const WEB: &str = "match = { ports = 5203, clients = '192.168.1.2' }\ndelay = '50ms'\n";

/// From the start of a download on a line that has half of the rate that `up` is told.
pub fn time_to_late(rounds: usize) -> Vec<Figure> {
    let mut office = Office::new(MBIT);
    office.up(&format!(
        "--dev wan0 --rate 10mbit,100mbit --probe {FAR_END} --slice calls:udp/5004:20ms"
    ));
    let round = |_| {
        office.call(office.lab.address("net", CALL_PORT), 2.0);
        eventually(|| office.lab.slice("calls"), |slice| slice["state"] == "watched");
        let (began, _download) = (Instant::now(), office.download(5_301, "cubic"));
        eventually(|| office.lab.slice("calls"), |slice| slice["state"] == "late");
        began.elapsed().as_secs_f64()
    };
    vec![Figure::plain("until `late`", (0..rounds).map(round).collect(), "s", Target::AtMost(2.0))]
}

/// The bytes that the slice's pools have had no room for, in a minute of wrk, and its requests a second.
fn minute_of_wrk(office: &Office) -> (f64, f64) {
    let excess = |status: Value| {
        list(&status["pools"]).iter().map(|it| number(&it["excess_bytes"])).sum::<f64>()
    };
    let before = excess(office.lab.status());
    let wrk = format!(
        "wrk -t 1 -c 10 -d 60 http://{FAR_END}:5203/ | awk '/Requests.sec/ {{ print $2 }}'"
    );
    let per_second = office.lab.exec("pc", &wrk).ok().trim().parse().expect("wrk prints its rate");
    (excess(office.lab.status()) - before, per_second)
}

/// A minute of wrk to measure it, one with what `suggest` prints, and one with half of that burst.
fn suggest_once() -> [f64; 3] {
    let (mut office, configuration) = (Office::new(MBIT), file_of(&nginx_configuration()));
    let file = file_of(&format!("[slices.web]\n{WEB}"));
    office.lab.spawn(office.lab.exec("net", &nginx(configuration.path())));
    office.up(&format!("{} --dev wan0 --rate 10mbit,50mbit", file.path().display()));
    minute_of_wrk(&office);
    let printed = office.lab.tcpslice(&["suggest"]).ok();
    let suggested = office.lab.tcpslice(&["suggest", "--json"]).ended().json();
    let messages = list(&suggested["slices"][0]["messages"]);
    let with = |text: &str| {
        fs::write(&file, format!("{text}{WEB}")).expect("/tmp is writable");
        office.lab.tcpslice(&["reload"]).ok();
        minute_of_wrk(&office)
    };
    let (excess, needed) = with(&printed);
    let halved = messages.iter().fold(printed, |text, it| {
        let at_once = number(&it["at_once"]);
        text.replace(
            &format!("at_once = {at_once},"),
            &format!("at_once={},", (at_once / 2.0).ceil()),
        )
    });
    let per_second = messages.iter().map(|it| number(&it["per_second"])).fold(0.0, f64::max);
    [excess, per_second / needed, with(&halved).0]
}

pub fn suggest(rounds: usize) -> Vec<Figure> {
    let measured: Vec<[f64; 3]> = (0..rounds).map(|_| suggest_once()).collect();
    let rows = [
        ("beyond the suggested pool", "B", Target::AtMost(0.0)),
        ("its rate / that of the requests", "", Target::AtMost(2.0)),
        ("beyond a pool of half its burst", "B", Target::AtLeast(1.0)),
    ];
    let figure = |(at, (name, unit, target)): (usize, (&str, _, _))| {
        Figure::plain(name, Samples::of(&measured, |it| it[at]), unit, target)
    };
    rows.into_iter().enumerate().map(figure).collect()
}
