//! `vccvctl top`. Threads do the fetching, so keys answer at once however large the daemon.

mod columns;
mod draw;
mod fetch;
mod summary;
#[cfg(test)]
mod tests;
mod view;

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event;
use view::{View, Wanted};

#[derive(Clone)]
struct Shared(Arc<Mutex<View>>);

impl Shared {
    fn open(socket: &Path) -> Result<Self> {
        Ok(Self(Arc::new(Mutex::new(View::new(fetch::report(socket)?)))))
    }

    fn lock(&self) -> MutexGuard<'_, View> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub fn run(socket: &Path) -> Result<()> {
    ensure!(
        io::stdout().is_terminal(),
        "top needs a terminal; use `services`, `show`, `stats` or `watch` in scripts"
    );
    let shared = Shared::open(socket)?;
    let spawn = |task: fn(&Path, &Shared)| {
        let (socket, shared): (PathBuf, Shared) = (socket.to_owned(), shared.clone());
        thread::spawn(move || task(&socket, &shared))
    };
    let (fetcher, _) = (spawn(fetch::keep_fetching), spawn(fetch::keep_watching));
    let result = interact(&mut ratatui::try_init()?, &shared, fetcher.thread());
    ratatui::restore();
    result
}

fn interact(
    terminal: &mut DefaultTerminal,
    shared: &Shared,
    fetcher: &thread::Thread,
) -> Result<()> {
    let mut asked: Option<Wanted> = None;
    loop {
        {
            let mut view = shared.lock();
            terminal.draw(|frame| {
                let rows = draw::draw(frame, &view);
                view.fit(rows);
            })?;
            if asked.replace(view.wanted()) != Some(view.wanted()) {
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
