//! `tcpslice up` on an office's line, beside the scripts that its owner could run instead.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use socket2::Socket;
use tcpslice_tests::command::Run;
use tcpslice_tests::exchange::Service;
use tcpslice_tests::office::{CALL_PORT, FAR_END, Office};
use tcpslice_tests::pause;
use tcpslice_tests::transfer::Transfer;
use tcpslice_user::lab::Spinners;

use crate::figure::{Figure, Samples, Target};

const SECONDS: f64 = 12.0;
const SSH: u16 = 22;

/// For each direction, with `$1` its device and `$2` its rate in kbit/s. The call and ssh's short
/// packets go first, and then all ACKs. The rest has 20 ms of queue.
const HTB: &str = r#"
    tc qdisc add dev $1 root handle 1: htb default 20
    tc class add dev $1 parent 1: classid 1:1 htb rate $2kbit quantum 1514
    tc class add dev $1 parent 1:1 classid 1:10 htb rate $(($2 / 2))kbit ceil $2kbit prio 0 quantum 1514
    tc class add dev $1 parent 1:1 classid 1:15 htb rate $(($2 / 4))kbit ceil $2kbit prio 1 quantum 1514
    tc class add dev $1 parent 1:1 classid 1:20 htb rate $(($2 / 4))kbit ceil $2kbit prio 2 quantum 1514
    tc qdisc add dev $1 parent 1:20 bfifo limit $(($2 * 20 / 8))
    for end in sport dport; do
        tc filter add dev $1 parent 1: protocol ip prio 1 u32 match ip $end 5004 0xffff flowid 1:10
        tc filter add dev $1 parent 1: protocol ip prio 1 u32 match ip $end 22 0xffff match u16 0 0xfe00 at 2 flowid 1:10
    done
    tc filter add dev $1 parent 1: protocol ip prio 2 u32 match ip protocol 6 0xff match u16 0 0xff80 at 2 flowid 1:15"#;

/// As `piece_of_cake.qos` of sqm-scripts has it.
const CAKE: &str = r#"
    if [ $1 = wan0 ]; then more=""; else more="wash ingress"; fi
    tc qdisc add dev $1 root cake bandwidth $2kbit besteffort nat $more"#;

#[derive(Clone, Copy)]
enum Load {
    /// Two uploads and four downloads, with this congestion control.
    Steady(&'static str),
    /// The downloads each take about half a second, and then rest for about as long.
    ComingAndGoing,
}

const LOADS: [(&str, Load); 3] = [
    ("cubic", Load::Steady("cubic")),
    ("BBR", Load::Steady("bbr")),
    ("downloads that come and go", Load::ComingAndGoing),
];

/// In this order: the call's p99 out and in, the bulk rates, and the light flow's and a fetch's median.
type Measured = [f64; 6];

/// Without a `script` it runs tcpslice. A script gets the same rates as that shapes to.
fn office_with(script: Option<&str>, mbit: [f64; 2]) -> Office {
    let mut office = Office::new(mbit);
    // As on a wire, where no frame is longer than the MTU.
    office.lab.exec("pc", "ip link set to-gw gso_max_segs 1").ok();
    let Some(script) = script else {
        let ([out, back], slices) = (mbit, "--slice ssh:tcp/22:20ms --slice calls:udp/5004:20ms");
        office.up(&format!("--dev wan0 --rate {out}mbit,{back}mbit --probe {FAR_END} {slices}"));
        return office;
    };
    let [out, back] = mbit.map(|mbit| (mbit * 950.0).round());
    let whole = format!(
        "shape() {{ {script}
        }}
        ip link add ifb9 type ifb; ip link set ifb9 up; shape wan0 {out}; shape ifb9 {back}
        tc qdisc add dev wan0 ingress
        tc filter add dev wan0 ingress u32 match u32 0 0 action mirred egress redirect dev ifb9"
    );
    office.lab.exec("gw", &whole).ok();
    office
}

fn upload(office: &Office, port: u16, algorithm: &'static str) -> Transfer {
    let (lab, set) = (&office.lab, |it: &Socket| it.set_tcp_congestion(algorithm.as_bytes()));
    Transfer::start_with(&lab.place("pc"), &lab.place("net"), lab.address("net", port), set, set)
}

/// Runs `work` beside the load, and returns its result with the bulk rates in Mbit/s.
fn beside<T>(office: &Office, load: Load, work: impl FnOnce() -> T) -> (T, [f64; 2]) {
    let (lab, algorithm) = (&office.lab, if let Load::Steady(it) = load { it } else { "cubic" });
    let uploads = [5_301, 5_302].map(|port| upload(office, port, algorithm));
    let download = |port: u16| office.download(port, algorithm);
    let is_steady = matches!(load, Load::Steady(_));
    let downloads: Vec<Transfer> = (5_303..5_307).filter(|_| is_steady).map(download).collect();
    let files = Service::start(&lab.place("net"), lab.address("net", 5_300), Some(algorithm));
    let (is_over, fetched_bytes) = (AtomicBool::new(false), AtomicU64::new(0));
    let (file_bytes, pc) = ((office.mbit[1] * 1e6 / 8.0 / 6.0) as u32, lab.place("pc").stock());
    std::thread::scope(|scope| {
        for index in (0..4).filter(|_| !is_steady) {
            let (files, pc, is_over, fetched_bytes) = (&files, &pc, &is_over, &fetched_bytes);
            scope.spawn(move || {
                while !is_over.load(Relaxed) {
                    pause(0.3 + 0.17 * f64::from(index));
                    files.ask_once(pc, file_bytes);
                    fetched_bytes.fetch_add(file_bytes.into(), Relaxed);
                }
            });
        }
        let sum = |all: &[Transfer]| all.iter().map(Transfer::received_bytes).sum::<u64>();
        let received = || [sum(&uploads), sum(&downloads) + fetched_bytes.load(Relaxed)];
        pause(3.0);
        let (began, before, result) = (Instant::now(), received(), work());
        let (after, seconds) = (received(), began.elapsed().as_secs_f64());
        is_over.store(true, Relaxed);
        (result, [0, 1].map(|way| (after[way] - before[way]) as f64 * 8e-6 / seconds))
    })
}

/// Milliseconds for each turn of `ask`, with a pause between.
fn timed(seconds: f64, gap: f64, mut ask: impl FnMut() -> std::time::Duration) -> Samples {
    let began = Instant::now();
    let turn = || (began.elapsed().as_secs_f64() < seconds).then(|| (pause(gap), ask()).1);
    std::iter::from_fn(turn).map(|time| time.as_secs_f64() * 1e3).collect()
}

fn measure(office: &Office, load: Load) -> Measured {
    let (lab, pc) = (&office.lab, office.lab.place("pc").stock());
    let web = Service::start(&lab.place("net"), lab.address("net", 80), Some("cubic"));
    let mut light = web.connect(&pc);
    let work = || {
        std::thread::scope(|scope| {
            let light = scope.spawn(|| timed(SECONDS, 0.02, || light.ask(100)).median());
            let fetch = scope.spawn(|| timed(SECONDS, 0.1, || web.ask_once(&pc, 30_000)).median());
            let call = office.call(lab.address("net", CALL_PORT), SECONDS);
            (
                call.map(|it| Samples::from_iter(it).p99()),
                [light, fetch].map(|it| it.join().expect("it ends")),
            )
        })
    };
    let (([call_out, call_in], [light, fetch]), [out, back]) = beside(office, load, work);
    [call_out, call_in, out, back, light, fetch]
}

/// The p99 of a keystroke's round trip beside an upload on its own port, less the median when idle.
fn keystrokes(office: &Office) -> f64 {
    let (lab, pc) = (&office.lab, office.lab.place("pc").stock());
    let scp = upload(office, SSH, "cubic");
    scp.send_only(1);
    // The upload's listener has gone, so the port is free again.
    let shell = Service::start(&lab.place("net"), lab.address("net", SSH), Some("cubic"));
    let mut keys = shell.connect(&pc);
    let idle = timed(1.0, 0.03, || keys.ask(40)).median();
    let typing = || {
        scp.send_endlessly();
        timed(SECONDS * 0.7, 0.03, || keys.ask(40)).p99()
    };
    beside(office, Load::Steady("cubic"), typing).0 - idle
}

/// Against CAKE only the call has a target.
fn compare(script: &str, mbit: [f64; 2], rounds: usize) -> Vec<Figure> {
    let _awake = Spinners::start();
    let run = |script: Option<&str>| {
        let office = office_with(script, mbit);
        (LOADS.map(|(_, load)| measure(&office, load)), keystrokes(&office))
    };
    let measured: Vec<_> = (0..rounds).map(|_| [None, Some(script)].map(run)).collect();
    let unless_cake = |target: Target| if script == CAKE { Target::None } else { target };
    let mut figures = Vec::new();
    for (load, (name, _)) in LOADS.into_iter().enumerate() {
        let sides =
            |at: usize| [0, 1].map(|side| Samples::of(&measured, |it| it[side].0[load][at]));
        let slack_ms = if script == CAKE { 0.0 } else { 2.0 };
        let call = |at: usize| Target::AtMost(1.0 + slack_ms / sides(at)[1].median());
        let rows = [
            (format!("{name}: the call's p99, out"), "ms", call(0)),
            ("  in".to_owned(), "ms", call(1)),
            ("  bulk rate, out".to_owned(), "Mbit/s", unless_cake(Target::AtLeast(0.97))),
            ("  bulk rate, in".to_owned(), "Mbit/s", unless_cake(Target::AtLeast(0.97))),
            ("  a light flow of no slice".to_owned(), "ms", unless_cake(Target::AtMost(1.1))),
            ("  a 30 kB fetch".to_owned(), "ms", unless_cake(Target::AtMost(1.1))),
        ];
        let rows = rows.into_iter().enumerate();
        figures.extend(
            rows.map(|(at, (name, unit, target))| Figure::ratio(name, sides(at), unit, target)),
        );
    }
    let [ours, theirs] = [0, 1].map(|side| Samples::of(&measured, |it| it[side].1));
    figures.push(Figure::plain(
        "keystrokes beside scp, p99 above idle",
        ours,
        "ms",
        unless_cake(Target::AtMost(5.0)),
    ));
    figures.push(Figure::plain("  with the script", theirs, "ms", Target::None));
    figures
}

pub fn beside_htb(rounds: usize) -> Vec<Figure> {
    compare(HTB, [10.0, 50.0], rounds)
}

/// At rates that an emulated CPU can carry. It has no figures where the kernel lacks CAKE.
pub fn beside_cake(rounds: usize) -> Vec<Figure> {
    if let Some(lack) = tcpslice_user::lab::controls::lack("cake") {
        println!(
            "SKIPPED: this kernel has no {lack}; use `cargo xtask vm-test --bench office-cake`"
        );
        return Vec::new();
    }
    compare(CAKE, [2.0, 6.0], rounds)
}
