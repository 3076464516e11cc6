//! The manual's walks through the lab, command by command as the pages print them.

use std::fs;
use std::io::{Read, Write};
use std::process::{Command, Stdio};

use serde_json::Value;
use tcpslice_tests::command::{Run, list, shell};
use tcpslice_tests::eventually;
use tcpslice_tests::manual::commands_under;
use tempfile::TempDir;

/// A reader's working directory, with the examples that the pages name.
struct Reader {
    directory: TempDir,
    lab: String,
}

impl Reader {
    fn new() -> Self {
        let directory = TempDir::new().unwrap();
        let examples = directory.path().join("examples");
        fs::create_dir(&examples).unwrap();
        fs::write(examples.join("paper.toml"), include_str!("../../../examples/paper.toml"))
            .unwrap();
        fs::write(examples.join("mobile.toml"), include_str!("../../../examples/mobile.toml"))
            .unwrap();
        Self { directory, lab: format!("test-{}", std::process::id()) }
    }

    fn types(&self, line: &str) -> Command {
        let mut command = shell(line);
        command.env("TCPSLICE_LAB", &self.lab).current_dir(&self.directory);
        command
    }

    /// Returns what each command printed. After one in the background, it waits for `is_ready`.
    fn follow(&self, commands: &[&str], is_ready: impl Fn(&Value) -> bool) -> Vec<String> {
        let run = |line: &&str| match line.strip_suffix(" &") {
            Some(line) => {
                // A server that has just detached may not listen yet.
                self.types(&format!("({line} || (sleep 1; {line})) >/dev/null 2>&1 &")).ok();
                let flows = || self.types("tcpslice status --json").ended().json()["flows"].clone();
                eventually(flows, |flows| list(flows).iter().any(&is_ready));
                String::new()
            }
            None if line.starts_with("tcpslice top") => self.first_screen_of(line),
            None => self.types(line).ok(),
        };
        commands.iter().map(run).collect()
    }

    /// On a terminal of 80 × 24.
    fn first_screen_of(&self, line: &str) -> String {
        let mut script = self.types(r#"script -qec "stty rows 24 cols 80; $0" /dev/null"#);
        let mut top =
            script.arg(line).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (mut screen, mut output) = (Vec::new(), top.stdout.take().unwrap());
        while !screen.ends_with(b"quit") {
            let mut byte = [0];
            output.read_exact(&mut byte).expect("top draws its last line");
            screen.extend(byte);
        }
        top.stdin.as_mut().unwrap().write_all(b"q").unwrap();
        assert!(top.wait().unwrap().success());
        String::from_utf8_lossy(&screen).into_owned()
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.types("tcpslice lab down").ended();
    }
}

#[test]
#[ignore = "needs root"]
fn unemulated_the_readme_shows_a_guaranteed_transfer_in_top() {
    let commands = commands_under(include_str!("../../../README.md"), "A whole network");
    let is_paced = |flow: &Value| flow["state"] == "guaranteed" && flow["mark_share"].is_number();
    let printed = Reader::new().follow(&commands, is_paced);
    let [_, plan, .., screen, down] = &printed[..] else { panic!("{printed:?}") };
    assert!(plan.contains("admitted"), "{plan}");
    assert!(screen.contains("guaranteed") && screen.contains(":5201"), "{screen}");
    assert!(down.contains("Removed"), "{down}");
}

#[test]
#[ignore = "needs root"]
fn unemulated_the_page_on_the_paper_shows_the_price_that_it_works_out() {
    let page = include_str!("../../../docs/paper.md");
    let mut commands = commands_under(page, "Watch prices and marks");
    let inspecting = commands_under(include_str!("../../../docs/bpftool.md"), "Inspecting");
    commands.splice(commands.len() - 1..commands.len() - 1, inspecting);
    let has_settled = |flow: &Value| {
        let is_near = |key: &str, wanted: f64| {
            flow[key].as_f64().is_some_and(|it| (it / wanted - 1.0).abs() < 0.03)
        };
        is_near("rate_bps", 63.75e6)
            && is_near("price", 0.0154)
            && is_near("mark_share", 0.089)
            && flow["limited_by"].as_str().is_some_and(|it| it.starts_with("delay of"))
    };
    let printed = Reader::new().follow(&commands, has_settled);
    let [.., screen, prices, sources, _, _, algorithms, _] = &printed[..] else {
        panic!("{printed:?}")
    };
    assert!(screen.contains("estimated"), "{screen}");
    assert!(prices.contains("\"share_ppb\"") && prices.contains("5201"), "{prices}");
    assert!(sources.contains("\"price_ppb\"") && algorithms.contains("tcpslice"), "{algorithms}");
}

#[test]
#[ignore = "needs root"]
fn unemulated_the_guide_plays_a_mobile_line_in_the_simulator_and_the_lab() {
    let page = include_str!("../../../docs/varying-lines.md");
    let reader = Reader::new();
    for line in commands_under(page, "Try it without such a line") {
        let ended = reader.types(&format!("{line} --duration 2s")).ended();
        assert!(ended.stdout.contains("of its trace's"), "{ended:?}");
        let report = reader.directory.path().join("mobile.html");
        assert!(fs::read_to_string(&report).unwrap().contains("estimate</span>"));
        fs::remove_file(report).unwrap();
    }
}
