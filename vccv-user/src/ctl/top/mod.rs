//! `vccvctl top`. Threads do the fetching, so keys answer at once however large the daemon.

mod columns;
mod draw;

use std::collections::VecDeque;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, KeyCode, KeyEvent, KeyModifiers};

use super::{Reply, show, watch};
use crate::api::{Event, Filter, Order, Page, PageRequest, Request, Stats};

const EVENTS_KEPT: usize = 6;
const REFRESH: Duration = Duration::from_secs(1);

#[derive(Default)]
struct View {
    request: PageRequest,
    is_typing: bool,
    page: Page,
    /// A row of the page.
    selected: usize,
    opened: Option<Opened>,
    stats: Option<Stats>,
    /// Received and sent a second, and the share of the engines' time in use.
    rates: [f64; 3],
    events: VecDeque<String>,
    /// Why the daemon does not answer.
    error: Option<String>,
}

/// The session whose detail is shown in place of the list.
struct Opened {
    name: String,
    /// As `show NAME` prints it.
    text: String,
    first_line: usize,
}

#[derive(Clone, Default)]
struct Shared(Arc<Mutex<View>>);

impl Shared {
    fn lock(&self) -> MutexGuard<'_, View> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub fn run(socket: &Path) -> Result<()> {
    ensure!(
        io::stdout().is_terminal(),
        "top needs a terminal; use `show`, `stats` or `watch` in scripts"
    );
    let shared = Shared::default();
    shared.lock().stats = Some(Reply::request(socket, &Request::Stats)?.parse()?);
    let spawn = |task: fn(&Path, &Shared)| {
        let (socket, shared): (PathBuf, Shared) = (socket.to_owned(), shared.clone());
        thread::spawn(move || task(&socket, &shared))
    };
    let (fetcher, _) = (spawn(keep_fetching), spawn(keep_watching));
    let result = interact(&mut ratatui::try_init()?, &shared, fetcher.thread());
    ratatui::restore();
    result
}

fn interact(
    terminal: &mut DefaultTerminal,
    shared: &Shared,
    fetcher: &thread::Thread,
) -> Result<()> {
    let mut asked: (PageRequest, Option<String>) = Default::default();
    loop {
        {
            let mut view = shared.lock();
            terminal.draw(|frame| view.request.limit = draw::draw(frame, &view))?;
            view.request.offset =
                view.request.offset.min(view.page.matched.saturating_sub(view.request.limit));
            view.selected = view.selected.min(view.page.sessions.len().saturating_sub(1));
            if view.wanted() != asked {
                asked = view.wanted();
                fetcher.unpark();
            }
        }
        if event::poll(Duration::from_millis(100))?
            && let Some(key) = event::read()?.as_key_press_event()
            && !shared.lock().press(key)
        {
            return Ok(());
        }
    }
}

impl View {
    /// What is to be fetched: a page, and perhaps one session.
    fn wanted(&self) -> (PageRequest, Option<String>) {
        (self.request.clone(), self.opened.as_ref().map(|opened| opened.name.clone()))
    }

    /// False to quit.
    fn press(&mut self, key: KeyEvent) -> bool {
        match (key.code, self.is_typing) {
            (KeyCode::Char('c'), _) if key.modifiers.contains(KeyModifiers::CONTROL) => {
                return false;
            }
            (KeyCode::Char('q'), false) => return false,
            (code, _) if self.opened.is_some() => self.press_in_detail(code),
            (code, _) => self.press_in_list(code),
        }
        true
    }

    fn press_in_detail(&mut self, code: KeyCode) {
        let Some(opened) = &mut self.opened else { return };
        let page = self.request.limit as isize;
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
        let request = &mut self.request;
        let (page, before) = (request.limit, (request.matching.clone(), request.order));
        match (code, self.is_typing) {
            (KeyCode::Char(letter), true) => request.matching.push(letter),
            (KeyCode::Backspace, true) => request.matching.truncate(
                request.matching.floor_char_boundary(request.matching.len().saturating_sub(1)),
            ),
            (KeyCode::Enter, true) => self.is_typing = false,
            (KeyCode::Enter, false) => {
                let name =
                    self.page.sessions.get(self.selected).map(|session| session.name.clone());
                self.opened = name.map(|name| Opened { name, text: String::new(), first_line: 0 });
            }
            (KeyCode::Esc, _) => (self.is_typing, request.matching) = Default::default(),
            (KeyCode::Char('/'), _) => self.is_typing = true,
            (KeyCode::Char('s'), _) => {
                request.order = [Order::Name, Order::Downs, Order::Recent, Order::Trouble]
                    [request.order as usize]
            }
            (KeyCode::Down | KeyCode::Char('j'), _) if self.selected + 1 < page => {
                self.selected += 1
            }
            (KeyCode::Up | KeyCode::Char('k'), _) if self.selected > 0 => self.selected -= 1,
            (KeyCode::Down | KeyCode::Char('j'), _) => request.offset += 1,
            (KeyCode::Up | KeyCode::Char('k'), _) => {
                request.offset = request.offset.saturating_sub(1)
            }
            (KeyCode::PageDown | KeyCode::Char(' '), _) => request.offset += page,
            (KeyCode::PageUp, _) => request.offset = request.offset.saturating_sub(page),
            (KeyCode::Home, _) => (request.offset, self.selected) = (0, 0),
            (KeyCode::End, _) => (request.offset, self.selected) = (self.page.matched, page),
            _ => {}
        }
        if before != (request.matching.clone(), request.order) {
            (request.offset, self.selected) = (0, 0);
        }
    }
}

fn keep_fetching(socket: &Path, shared: &Shared) {
    let mut earlier: Option<(Instant, [u64; 3])> = None;
    loop {
        let (request, name) = shared.lock().wanted();
        if let Some(name) = name {
            let text = fetch_detail(socket, &name).unwrap_or_else(|error| format!("{error:#}"));
            if let Some(opened) = shared.lock().opened.as_mut().filter(|opened| opened.name == name)
            {
                opened.text = text;
            }
        }
        let request = Request::Page(request);
        let page = Reply::request(socket, &request).and_then(|mut reply| reply.parse::<Page>());
        let fetched = page.and_then(|page| {
            Ok((page, Reply::request(socket, &Request::Stats)?.parse::<Stats>()?))
        });
        let mut view = shared.lock();
        view.error = fetched.as_ref().err().map(|error| format!("{error:#}"));
        if let Ok((page, stats)) = fetched {
            let busy = stats.engines.iter().map(|engine| engine.busy_us).sum::<u64>()
                / stats.engines.len().max(1) as u64;
            let counts =
                [stats.absorbed_packets + stats.redirected_packets, stats.tx_packets, busy];
            let (then, old) = *earlier.get_or_insert((Instant::now(), counts));
            if then.elapsed() > REFRESH / 2 {
                view.rates = std::array::from_fn(|i| {
                    counts[i].saturating_sub(old[i]) as f64 / then.elapsed().as_secs_f64()
                });
                earlier = Some((Instant::now(), counts));
            }
            (view.page, view.stats) = (page, Some(stats));
        }
        drop(view);
        thread::park_timeout(REFRESH);
    }
}

fn fetch_detail(socket: &Path, name: &str) -> Result<String> {
    let request = Request::Show(Filter { name: Some(name.into()), ..Filter::default() });
    let mut text: Vec<u8> = Vec::new();
    show::sessions(&mut text, &Reply::request(socket, &request)?.parse()?)?;
    Ok(String::from_utf8(text)?)
}

/// Reconnects, so that it goes on through a restart.
fn keep_watching(socket: &Path, shared: &Shared) {
    loop {
        if let Ok(mut reply) = Reply::request(socket, &Request::Watch { snapshot: false }) {
            reply.set_patience(None).ok();
            while let Ok(Some(line)) = reply.next_line() {
                let event = serde_json::from_str(&line)
                    .ok()
                    .filter(|event| !matches!(event, Event::Subscribed { .. }));
                let events = &mut shared.lock().events;
                events.extend(event.as_ref().map(watch::describe));
                events.drain(..events.len().saturating_sub(EVENTS_KEPT));
            }
        }
        thread::sleep(REFRESH);
    }
}
