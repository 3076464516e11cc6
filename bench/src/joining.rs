//! How soon a third connection on the paper's network has its rate.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use tcpslice_core::network::Control;
use tcpslice_tests::lab::Lab;
use tcpslice_tests::transfer::Transfer;
use tcpslice_tests::{PATIENCE, pause};
use tcpslice_user::lab::Spinners;

use crate::figure::{Figure, Samples, Target};
use crate::networks;

/// 95% of a third of the 128 Mbit link's share, as payload.
const WANTED_BYTES_PER_SECOND: f64 = 0.95 * (128e6 * 0.97 / 3.0 / 8.0) * (1_448.0 / 1_514.0);
const WINDOW: Duration = Duration::from_millis(20);

/// From `connect` to the start of the first window in which the receiver reads at that rate.
fn millis_to_rate(mode: &str) -> f64 {
    let lab = Lab::up_with(networks::paper(), &["--no-spin", "--mode", mode]);
    let _awake = Spinners::start();
    let _others = [lab.transfer("h0", "s0", 5_201), lab.transfer("h1", "s1", 5_201)];
    pause(1.5);
    let (from, to, mut began) = (lab.place("h2"), lab.place("s2"), Instant::now());
    let note_time = |_: &socket2::Socket| {
        began = Instant::now();
        Ok(())
    };
    let transfer =
        Transfer::start_with(&from, &to, lab.address("s2", 5_201), |_| Ok(()), note_time);
    let mut seen: VecDeque<(Duration, u64)> = VecDeque::new();
    loop {
        let (now, bytes) = (began.elapsed(), transfer.received_bytes());
        assert!(now < PATIENCE, "{mode} never reached the rate");
        seen.push_back((now, bytes));
        while let Some((then, before)) = seen.pop_front_if(|(then, _)| now - *then >= WINDOW) {
            if (bytes - before) as f64 >= WANTED_BYTES_PER_SECOND * (now - then).as_secs_f64() {
                return then.as_secs_f64() * 1e3;
            }
        }
        pause(0.0005);
    }
}

pub fn time_to_rate(rounds: usize) -> Vec<Figure> {
    let measured: Vec<[f64; 2]> =
        (0..rounds).map(|_| ["reactive", "twin"].map(millis_to_rate)).collect();
    vec![
        Figure::ratio(
            "to 95% of the rate, reactive / twin",
            [0, 1].map(|side| Samples::of(&measured, |round| round[side])),
            "ms",
            Target::AtLeast(5.0),
        ),
        Figure::plain(
            "twin",
            Samples::of(&measured, |round| round[1] / Control::default().period.millis()),
            "periods",
            Target::AtMost(20.0),
        ),
    ]
}
