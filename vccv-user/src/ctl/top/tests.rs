//! `vccvctl top` on a terminal in memory, against a mock daemon.

use itertools::Itertools;
use ratatui::Terminal;
use ratatui::backend::TestBackend;
use ratatui::crossterm::event::KeyCode;
use ratatui::style::Color;
use serde_json::Value;

use super::{Shared, draw, fetch};
use crate::ctl::tests::mock::{MockDaemon, service, three_services};

struct Top {
    daemon: MockDaemon,
    shared: Shared,
    terminal: Terminal<TestBackend>,
}

impl Top {
    fn open(daemon: MockDaemon, width: u16, height: u16) -> Self {
        let shared = Shared::open(&daemon.socket).unwrap();
        let terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        let mut top = Self { daemon, shared, terminal };
        top.refresh();
        top
    }

    fn draw(&mut self) {
        let mut view = self.shared.lock();
        let drawn = self.terminal.draw(|frame| {
            let rows = draw::draw(frame, &view);
            view.fit(rows);
        });
        drawn.unwrap();
    }

    fn refresh(&mut self) {
        self.draw();
        assert!(fetch::refresh(&self.daemon.socket, &self.shared));
        self.draw();
    }

    fn press(&mut self, code: KeyCode) {
        assert!(self.shared.lock().press(code.into()));
        self.refresh();
    }

    fn filter(&mut self, text: &str) {
        self.press(KeyCode::Esc);
        format!("/{text}").chars().for_each(|letter| self.press(KeyCode::Char(letter)));
        self.press(KeyCode::Enter);
    }

    fn screen(&self) -> String {
        let buffer = self.terminal.backend().buffer();
        let rows = buffer.content.chunks(buffer.area.width.into());
        rows.map(|row| row.iter().map(|cell| cell.symbol()).join("")).join("\n")
    }

    #[track_caller]
    fn assert_shows(&self, present: &[&str], absent: &[&str]) {
        let screen = self.screen();
        assert!(present.iter().all(|text| screen.contains(text)), "{present:?}\n{screen}");
        assert!(!absent.iter().any(|text| screen.contains(text)), "{absent:?}\n{screen}");
    }

    fn last_query(&self) -> Value {
        self.daemon.requests("services").pop().unwrap()
    }
}

#[test]
fn it_opens_on_services_and_tab_goes_to_sessions_and_back() {
    let mut top = Top::open(MockDaemon::with(three_services()), 120, 24);
    let counts = "1 of 3 services up   1 down   1 degraded";
    top.assert_shows(
        &[counts, "Services 1-3 of 3, by trouble", "has no carrier", "Tab sessions"],
        &[],
    );
    let first_row = top.screen().lines().position(|line| line.starts_with("acme")).unwrap() as u16;
    let colours = [0, 1, 2].map(|row| top.terminal.backend().buffer()[(0, first_row + row)].fg);
    assert_eq!(colours, [Color::Red, Color::Yellow, Color::Reset]);
    top.filter("ban");
    top.press(KeyCode::Tab);
    top.assert_shows(
        &[counts, "Sessions 1-1 of 1, by trouble", "DETECT", "Tab services"],
        &["bank"],
    );
    top.press(KeyCode::Tab);
    top.assert_shows(&["Services 1-1 of 1 matching \"ban\""], &["cafe"]);
}

#[test]
fn it_opens_on_sessions_if_there_are_no_services() {
    for daemon in [MockDaemon::with(Vec::new()), MockDaemon::older()] {
        Top::open(daemon, 120, 24).assert_shows(&["Sessions 1-1 of 1"], &["services up", "older"]);
    }
    let mut top = Top::open(MockDaemon::older(), 120, 24);
    top.press(KeyCode::Tab);
    top.assert_shows(&["vccvd is older"], &[]);
    top.press(KeyCode::Tab);
    top.assert_shows(&["Sessions 1-1 of 1"], &["older"]);
}

#[test]
fn a_filter_is_a_status_or_else_a_search() {
    let mut top = Top::open(MockDaemon::with(three_services()), 120, 24);
    top.filter("Down");
    assert!(top.last_query()["status"] == "down" && top.last_query()["search"].is_null());
    top.assert_shows(&["acme"], &["bank"]);
    top.filter("quay");
    assert!(top.last_query()["status"].is_null() && top.last_query()["search"] == "quay");
    top.press(KeyCode::Enter);
    top.assert_shows(&["Services 0-0 of 0"], &[]);
}

#[test]
fn the_daemon_sorts_and_sends_only_the_page_that_fits() {
    let services = (0..100).map(|n| service(&format!("pw{n}"), "up", "it works")).collect();
    let mut top = Top::open(MockDaemon::with(services), 80, 24);
    assert_eq!(top.last_query()["limit"], 10);
    top.press(KeyCode::PageDown);
    top.assert_shows(&["Services 11-20 of 100", "pw19"], &["pw9 ", "pw20"]);
    top.press(KeyCode::End);
    top.assert_shows(&["Services 91-100 of 100"], &[]);
    for (order, words) in [("name", "name"), ("downs", "outages"), ("recent", "recent")] {
        top.press(KeyCode::Char('s'));
        assert_eq!(top.last_query()["order"], order);
        top.assert_shows(&[&format!("Services 1-10 of 100, by {words}")], &[]);
    }
}

#[test]
fn enter_opens_the_selected_service_and_esc_goes_back() {
    let mut top = Top::open(MockDaemon::with(three_services()), 120, 24);
    top.press(KeyCode::Down);
    top.press(KeyCode::Enter);
    top.assert_shows(&["bank (point-to-point service)", "History", "Esc back"], &["NAME"]);
    top.press(KeyCode::Down);
    top.assert_shows(&["History"], &["point-to-point"]);
    top.press(KeyCode::Esc);
    top.assert_shows(&["NAME", "cafe"], &["History"]);
}

#[test]
fn each_list_has_its_own_events() {
    let mut top = Top::open(MockDaemon::with(three_services()), 120, 24);
    fetch::watch(&top.daemon.socket, &top.shared).unwrap();
    top.draw();
    top.assert_shows(&["service acme  up -> down"], &["init -> up"]);
    top.press(KeyCode::Tab);
    top.assert_shows(&["init -> up"], &["up -> down"]);
}

#[test]
fn a_small_terminal_keeps_the_name_the_status_and_the_reason() {
    let top = Top::open(MockDaemon::with(three_services()), 60, 8);
    top.assert_shows(&["3 services up", "acme  down      port eth2 has no carrier"], &["OUTAGES"]);
    for (width, height) in [(1, 1), (2, 40), (200, 2)] {
        let mut top = Top::open(MockDaemon::with(three_services()), width, height);
        [KeyCode::End, KeyCode::Enter, KeyCode::PageDown]
            .into_iter()
            .for_each(|key| top.press(key));
        assert_eq!(top.screen().lines().count(), usize::from(height));
    }
}
