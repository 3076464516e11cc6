//! The HTML report and the CSV series.

use tcpslice_tests::command::Run;

use crate::{Desk, PAPER_SHORT};

#[test]
fn names_stay_text_and_the_page_needs_nothing_else() {
    let hostile = [
        ("\"f0\"", "'=1+1,\"x\"'"),
        ("\"f1\"", "'<script>f'"),
        ("\"r1\"", "'<script>r&'"),
        ("\"embb\"", "'<script>s'"),
        ("slices.embb", "slices.'<script>s'"),
    ];
    let desk = Desk::with(
        hostile.iter().fold(PAPER_SHORT.to_owned(), |text, (from, to)| text.replace(from, to)),
    );
    desk.tcpslice("sim net.toml --duration 5s --report run.html --csv run.csv").ok();

    let page = desk.read("run.html");
    assert!(page.contains("&lt;script&gt;f") && page.contains("&lt;script&gt;r&amp;"));
    assert_eq!(
        ["<script", "src=", "href=\"http", "url(http"].into_iter().find(|text| page.contains(text)),
        None
    );
    assert!(page.matches("<svg").count() >= 7);

    let series = desk.read("run.csv");
    let rows: Vec<csv::StringRecord> =
        csv::Reader::from_reader(series.as_bytes()).records().map(Result::unwrap).collect();
    let named = |name: &str| rows.iter().filter(|row| row.iter().any(|cell| cell == name)).count();
    // The apostrophe keeps a spreadsheet from running it.
    assert_eq!([named("'=1+1,\"x\""), named("<script>f")], [50, 10]);
}

#[test]
fn an_output_that_cannot_be_written_is_named_before_the_run_and_costs_no_file() {
    let desk = Desk::with(PAPER_SHORT);
    for (flags, cause) in [
        ("--report absent/run.html", "cannot write"),
        ("--csv ./net.toml", "is the network file"),
        ("--csv x --report x", "the same file"),
    ] {
        let ended = desk.tcpslice(&format!("sim net.toml {flags}")).ended();
        ended.assert_cannot_run(cause);
        assert_eq!(ended.stdout, "");
    }
    assert_eq!(desk.read("net.toml"), PAPER_SHORT);
}

#[test]
fn the_page_on_the_paper_shows_what_its_command_prints() {
    let (desk, page) = (Desk::with(""), include_str!("../../../docs/paper.md"));
    let command = page.lines().find_map(|line| line.strip_prefix("tcpslice paper")).unwrap();
    let printed = desk.tcpslice(&format!("paper {command}")).ok();
    let tables: Vec<&str> =
        printed.lines().take_while(|line| !line.starts_with("Measured")).collect();
    assert!(tables.len() > 10 && tables.iter().all(|line| page.contains(line)), "{printed}");
    assert!(desk.read("paper.html").contains("The formula at those rates"));
}
