//! What `vccvctl top` shows, and how keys change it.

use std::collections::VecDeque;

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use crate::api::{Event, Order, PageRequest, Service, Session};
use crate::ctl::stats::Report;
use crate::ctl::watch::AnyEvent;

pub const EVENTS_KEPT: usize = 6;

/// The kind of thing that a list has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    Services,
    Sessions,
}

pub struct View {
    pub subject: Subject,
    pub is_typing: bool,
    /// Each list keeps its filter, its order and its place while the other is shown.
    lists: [List; 2],
    /// The fetched page of services.
    pub services: Vec<Service>,
    /// The fetched page of sessions.
    pub sessions: Vec<Session>,
    pub opened: Option<Opened>,
    pub report: Report,
    /// Packets received and sent a second, and the engines' busy microseconds a second.
    pub rates: [f64; 3],
    /// Why the daemon does not answer.
    pub error: Option<String>,
}

#[derive(Default)]
pub struct List {
    pub request: PageRequest,
    /// How many rows the filter matches, on all pages.
    pub matched: usize,
    /// The row of the page that Enter opens.
    pub selected: usize,
    pub events: VecDeque<String>,
}

/// The service or session whose detail is shown in place of the list.
pub struct Opened {
    pub name: String,
    /// The detail, as `services NAME` or `show NAME` prints it.
    pub text: String,
    pub first_line: usize,
}

/// What is to be fetched: a page, and perhaps one detail.
#[derive(PartialEq)]
pub struct Wanted {
    pub subject: Subject,
    pub page: PageRequest,
    pub detail: Option<String>,
}

impl View {
    /// The view opens on services if the daemon has any.
    pub fn new(report: Report) -> Self {
        let has_services = report.services.is_some_and(|counts| counts.services > 0);
        Self {
            subject: if has_services { Subject::Services } else { Subject::Sessions },
            is_typing: false,
            lists: Default::default(),
            services: Vec::new(),
            sessions: Vec::new(),
            opened: None,
            report,
            rates: [0.0; 3],
            error: None,
        }
    }

    /// The list that is shown.
    pub fn list(&self) -> &List {
        &self.lists[self.subject as usize]
    }

    pub fn list_of(&mut self, subject: Subject) -> &mut List {
        &mut self.lists[subject as usize]
    }

    /// The names on the page that is shown.
    pub fn names(&self) -> Vec<&str> {
        match self.subject {
            Subject::Services => self.services.iter().map(|s| s.name.as_str()).collect(),
            Subject::Sessions => self.sessions.iter().map(|s| s.name.as_str()).collect(),
        }
    }

    pub fn wanted(&self) -> Wanted {
        Wanted {
            subject: self.subject,
            page: self.list().request.clone(),
            detail: self.opened.as_ref().map(|opened| opened.name.clone()),
        }
    }

    /// Makes the page `rows` long, and keeps it and the selection inside the list.
    pub fn fit(&mut self, rows: usize) {
        let last = self.names().len().saturating_sub(1);
        let list = self.list_of(self.subject);
        list.request.limit = rows;
        list.request.offset = list.request.offset.min(list.matched.saturating_sub(rows));
        list.selected = list.selected.min(last);
    }

    /// Each list shows its own kind of event, and both show those about the daemon.
    pub fn record(&mut self, event: &AnyEvent) {
        let subjects: &[Subject] = match event {
            AnyEvent::General(Event::Subscribed { .. }) => &[],
            AnyEvent::General(Event::Notice(_) | Event::Missed { .. }) => {
                &[Subject::Services, Subject::Sessions]
            }
            AnyEvent::General(_) => &[Subject::Sessions],
            AnyEvent::Service(_) => &[Subject::Services],
        };
        for &subject in subjects {
            let events = &mut self.list_of(subject).events;
            events.push_back(event.describe());
            events.drain(..events.len().saturating_sub(EVENTS_KEPT));
        }
    }

    /// Returns false if the key quits.
    pub fn press(&mut self, key: KeyEvent) -> bool {
        match (key.code, self.is_typing) {
            (KeyCode::Char('c'), _) if key.modifiers.contains(KeyModifiers::CONTROL) => {
                return false;
            }
            (KeyCode::Char('q'), false) => return false,
            (code, _) if self.opened.is_some() => self.press_in_detail(code),
            (KeyCode::Tab | KeyCode::BackTab, false) => {
                self.subject = match self.subject {
                    Subject::Services => Subject::Sessions,
                    Subject::Sessions => Subject::Services,
                }
            }
            (KeyCode::Enter, false) => {
                let name = self.names().get(self.list().selected).map(|&name| name.to_owned());
                self.opened = name.map(|name| Opened { name, text: String::new(), first_line: 0 });
            }
            (code, _) => self.press_in_list(code),
        }
        true
    }

    fn press_in_detail(&mut self, code: KeyCode) {
        let page = self.list().request.limit as isize;
        let Some(opened) = &mut self.opened else { return };
        let step = match code {
            KeyCode::Esc | KeyCode::Enter | KeyCode::Backspace | KeyCode::Left => {
                return self.opened = None;
            }
            KeyCode::Down | KeyCode::Char('j') => 1,
            KeyCode::Up | KeyCode::Char('k') => -1,
            KeyCode::PageDown | KeyCode::Char(' ') => page / 2 + 1,
            KeyCode::PageUp => -page / 2 - 1,
            _ => 0,
        };
        let last = opened.text.lines().count().saturating_sub(1);
        opened.first_line = opened.first_line.saturating_add_signed(step).min(last);
    }

    fn press_in_list(&mut self, code: KeyCode) {
        let List { request, matched, selected, .. } = &mut self.lists[self.subject as usize];
        let (page, before) = (request.limit, (request.matching.clone(), request.order));
        match (code, self.is_typing) {
            (KeyCode::Char(letter), true) => request.matching.push(letter),
            (KeyCode::Backspace, true) => drop(request.matching.pop()),
            (KeyCode::Enter, _) => self.is_typing = false,
            (KeyCode::Esc, _) => (self.is_typing, request.matching) = Default::default(),
            (KeyCode::Char('/'), _) => self.is_typing = true,
            (KeyCode::Char('s'), _) => {
                request.order = [Order::Name, Order::Downs, Order::Recent, Order::Trouble]
                    [request.order as usize]
            }
            (KeyCode::Down | KeyCode::Char('j'), _) if *selected + 1 < page => *selected += 1,
            (KeyCode::Up | KeyCode::Char('k'), _) if *selected > 0 => *selected -= 1,
            (KeyCode::Down | KeyCode::Char('j'), _) => request.offset += 1,
            (KeyCode::Up | KeyCode::Char('k'), _) => {
                request.offset = request.offset.saturating_sub(1)
            }
            (KeyCode::PageDown | KeyCode::Char(' '), _) => request.offset += page,
            (KeyCode::PageUp, _) => request.offset = request.offset.saturating_sub(page),
            (KeyCode::Home, _) => (request.offset, *selected) = (0, 0),
            (KeyCode::End, _) => (request.offset, *selected) = (*matched, page),
            _ => {}
        }
        if before != (request.matching.clone(), request.order) {
            (request.offset, *selected) = (0, 0);
        }
    }
}
