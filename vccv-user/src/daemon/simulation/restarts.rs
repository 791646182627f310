//! Ends and replaces a simulated daemon, in the steps that `restart` takes with real processes.
//! LDP's connections are not handed over, and the XDP program does not stand in.

use super::Network;
use super::maps::Maps;
use crate::daemon::pe::Pe;
use crate::engine::Predecessor;

impl Network {
    /// Starts a successor, which prepares itself while the daemon goes on.
    pub fn start_successor(&mut self, side: usize) {
        let host = &mut self.hosts[side];
        host.daemon.change(Pe::expect_successor).unwrap();
        host.successor = Some(host.prepare(Some(&host.daemon.maps)));
    }

    fn await_successor(&mut self, side: usize) {
        self.run_until(|network| network.hosts[side].successor.as_ref().unwrap().pe.is_settled());
    }

    /// Has the daemon stop acting, once its successor is ready.
    pub fn hand_over(&mut self, side: usize) {
        self.await_successor(side);
        self.hosts[side].daemon.change(Pe::hand_over).unwrap();
        self.run(1);
    }

    pub fn finish_restart(&mut self, side: usize) {
        let host = &mut self.hosts[side];
        host.daemon.freeze();
        let (old, relayed) = (host.daemon.maps.clone(), host.daemon.pe.take_relayed());
        let sessions = || Predecessor::new(old.shared).sessions().collect();
        host.successor.as_mut().unwrap().change(|pe| pe.inherit_latest(sessions)).unwrap();
        self.run(1);
        self.switch(side, Some(&old));
        let daemon = &mut self.hosts[side].daemon;
        relayed.into_iter().for_each(|it| daemon.change(|pe| pe.handle_relayed(it)));
    }

    /// Has the successor fail at the last moment.
    pub fn abandon_restart(&mut self, side: usize) {
        let host = &mut self.hosts[side];
        host.successor = None;
        host.daemon.change(Pe::take_back);
    }

    pub fn restart(&mut self, side: usize) {
        self.start_successor(side);
        self.hand_over(side);
        self.finish_restart(side);
    }

    /// Kills the daemon, and starts another at once.
    pub fn crash(&mut self, side: usize) {
        let maps = self.hosts[side].daemon.maps.clone();
        self.replace(side, Some(&maps));
    }

    /// Stops the daemon cleanly, and starts another at once.
    pub fn stop_and_start(&mut self, side: usize) {
        for step in [Pe::stop, Pe::let_go] {
            self.hosts[side].daemon.change(step);
            self.run(1);
        }
        self.hosts[side].daemon.pe.close().unwrap();
        self.replace(side, None);
    }

    fn replace(&mut self, side: usize, previous: Option<&Maps>) {
        let host = &mut self.hosts[side];
        host.daemon.kill();
        host.successor = Some(host.prepare(previous));
        self.switch(side, previous);
    }

    fn switch(&mut self, side: usize, previous: Option<&Maps>) {
        self.await_successor(side);
        let host = &mut self.hosts[side];
        let mut old = std::mem::replace(&mut host.daemon, host.successor.take().unwrap());
        old.ldp.close_all();
        host.daemon.ldp.sent = old.ldp.sent;
        host.daemon.run(previous);
    }
}
