//! Exit codes, JSON and help.

use serde_json::Value;
use tcpslice_tests::command::{Run, list, number};

use crate::{Desk, PAPER_SHORT};

#[track_caller]
fn assert_has(value: &Value, keys: &str) {
    assert_eq!(keys.split(' ').find(|key| value.get(key).is_none()), None, "{value}");
}

#[test]
fn plan_and_sim_print_the_documented_fields() {
    let desk = Desk::with(PAPER_SHORT);
    let plan = desk.tcpslice("plan net.toml --json --bound paper --at 5s").ended().json();
    assert_has(&plan["flows"][0], "name admitted reason rate_bps delay_bound_s price");
    assert!(list(&plan["flows"]).len() == 2 && list(&plan["links"]).len() == 2);
    assert!((number(&plan["flows"][1]["rate_bps"]) - 39.28e6).abs() < 100.0);

    let run = desk.tcpslice("sim net.toml --json --duration 1s").ended().json();
    assert_has(&run, "packets late_packets lost_packets");
    assert_has(&run["phases"][0], "start_s end_s settle_s jain_index");
    assert_has(
        &run["phases"][0]["flows"][0],
        "name rate_bps optimum_bps delay_bound_s delay_p50_s delay_p99_s delay_max_s",
    );
}

#[test]
fn the_papers_bounds_are_called_estimates() {
    let desk = Desk::with(PAPER_SHORT);
    for command in ["plan net.toml", "sim net.toml --duration 1s"] {
        let text =
            |bound: &str| desk.tcpslice(&format!("{command} --bound {bound}")).ended().stdout;
        assert!(
            text("paper").contains("estimate") && !text("fifo").contains("estimate"),
            "{command}"
        );
    }
}

#[test]
fn a_long_plan_keeps_its_columns_and_counts_the_refusals_that_it_does_not_explain() {
    let slice = |port: u16| {
        format!(
            "[slices.s{port}]\nmatch.ports = {port}\ndelay = '1s'\nmin_rate = '2mbit'\n\
             [[flows]]\nname = 'f{port}'\nslice = 's{port}'\nfrom = 'a'\nto = 'b'\ncount = 2\n"
        )
    };
    let desk = Desk::with(format!(
        "hosts = ['a', 'b']\nlinks = [{{ ends = ['a', 'b'], rate = '1mbit' }}]\n{}",
        String::from_iter((1..=1_100).map(slice))
    ));
    let text = desk.tcpslice("plan net.toml").ended().stdout;
    let column = text.find("held down by");
    assert_eq!(text.lines().filter(|line| line.find("REFUSED") == column).count(), 2_200);
    assert!(text.contains("\nf1.0 and 1 more of slice s1 are refused: link a->b"), "{text}");
    assert_eq!(text.matches(" are refused: ").count(), 1_000);
    assert!(text.contains("\n200 more are refused; --json"), "{text}");
}

#[test]
fn a_step_that_is_unused_too_small_or_too_slow_is_explained() {
    let with = |step: &str| {
        Desk::with(PAPER_SHORT.replace("[control]", &format!("[control]\nstep = {step}")))
    };
    with("{ delay = 0 }").tcpslice("plan net.toml").ended().assert_cannot_run("step.delay: 0 is");
    let desk = with("0.0001");
    assert!(desk.tcpslice("plan net.toml").ended().stderr.contains("control.step has no effect"));
    let run = desk.tcpslice("sim net.toml --mode reactive --bound paper-fluid").ended();
    assert!(
        run.stderr.is_empty() && run.stdout.contains("Where `settle s` is -"),
        "{}",
        run.stdout
    );
}

#[test]
fn a_refusal_exits_with_1_and_has_no_bound() {
    let desk = Desk::with(include_str!("../../../examples/two-deadlines.toml"));
    let ended = desk.tcpslice("plan net.toml --json").ended();
    assert!(ended.code == Some(1) && ended.json()["flows"][1]["delay_bound_s"].is_null());
    assert_eq!(desk.tcpslice("sim net.toml").ended().code, Some(1));
}

#[test]
fn every_command_gives_one_message_for_a_bad_file() {
    let files: [(Vec<u8>, &str); 3] = [
        (PAPER_SHORT.replace("\"1ms\"", "\"-1ms\"").into(), "line 31"),
        (PAPER_SHORT.replace("128mbit", "128mbps").into(), "bytes"),
        (vec![0x7f, b'E', b'L', b'F', 0xff, 0, 0x80], "net.toml"),
    ];
    for (file, cause) in files {
        let desk = Desk::with(file);
        for command in
            ["plan", "sim", "lab run", "lab up", "lab compare", "controller", "certs", "reload"]
        {
            desk.tcpslice(&format!("{command} net.toml")).ended().assert_cannot_run(cause);
            desk.tcpslice(&format!("{command} absent.toml"))
                .ended()
                .assert_cannot_run("absent.toml");
        }
        desk.tcpslice("bounds net.toml").ended().assert_cannot_run("net.toml");
    }
}

#[test]
fn init_writes_a_file_that_works_and_overwrites_none() {
    let desk = Desk::with("mine");
    desk.tcpslice("init").ok();
    desk.tcpslice("sim tcpslice.toml").ok();
    desk.tcpslice("init net.toml").ended().assert_cannot_run("exists");
    assert_eq!(desk.read("net.toml"), "mine");
}

#[test]
fn every_command_has_an_example_a_man_page_a_completion_and_a_line_in_the_manual() {
    let desk = Desk::with("");
    desk.tcpslice("man pages").ok();
    let (completions, manual) =
        (desk.tcpslice("completions bash").ok(), include_str!("../../../docs/commands.md"));
    let (mut commands, mut seen) = (vec![String::new()], 0);
    while let Some(command) = commands.pop() {
        let help = desk.tcpslice(&format!("{command} --help")).ok();
        assert!(
            help.split_once("Example:").unwrap().1.contains(&format!("tcpslice{command}")),
            "{help}"
        );
        assert!(
            desk.read(&format!("pages/tcpslice{}.1", command.replace(' ', "-")))
                .contains("Example")
        );
        assert!(manual.contains(&format!("`tcpslice{command}")), "{command}");
        let listed = help
            .split_once("Commands:\n")
            .map_or("", |(_, rest)| rest)
            .lines()
            .take_while(|line| !line.is_empty());
        for name in listed
            .filter_map(|line| line[2..].split(' ').next())
            .filter(|name| !["", "help"].contains(name))
        {
            assert!(completions.contains(name));
            commands.push(format!("{command} {name}"));
            seen += 1;
        }
    }
    assert!(seen >= 20, "{seen}");
}
