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
/// Troubles get at most one part in this many of the screen. `status` prints them all.
const TROUBLES_ONE_IN: u16 = 4;
/// On a narrower screen, a longer cell than an IPv4 address with its port loses its middle.
const WIDE: u16 = 140;
const LONGEST_NARROW_CELL: usize = 21;

/// How far the tables are scrolled.
#[derive(Clone, Copy, Default)]
struct Scroll {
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
            KeyCode::Home => scroll = Scroll::default(),
            KeyCode::End => scroll.lines = usize::MAX,
            _ => {}
        }
    }
}

/// It also keeps `scroll` within what there is to see.
fn draw(frame: &mut Frame<'_>, status: &Status, failure: Option<&str>, scroll: &mut Scroll) {
    let Rect { width, height, .. } = frame.area();
    let colour = if status.healthy && failure.is_none() { Color::Green } else { Color::Red };
    let headline = failure.map_or(tables::headline(status), str::to_owned).fg(colour).bold();
    let troubles = tables::troubles(status).into_iter().take(height.into()).map(Stylize::red);
    let head: Vec<Line<'_>> = [headline].into_iter().chain(troubles).map(Line::from).collect();
    // Wrapping at words wastes up to about a tenth of each line.
    let wrapped =
        head.iter().map(|line| line.width().div_ceil(usize::from(width - width / 10).max(1)));
    let head_height = wrapped.sum::<usize>().min(usize::from(1 + height / TROUBLES_ONE_IN)) as u16;
    let [top, body, foot] = Layout::vertical([
        Constraint::Length(head_height),
        Constraint::Fill(1),
        Constraint::Length(1),
    ])
    .areas(frame.area());

    let tables = in_order(status);
    let most_columns = tables.iter().map(|(_, table)| table.columns().count()).max();
    scroll.columns = scroll.columns.min(most_columns.unwrap_or_default().saturating_sub(2));
    let lines: Vec<Line<'_>> = tables
        .iter()
        .flat_map(|(title, table)| lines_of(title, table, scroll.columns, width))
        .collect();
    scroll.lines = scroll.lines.min(lines.len().saturating_sub(body.height.into()));
    let (all, shown) = (lines.len(), lines.into_iter().skip(scroll.lines).take(body.height.into()));
    let (first, last) = (scroll.lines + 1, scroll.lines + shown.len());

    frame.render_widget(Paragraph::new(head).wrap(Wrap { trim: true }), top);
    frame.render_widget(Paragraph::new(Vec::from_iter(shown)), body);
    frame.render_widget(
        format!("lines {first}-{last} of {all}   ↑↓ ←→ PgUp PgDn scroll   q quit").dim(),
        foot,
    );
}

/// The tables that have rows. The connections that need attention come first.
fn in_order(status: &Status) -> Vec<(&'static str, Table)> {
    let [slices, totals, pools, (title, mut flows), links, agents] = tables::live_tables(status);
    let at_risk = flows.take_first(status.flows.iter().filter(|it| is_at_risk(&it.state)).count());
    let all =
        [("Connections at risk", at_risk), slices, links, (title, flows), totals, pools, agents];
    all.into_iter().filter(|(_, table)| !table.rows.is_empty()).collect()
}

/// Columns that do not fit are left out from the right, where the least important stand.
fn lines_of(title: &str, table: &Table, skipped_columns: usize, width: u16) -> Vec<Line<'static>> {
    let titles: Vec<String> = table.columns().map(|(title, _)| title.to_owned()).collect();
    let rows = || [&titles].into_iter().chain(&table.rows);
    let mut lines = vec![Line::default(); table.rows.len() + 1];
    let last = titles.len() - 1;
    let columns = table.columns().enumerate();
    let columns =
        columns.filter(|(index, _)| *index == 0 || *index > skipped_columns.min(last - 1));
    let mut used = 0;
    for (index, (_, is_number)) in columns {
        let cell = |row: &Vec<String>| match is_number || width >= WIDE {
            true => Span::from(row[index].clone()),
            false => Span::from(shortened(&row[index])),
        };
        let cells: Vec<Span<'static>> = rows().map(cell).collect();
        let widest = cells.iter().map(Span::width).max().unwrap_or_default();
        used += widest + 1;
        if used > usize::from(width) + 1 && index > 0 {
            break;
        }
        for (line, cell) in lines.iter_mut().zip(cells) {
            let (padding, style) =
                (Span::from(" ".repeat(widest - cell.width())), style_of(&cell.content));
            let parts = if is_number { [padding, cell] } else { [cell.style(style), padding] };
            line.extend(parts.into_iter().chain([" ".into()]));
        }
    }
    lines[0].style = Style::new().dim();
    [Line::from(title.to_owned()).bold()].into_iter().chain(lines).collect()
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
    fn on_80_by_24_the_late_connection_shows_first_and_all_else_by_scrolling() {
        let first = screen([80, 24], Scroll::default());
        let late = first.lines().find(|line| line.contains(" late ")).expect(&first);
        assert!(late.contains("…") && late.contains(":50090") && first.contains("that"), "{first}");
        assert!(!first.contains("edge") && !first.contains("max_rate"), "{first}");
        let last = screen([80, 24], Scroll { lines: usize::MAX, columns: 0 });
        assert!(last.contains("edge") && last.contains(":50099"), "{last}");
        assert!(screen([80, 24], Scroll { lines: 0, columns: 99 }).contains("max_rate"));
        assert!(!screen([200, 50], Scroll::default()).contains('…'));
        assert!(
            [[1, 0], [1, 1], [5, 3]]
                .iter()
                .all(|size| screen(*size, Scroll::default()).len() < 200)
        );
    }
}
