//! `tcpslice top`: the status, refreshed in place.

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ratatui::crossterm::event::{self, KeyCode, KeyModifiers};
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Paragraph, Wrap};
use ratatui::{DefaultTerminal, Frame};
use tcpslice_core::controller::status::{STATES, Status, is_at_risk};

use super::tables::{self, Table};
use crate::api::leader::Controllers;
use crate::system::runtime;

const REFRESH: Duration = Duration::from_millis(500);
/// Above the tables, reasons get at most one part in this many of the screen.
const REASONS_ONE_IN: u16 = 4;
/// A table's title, and those of its columns.
const HEADING_LINES: usize = 2;
/// Where a table is too wide, a longer cell than an IPv4 address with its port loses its middle.
const LONGEST_NARROW_CELL: usize = 21;

/// Which page is shown, and how far it is scrolled.
#[derive(Clone, Copy, Default)]
struct Scroll {
    /// That page has only the reasons, and `lines` counts those.
    shows_reasons: bool,
    lines: usize,
    /// The first column of each table always stays.
    columns: usize,
}

pub fn run(controller: &Controllers) -> Result<()> {
    ensure!(
        std::io::stdout().is_terminal(),
        "`top` needs a terminal; use `tcpslice status` in scripts"
    );
    let runtime = runtime()?;
    let fetch = || runtime.block_on(controller.status());
    let first = fetch()?;
    let mut terminal = ratatui::try_init().context("cannot take over the terminal")?;
    let result = watch(&mut terminal, first, fetch);
    ratatui::restore();
    result
}

fn watch(
    terminal: &mut DefaultTerminal,
    mut status: Status,
    fetch: impl Fn() -> Result<Status>,
) -> Result<()> {
    let (mut failure, mut scroll) = (None, Scroll::default());
    loop {
        let drawn = terminal.draw(|frame| draw(frame, &status, failure.as_deref(), &mut scroll))?;
        let page = usize::from(drawn.area.height / 2);
        if !event::poll(REFRESH)? {
            failure =
                fetch().map(|fresh| status = fresh).err().map(|error| format!("STALE: {error:#}"));
            continue;
        }
        let Some(key) = event::read()?.as_key_press_event() else { continue };
        match key.code {
            KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
            KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => return Ok(()),
            KeyCode::Down | KeyCode::Char('j') => scroll.lines += 1,
            KeyCode::Up | KeyCode::Char('k') => scroll.lines = scroll.lines.saturating_sub(1),
            KeyCode::Right | KeyCode::Char('l') => scroll.columns += 1,
            KeyCode::Left | KeyCode::Char('h') => scroll.columns = scroll.columns.saturating_sub(1),
            KeyCode::PageDown | KeyCode::Char(' ') => scroll.lines += page,
            KeyCode::PageUp => scroll.lines = scroll.lines.saturating_sub(page),
            KeyCode::Home => (scroll.lines, scroll.columns) = (0, 0),
            KeyCode::Char('r') => {
                scroll = Scroll { shows_reasons: !scroll.shows_reasons, ..Scroll::default() }
            }
            KeyCode::End => scroll.lines = usize::MAX,
            _ => {}
        }
    }
}

/// It also keeps `scroll` within what there is to see.
fn draw(frame: &mut Frame<'_>, status: &Status, failure: Option<&str>, scroll: &mut Scroll) {
    let [page, foot] =
        Layout::vertical([Constraint::Fill(1), Constraint::Length(1)]).areas(frame.area());
    let colour = if status.healthy && failure.is_none() { Color::Green } else { Color::Red };
    let headline = failure.map_or(tables::headline(status), str::to_owned).fg(colour).bold();
    let reasons = tables::troubles(status);
    let count = reasons.len();
    let head_from = |first: usize| {
        let reasons = reasons.iter().skip(first).take(page.height.into());
        let reasons = reasons.map(|reason| reason.clone().red());
        Vec::from_iter([headline.clone()].into_iter().chain(reasons).map(Line::from))
    };
    let wrapped = |lines| Paragraph::new(lines).wrap(Wrap { trim: true });

    let position = if scroll.shows_reasons {
        scroll.lines = scroll.lines.min(count.saturating_sub(1));
        frame.render_widget(wrapped(head_from(scroll.lines)), page);
        format!("from reason {} of {count}   r tables", count.min(scroll.lines + 1))
    } else {
        let head = head_from(0);
        // Wrapping at words wastes up to about a tenth of each line.
        let filled = usize::from(page.width - page.width / 10).max(1);
        let height: usize = head.iter().map(|line| line.width().div_ceil(filled)).sum();
        let height = height.min(usize::from(1 + frame.area().height / REASONS_ONE_IN)) as u16;
        let [top, body] =
            Layout::vertical([Constraint::Length(height), Constraint::Fill(1)]).areas(page);
        frame.render_widget(wrapped(head), top);
        format!("{}   r reasons ({count})", draw_tables(frame, body, status, scroll))
    };
    frame.render_widget(format!("{position}   ↑↓ ←→ PgUp PgDn scroll   q quit").dim(), foot);
}

/// Returns which lines it has shown.
fn draw_tables(frame: &mut Frame<'_>, area: Rect, status: &Status, scroll: &mut Scroll) -> String {
    let tables = in_order(status);
    let most_columns = tables.iter().map(|(_, table)| table.columns().count()).max();
    scroll.columns = scroll.columns.min(most_columns.unwrap_or_default().saturating_sub(2));
    let mut tables: Vec<Vec<Line<'_>>> = tables
        .iter()
        .map(|(title, table)| lines_of(title, table, scroll.columns, area.width))
        .collect();
    let all: usize = tables.iter().map(Vec::len).sum();
    scroll.lines = scroll.lines.min(all.saturating_sub(area.height.into()));
    let mut above = scroll.lines;
    for lines in &mut tables {
        // Rows scroll away under their heading, which leaves last.
        let rows = above.min(lines.len() - HEADING_LINES);
        lines.drain(HEADING_LINES..HEADING_LINES + rows);
        let heading = (above - rows).min(HEADING_LINES);
        lines.drain(..heading);
        above -= rows + heading;
    }
    let shown = Vec::from_iter(tables.into_iter().flatten().take(area.height.into()));
    let last = scroll.lines + shown.len();
    frame.render_widget(Paragraph::new(shown), area);
    format!("lines {}-{last} of {all}", scroll.lines + 1)
}

/// The tables that have rows. The connections that need attention come first.
fn in_order(status: &Status) -> Vec<(&'static str, Table)> {
    let [slices, totals, pools, (title, mut flows), links, agents] = tables::live_tables(status);
    let at_risk = flows.take_first(status.flows.iter().filter(|it| is_at_risk(&it.state)).count());
    let all =
        [("Connections at risk", at_risk), slices, links, (title, flows), totals, pools, agents];
    all.into_iter().filter(|(_, table)| !table.rows.is_empty()).collect()
}

/// While the table is too wide, its texts are shortened from the left. Columns that still do not fit
/// are left out from the right, where the least important stand.
fn lines_of(title: &str, table: &Table, skipped_columns: usize, width: u16) -> Vec<Line<'static>> {
    let last = table.columns().count() - 1;
    let columns = table.columns().enumerate();
    let columns =
        columns.filter(|(index, _)| *index == 0 || *index > skipped_columns.min(last - 1));
    let columns = Vec::from_iter(columns.map(|(index, (title, is_number))| {
        let cells = [title].into_iter().chain(table.rows.iter().map(|row| row[index].as_str()));
        (is_number, Vec::from_iter(cells.map(|cell| Span::from(cell.to_owned()))))
    }));
    let widest = |cells: &[Span<'_>]| cells.iter().map(Span::width).max().unwrap_or_default();
    // Each column is followed by a space, which the last one can do without.
    let room = usize::from(width) + 1;
    let mut needed: usize = columns.iter().map(|(_, cells)| widest(cells) + 1).sum();
    let (mut lines, mut used) = (vec![Line::default(); table.rows.len() + 1], 0);
    for (is_number, mut cells) in columns {
        if needed > room && !is_number {
            needed -= widest(&cells);
            cells.iter_mut().for_each(|cell| *cell = shortened(&cell.content).into());
            needed += widest(&cells);
        }
        let widest = widest(&cells);
        if used > 0 && used + widest + 1 > room {
            break;
        }
        used += widest + 1;
        for (line, cell) in lines.iter_mut().zip(cells) {
            let (padding, style) =
                (Span::from(" ".repeat(widest - cell.width())), style_of(&cell.content));
            let parts = if is_number { [padding, cell] } else { [cell.style(style), padding] };
            line.extend(parts.into_iter().chain([" ".into()]));
        }
    }
    lines[0].style = Style::new().dim();
    let title = Line::from(format!("{title} ({})", table.rows.len())).bold();
    [title].into_iter().chain(lines).collect()
}

/// The end of an IPv6 address, with its port, tells more than its beginning.
fn shortened(text: &str) -> String {
    const HEAD: usize = 6;
    let characters: Vec<char> = text.chars().collect();
    if characters.len() <= LONGEST_NARROW_CELL {
        return text.to_owned();
    }
    let tail = &characters[characters.len() - (LONGEST_NARROW_CELL - HEAD - 1)..];
    characters[..HEAD].iter().chain(&['…']).chain(tail).collect()
}

fn style_of(cell: &str) -> Style {
    let is_bad = (STATES.contains(&cell) && is_at_risk(cell))
        || ["down", "slow", tables::EXCEEDED].contains(&cell);
    if is_bad { Style::new().red().bold() } else { Style::new() }
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;
    use tcpslice_core::controller::status::{AgentStatus, FlowStatus, SliceStatus};

    use super::*;

    /// Thirty slices and a hundred connections over IPv6, of which one of the last is late.
    fn screen([width, height]: [u16; 2], mut scroll: Scroll) -> String {
        let flow = |port: u16| FlowStatus {
            source: format!("[2001:db8:1234:5678:9abc:def0:1234:1]:{port}"),
            destination: "[2001:db8:1234:5678:9abc:def0:1234:2]:443".to_owned(),
            slice: "video".to_owned(),
            state: if port == 50_090 { "late" } else { "guaranteed" }.to_owned(),
            reason: (port == 50_090)
                .then(|| "a queue stands on its way, ".repeat(4) + "so mend that"),
            limited_by: Some("max_rate".to_owned()),
            ..FlowStatus::default()
        };
        let status = Status {
            flows: (50_000..50_100).map(flow).collect(),
            slices: vec![SliceStatus::default(); 30],
            warnings: (0..30).map(|index| format!("warning {index}.")).collect(),
            agents: vec![AgentStatus {
                node: "edge".into(),
                state: "up".into(),
                ..Default::default()
            }],
            ..Status::default()
        };
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal.draw(|frame| draw(frame, &status, None, &mut scroll)).unwrap();
        terminal.backend().to_string()
    }

    #[test]
    fn the_reasons_that_do_not_fit_are_counted_and_have_a_page_of_their_own() {
        let first = screen([80, 24], Scroll::default());
        assert!(first.contains("r reasons (31)") && first.contains("q quit"), "{first}");
        assert!(!first.contains("warning 9."), "{first}");
        let from = |lines| screen([80, 24], Scroll { shows_reasons: true, lines, columns: 0 });
        assert!(from(0).contains("warning 9.") && from(usize::MAX).contains("warning 29."));
    }

    #[test]
    fn on_80_by_24_the_late_connection_shows_first_and_all_else_by_scrolling() {
        let first = screen([80, 24], Scroll::default());
        let late = first.lines().find(|line| line.contains(" late ")).expect(&first);
        assert!(late.contains("…") && late.contains(":50090") && first.contains("that"), "{first}");
        assert!(!first.contains("edge") && !first.contains("max_rate"), "{first}");
        let last = screen([80, 24], Scroll { lines: usize::MAX, ..Scroll::default() });
        assert!(last.contains("edge") && last.contains(":50099"), "{last}");
        assert!(last.contains("Connections (99)") && last.contains("destination"), "{last}");
        let right = screen([80, 24], Scroll { columns: 99, ..Scroll::default() });
        assert!(right.contains("max_rate") && !right.contains('…'), "{right}");
        assert!(!screen([200, 50], Scroll::default()).contains('…'));
        assert!(
            [[1, 0], [1, 1], [5, 3]]
                .iter()
                .all(|size| screen(*size, Scroll::default()).len() < 200)
        );
    }
}
