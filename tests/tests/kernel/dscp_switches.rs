//! A switch without an agent that serves DSCPs in strict priority.

use socket2::Socket;
use tcpslice_common::marker::Class;
use tcpslice_tests::exchange::Service;
use tcpslice_tests::lab::Lab;
use tcpslice_tests::transfer::Transfer;
use tcpslice_tests::{eventually, pause};

const NETWORK: &str = r#"
hosts = ["a", "b", "db", "stranger"]
switches = ["tor"]
unmanaged = ["tor", "stranger"]
dscp_switches = ["tor"]
links = [
  { ends = ["a", "tor"], rate = "20mbit" },
  { ends = ["b", "tor"], rate = "20mbit" },
  { ends = ["db", "tor"], rate = "20mbit" },
  { ends = ["stranger", "tor"] },
]

[slices.video]
match = { ports = "5201-5210" }
delay = "40ms"
max_rate = "8mbit"
"#;
/// EF, which the first level has, as the byte that a socket sets.
const FIRST_LEVEL: u32 = 46 << 2;

#[test]
#[ignore = "needs root"]
fn a_slice_is_guaranteed_and_nothing_else_gets_its_label() {
    let lab = Lab::up(NETWORK);
    let first = || lab.class("tor", "to-db", Class::Guaranteed).0;
    let label = |socket: &Socket| socket.set_tos_v4(FIRST_LEVEL);
    let impostors = [("b", 5_301), ("stranger", 5_302)].map(|(host, port)| {
        Transfer::start_with(
            &lab.place(host),
            &lab.place("db"),
            lab.address("db", port),
            label,
            label,
        )
    });
    impostors.iter().for_each(|it| it.await_more(500_000));
    // Probes are all that it has carried.
    assert!(first() < 100.0, "{}", first());

    for (address, port) in lab.addresses("db").into_iter().zip(5_201..) {
        let transfer = Transfer::start(&lab.place("a"), &lab.place("db"), (address, port).into());
        lab.await_mbit(&transfer, 8.0);
        let labelled = || {
            let before = first();
            transfer.await_more(1_000_000);
            first() - before
        };
        eventually(labelled, |packets| *packets > 650.0);
        lab.await_mbit(&transfer, 8.0);
        transfer.finish();
    }
    let service = Service::start(&lab.place("db"), lab.address("db", 5_203), None);
    let mut client = service.connect(&lab.place("a"));
    let labelled = || {
        let before = first();
        for _ in 0..20 {
            client.ask(100);
            pause(0.05);
        }
        first() - before
    };
    eventually(labelled, |requests| *requests >= 20.0);
}
