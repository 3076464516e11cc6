//! Reading commands out of the manual, so that tests run what readers see.

/// The lines of the first `sh` block under a heading that begins so, without `sudo` or comments.
#[track_caller]
pub fn commands_under(page: &'static str, heading: &str) -> Vec<&'static str> {
    let (_, section) = page.split_once(&format!("# {heading}")).expect("the page has the heading");
    let block = section.split("```").find_map(|it| it.strip_prefix("sh\n"));
    let lines = block.expect("the section has commands").lines().filter(|line| !line.is_empty());
    let bare = |line: &'static str| line.split_once(" # ").map_or(line, |it| it.0).trim_end();
    lines.map(|line| bare(line).trim_start_matches("sudo ")).collect()
}
