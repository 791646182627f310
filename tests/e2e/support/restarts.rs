//! Restarts, and the stand-ins that cover them.

use vccv_lab::Process;

use crate::support::*;

/// A restart holds the control plane until its successor is ready, which this one never is.
pub fn endless_restart(lab: &Lab, side: Side, daemon: &Vccvd) -> Process {
    let [program, script, started] =
        ["vccvd", "sh", "started"].map(|end| lab.file(&format!("{}.{end}", side.name())));
    let text =
        format!("#!/bin/sh\ntouch {0}\nwhile [ -e {0} ]; do sleep 0.1; done\n", started.display());
    std::fs::write(&script, text).unwrap();
    install(&script, &program).unwrap();
    let restart =
        Process::spawn(&mut daemon.ctl_command("restart"), &lab.file("restart.log")).unwrap();
    wait::until("the successor", || Ok(started.exists())).unwrap();
    restart
}

pub const GRACE: &str = "restart_grace = '30s'\n";

pub fn until_covered(daemon: &Vccvd) {
    wait::until("every stand-in", || Ok(daemon.sessions()?.iter().all(|s| s.stand_in))).unwrap();
}

/// Of the program that is attached to side A's `eth0`.
pub fn program_id(lab: &Lab) -> u64 {
    let links: serde_json::Value =
        serde_json::from_str(&lab.side(A).run("ip -j link show eth0").unwrap()).unwrap();
    links[0]["xdp"]["prog"]["id"].as_u64().unwrap()
}
