//! The real `up --serve` among 500 mock members, while one more joins and is removed.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use rcgen::KeyPair;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::units::Nanos;
use tcpslice_core::network::Network;
use tcpslice_core::units::Time;
use tcpslice_tests::file_of;
use tcpslice_tests::rack::Rack;
use tcpslice_user::api::proto::{Announcement, MemberPort};
use tcpslice_user::api::tls::Identity;
use tcpslice_user::api::token::Token;
use tcpslice_user::api::{Address, Target as Endpoint};
use tcpslice_user::system::{now, runtime};
use tokio::time::sleep;

use crate::figure::{Figure, Samples, Target};
use crate::mock_agent::{MockAgent, Waits, Workload};

const MEMBERS: u32 = 500;
const SLICES: &str = "slices.video = { match = { ports = 5201 }, delay = '20ms' }";
const PORT_BPS: u64 = 1_000_000_000;
const LOOK_EVERY: Duration = Duration::from_millis(50);
/// How long the other flows are watched after a join, and after a removal.
const LOOKS: usize = 30;

/// No packet is sent to it.
fn address(member: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(10, 1, 0, 1).to_bits() + member)
}

/// It does what `up --join` does, and then opens a transfer to the member `peer`.
async fn join(token: &Token, member: u32, peer: u32, begins_at: Nanos, waits: &Waits) {
    let (name, key) = (format!("m{member}"), KeyPair::generate().expect("a key"));
    let file = file_of(&token.redeem(&name, &key).await.expect("the token is good"));
    let identity = Identity::read(file.path()).expect("it is whole");
    let controller =
        Endpoint::new(token.controllers[0].clone(), Some(identity)).expect("it has TLS");
    let port = MemberPort {
        interface: "eth0".to_owned(),
        out_bps: PORT_BPS,
        in_bps: PORT_BPS,
        addresses: vec![address(member).to_string()],
        probe: None,
    };
    let mut client = controller.connect().await.expect("it listens");
    let standings =
        client.announce(Announcement { port: Some(port) }).await.expect("it is taken in");
    let terms =
        Network::parse(&format!("hosts = ['h']\n{SLICES}")).expect("it is valid").slices[0].terms();
    let end = |member: u32| SocketAddr::from((address(member), 5_201));
    let flow = FlowKey::new(end(member), end(peer));
    let (churn, draw) =
        (Nanos::from_millis(1_000_000_000), Box::new(move |_: &mut _| (flow, terms)));
    let workload = Workload { count: usize::from(member != peer), begins_at, churn, draw };
    let agent = MockAgent::new(Some(workload), member.into(), Arc::clone(waits));
    tokio::spawn(async move { (agent.run(name, controller).await, standings) });
}

/// Of the flows between the first members.
async fn states(operator: &Endpoint) -> BTreeMap<String, String> {
    let flows = operator.status().await.expect("it answers").flows.into_iter();
    let is_old =
        |source: &str| source.parse().is_ok_and(|it: SocketAddr| it.ip() < address(MEMBERS));
    flows.filter(|it| is_old(&it.source)).map(|it| (it.source, it.state)).collect()
}

/// For each newcomer the milliseconds to its first grant, and the most other flows that had another state.
async fn measure(operator: Endpoint, rounds: usize) -> Vec<[f64; 2]> {
    let token = async || -> Token {
        let text = operator.make_token(Duration::from_secs(600)).await.expect("it serves");
        text.parse().expect("it is a token")
    };
    let (waits, granted) = (Waits::default(), |waits: &Waits| {
        Vec::from_iter(
            waits
                .lock()
                .expect("no agent has failed")
                .iter()
                .filter_map(|(since, waited)| Some(*since + (*waited)?)),
        )
    });
    for member in 0..MEMBERS {
        join(&token().await, member, member.saturating_sub(1), now(), &waits).await;
    }
    sleep(Duration::from_secs(5)).await;
    assert_eq!(granted(&waits).len(), MEMBERS as usize - 1, "each transfer has a grant");
    let before = states(&operator).await;
    let changed = async || {
        let mut most = 0;
        for _ in 0..LOOKS {
            let seen = states(&operator).await;
            most = most
                .max(before.iter().filter(|(flow, state)| seen.get(*flow) != Some(state)).count());
            sleep(LOOK_EVERY).await;
        }
        most
    };
    let mut measured = Vec::new();
    for member in (MEMBERS..).take(rounds) {
        let (token, waits, began) = (token().await, Waits::default(), now());
        let ((), at_join) =
            tokio::join!(join(&token, member, member % MEMBERS, began, &waits), changed());
        let waited = granted(&waits)
            .first()
            .map_or(f64::INFINITY, |at| Time::from(at.since(began)).millis());
        let (removed, at_removal) =
            tokio::join!(operator.remove_member(format!("m{member}")), changed());
        removed.expect("it is a member");
        measured.push([waited, at_join.max(at_removal) as f64]);
    }
    measured
}

pub fn one_more(rounds: usize) -> Vec<Figure> {
    let mut rack = Rack::new(1_000.0);
    rack.serve(SLICES, "");
    let socket: Address = rack.lab.socket().display().to_string().parse().expect("it is a path");
    let operator = Endpoint::new(socket, None).expect("it is local");
    let work = || runtime().expect("it starts").block_on(measure(operator, rounds));
    let measured = rack.lab.place("db").stock().enter(work);
    let [waited, changed] = [0, 1].map(|at| Samples::of(&measured, |it| it[at]));
    vec![
        Figure::plain(
            "among 500 members, from a token's use to the first grant",
            waited,
            "ms",
            Target::AtMost(1_000.0),
        ),
        Figure::plain(
            "  other flows that change state at that, or at its removal",
            changed,
            "",
            Target::AtMost(0.0),
        ),
    ]
}
