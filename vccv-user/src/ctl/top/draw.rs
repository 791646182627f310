//! The screen of `vccvctl top`.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, Borders, Paragraph, Row, Table, Wrap};

use super::{EVENTS_KEPT, Opened, View, columns};
use crate::api::{Session, Stats};
use crate::ctl::show;
use crate::ctl::table::age;
use crate::proto::time::Micros;
use crate::wire::bfd::State;

/// On a small screen, the events and then the summary give way to this many sessions.
const LEAST_SESSIONS: u16 = 6;
/// The list's title and heading.
const LIST_HEAD: u16 = 2;

/// Returns how many sessions fit.
pub(super) fn draw(frame: &mut Frame<'_>, view: &View) -> usize {
    let spare = frame.area().height.saturating_sub(LEAST_SESSIONS + LIST_HEAD + 1);
    let head_height = spare.clamp(1, 3);
    let events_height = Some(spare.saturating_sub(head_height).min(EVENTS_KEPT as u16 + 1))
        .filter(|&rows| rows > 1);
    let heights = [
        Constraint::Length(head_height),
        Constraint::Fill(1),
        Constraint::Length(events_height.unwrap_or(0)),
        Constraint::Length(1),
    ];
    let [head, list, events, foot] = Layout::vertical(heights).areas(frame.area());
    frame.render_widget(
        Paragraph::new(view.stats.as_ref().map(|stats| summary(stats, view)).unwrap_or_default()),
        head,
    );
    if let Some(opened) = &view.opened {
        draw_detail(frame, opened, list.union(events));
    } else {
        draw_list(frame, view, list);
        let hidden = view.events.len().saturating_sub(events.height.saturating_sub(1).into());
        let lines: Vec<Line<'_>> =
            view.events.iter().skip(hidden).map(|event| Line::from(event.as_str())).collect();
        frame.render_widget(
            Paragraph::new(lines).block(Block::new().borders(Borders::TOP).title(" Events ")),
            events,
        );
    }
    let help = match &view.error {
        Some(error) => Line::from(error.as_str()).red(),
        None if view.is_typing => {
            Line::from(format!("Filter by name, interface or state: {}_", view.request.matching))
        }
        None if view.opened.is_some() => Line::from("Esc back   arrows scroll   q quit").dim(),
        None => Line::from(
            "q quit   Enter detail   s sort   / filter   Esc clear   arrows, PgUp, PgDn move",
        )
        .dim(),
    };
    frame.render_widget(help, foot);
    list.height.saturating_sub(LIST_HEAD).max(1).into()
}

fn draw_detail(frame: &mut Frame<'_>, opened: &Opened, area: Rect) {
    let lines: Vec<Line<'_>> =
        opened.text.lines().skip(opened.first_line).map(Line::from).collect();
    let block = Block::new().borders(Borders::TOP).title(format!(" {} ", opened.name));
    frame.render_widget(Paragraph::new(lines).wrap(Wrap { trim: false }).block(block), area);
}

fn draw_list(frame: &mut Frame<'_>, view: &View, area: Rect) {
    let (request, sessions) = (&view.request, &view.page.sessions);
    let cells = show::rows(sessions);
    let chosen = columns::choose(&cells, area.width.into());
    let fixed = chosen.iter().map(|&(_, width)| Constraint::Length(width as u16));
    let widths: Vec<Constraint> = fixed.chain([Constraint::Fill(1)]).collect();
    let mut rows = cells.iter().map(|row| {
        Row::new(
            chosen.iter().map(|&(column, _)| &row[column]).chain(row.last()).map(String::as_str),
        )
    });
    let heading = rows.next().unwrap_or_default();
    let rows = rows.zip(sessions).enumerate().map(|(index, (row, session))| {
        row.style(if index == view.selected { colour(session).reversed() } else { colour(session) })
    });
    let (first, last) =
        (request.offset + usize::from(!sessions.is_empty()), request.offset + sessions.len());
    let order = format!("{:?}", request.order).to_lowercase();
    let filter = if request.matching.is_empty() {
        String::new()
    } else {
        format!(" matching {:?}", request.matching)
    };
    let title = format!(" Sessions {first}-{last} of {}{filter}, by {order} ", view.page.matched);
    let table =
        Table::new(rows, widths).column_spacing(columns::SPACING as u16).header(heading.bold());
    frame.render_widget(table.block(Block::new().borders(Borders::TOP).title(title)), area);
}

fn colour(session: &Session) -> Style {
    match session.state {
        State::AdminDown => Style::new().dim(),
        _ if session.in_service => Style::new(),
        State::Up | State::Init => Color::Yellow.into(),
        State::Down => Color::Red.into(),
    }
}

fn summary(s: &Stats, view: &View) -> Vec<Line<'static>> {
    let worst =
        |field: fn(&crate::api::Engine) -> u64| s.engines.iter().map(field).max().unwrap_or(0);
    let (stretch, [received, sent, busy_us]) = (worst(|e| e.stretch_percent.into()), view.rates);
    let defects = format!("{} with defects", s.sessions_with_defects);
    vec![
        Line::from(vec![
            format!("vccvd {}, up {}   ", s.version, age(s.uptime_s)).bold(),
            format!("{} of {} sessions up", s.sessions_up, s.sessions).green(),
            "   ".into(),
            if s.sessions_with_defects > 0 { defects.red() } else { defects.into() },
            format!(
                "   {} unmonitored   {} disabled   {} times down",
                s.sessions_unmonitored, s.sessions_admin_down, s.down_count
            )
            .into(),
        ]),
        format!(
            "Packets/s {received:.0} in, {sent:.0} out   dropped {}   engine load {:.0} %",
            s.drops.values().sum::<u64>(),
            busy_us / 1e4
        )
        .into(),
        Line::from(vec![
            format!(
                "Timer lateness p50 {}, p99 {}, max {}   stalls {}   ",
                Micros(worst(|e| e.timer_lateness.p50_us)),
                Micros(worst(|e| e.timer_lateness.p99_us)),
                Micros(worst(|e| e.timer_lateness.max_us)),
                s.engines.iter().map(|engine| engine.stalls).sum::<u64>()
            )
            .into(),
            if s.engines.iter().any(|engine| engine.full) {
                let waiting: usize = s.engines.iter().map(|engine| engine.sessions_waiting).sum();
                format!("FULL: intervals at {stretch} %, {waiting} waiting").red().bold()
            } else if stretch > 100 {
                format!("OVERLOADED: intervals at {stretch} %").red().bold()
            } else {
                "".into()
            },
        ]),
    ]
}
