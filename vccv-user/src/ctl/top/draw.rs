//! The screen of `vccvctl top`.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, Borders, Paragraph, Row, Table, Wrap};

use super::view::{EVENTS_KEPT, List, Opened, Subject, View};
use super::{columns, summary};
use crate::api::{Order, Service, ServiceStatus, Session};
use crate::ctl::{services, show};
use crate::wire::bfd::State;

/// On a small screen, the events and then the summary give way to this many rows.
const LEAST_ROWS: u16 = 6;
/// The list's title and heading.
const LIST_HEAD: u16 = 2;

/// Returns how many rows of the list fit.
pub(super) fn draw(frame: &mut Frame<'_>, view: &View) -> usize {
    let spare = frame.area().height.saturating_sub(LEAST_ROWS + LIST_HEAD + 1);
    let summary = summary::lines(view);
    let head_height = spare.min(summary.len() as u16).max(1);
    let events_height = Some(spare.saturating_sub(head_height).min(EVENTS_KEPT as u16 + 1))
        .filter(|&rows| rows > 1);
    let heights = [
        Constraint::Length(head_height),
        Constraint::Fill(1),
        Constraint::Length(events_height.unwrap_or(0)),
        Constraint::Length(1),
    ];
    let [head, list, events, foot] = Layout::vertical(heights).areas(frame.area());
    frame.render_widget(Paragraph::new(summary), head);
    if let Some(opened) = &view.opened {
        draw_detail(frame, opened, list.union(events));
    } else {
        draw_list(frame, view, list);
        let kept = &view.list().events;
        let hidden = kept.len().saturating_sub(events.height.saturating_sub(1).into());
        let lines: Vec<Line<'_>> =
            kept.iter().skip(hidden).map(|event| Line::from(event.as_str())).collect();
        frame.render_widget(
            Paragraph::new(lines).block(Block::new().borders(Borders::TOP).title(" Events ")),
            events,
        );
    }
    frame.render_widget(help(view), foot);
    list.height.saturating_sub(LIST_HEAD).max(1).into()
}

fn draw_detail(frame: &mut Frame<'_>, opened: &Opened, area: Rect) {
    let lines: Vec<Line<'_>> =
        opened.text.lines().skip(opened.first_line).map(Line::from).collect();
    let block = Block::new().borders(Borders::TOP).title(format!(" {} ", opened.name));
    frame.render_widget(Paragraph::new(lines).wrap(Wrap { trim: false }).block(block), area);
}

fn help(view: &View) -> Line<'_> {
    let (filters, other) = match view.subject {
        Subject::Services => ("name, description, port, reason or status", "sessions"),
        Subject::Sessions => ("name, interface or state", "services"),
    };
    match &view.error {
        Some(error) => Line::from(error.as_str()).red(),
        None if view.is_typing => {
            Line::from(format!("Filter by {filters}: {}_", view.list().request.matching))
        }
        None if view.opened.is_some() => Line::from("Esc back   arrows scroll   q quit").dim(),
        None => Line::from(format!(
            "q quit   Tab {other}   Enter detail   s sort   / filter   Esc clear   arrows, PgUp, PgDn move"
        ))
        .dim(),
    }
}

fn draw_list(frame: &mut Frame<'_>, view: &View, area: Rect) {
    let (cells, lesser, styles): (Vec<Vec<String>>, &[&str], Vec<Style>) = match view.subject {
        Subject::Services => (
            services::rows(&view.services),
            columns::LESSER_OF_SERVICES,
            view.services.iter().map(service_style).collect(),
        ),
        Subject::Sessions => (
            show::rows(&view.sessions),
            columns::LESSER_OF_SESSIONS,
            view.sessions.iter().map(session_style).collect(),
        ),
    };
    let title = title(view.subject, view.list(), styles.len());
    let chosen = columns::choose(&cells, lesser, area.width.into());
    let fixed = chosen.iter().map(|&(_, width)| Constraint::Length(width as u16));
    let widths: Vec<Constraint> = fixed.chain([Constraint::Fill(1)]).collect();
    let mut rows = cells.iter().map(|row| {
        Row::new(
            chosen.iter().map(|&(column, _)| &row[column]).chain(row.last()).map(String::as_str),
        )
    });
    let heading = rows.next().unwrap_or_default();
    let rows = rows.zip(styles).enumerate().map(|(index, (row, style))| {
        row.style(if index == view.list().selected { style.reversed() } else { style })
    });
    let table =
        Table::new(rows, widths).column_spacing(columns::SPACING as u16).header(heading.bold());
    frame.render_widget(table.block(Block::new().borders(Borders::TOP).title(title)), area);
}

fn title(subject: Subject, List { request, matched, .. }: &List, rows: usize) -> String {
    let (first, last) = (request.offset + usize::from(rows > 0), request.offset + rows);
    let order = match (subject, request.order) {
        (Subject::Services, Order::Downs) => "outages".into(),
        (_, order) => format!("{order:?}").to_lowercase(),
    };
    let filter = if request.matching.is_empty() {
        String::new()
    } else {
        format!(" matching {:?}", request.matching)
    };
    format!(" {subject:?} {first}-{last} of {matched}{filter}, by {order} ")
}

fn service_style(service: &Service) -> Style {
    match service.status {
        ServiceStatus::Up | ServiceStatus::Standby => Style::new(),
        ServiceStatus::Degraded => Color::Yellow.into(),
        ServiceStatus::Down => Color::Red.into(),
        ServiceStatus::Shutdown => Style::new().dim(),
    }
}

fn session_style(session: &Session) -> Style {
    match session.state {
        State::AdminDown => Style::new().dim(),
        _ if session.in_service => Style::new(),
        State::Up | State::Init => Color::Yellow.into(),
        State::Down => Color::Red.into(),
    }
}
