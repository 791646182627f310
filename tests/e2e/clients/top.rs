//! `vccvctl top`.

use std::process::Command;

use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn top_fits_a_small_terminal_filters_and_opens_a_session() {
    let lab = Lab::bridged().unwrap();
    let [a, _b] = simple_pair(&lab, "", 12);
    let tmux = |words: &[&str]| {
        output(
            Command::new("tmux").args(["-f", "/dev/null", "-S"]).arg(lab.file("tmux")).args(words),
        )
    };
    let top = format!(
        "timeout --foreground 30 {} --socket {} top",
        binary("vccvctl").display(),
        a.socket.display()
    );
    tmux(&["new-session", "-d", "-x", "80", "-y", "24", &top]).unwrap();
    let shows = |check: &dyn Fn(&str) -> bool| {
        let screen = || tmux(&["capture-pane", "-p"]);
        wait::until("the screen", || Ok(check(&screen()?)))
            .unwrap_or_else(|_| panic!("{}", screen().unwrap()))
    };
    shows(&|screen| screen.contains("12 of 12 services up") && screen.contains("OUTAGES"));
    tmux(&["send-keys", "Tab"]).unwrap();
    shows(&|screen| {
        screen.contains("pw7") && screen.contains("Sessions 1-") && !screen.contains("OUTAGES")
    });
    tmux(&["send-keys", "/", "pw1", "Enter"]).unwrap();
    shows(&|screen| !screen.contains("pw7") && screen.contains("pw11"));
    a.ctl("disable pw11").unwrap();
    shows(&|screen| screen.contains("admin-down"));
    lab.cut(B, "").unwrap();
    tmux(&["resize-window", "-x", "80", "-y", "12"]).unwrap();
    shows(&|screen| {
        screen.lines().count() == 12 && screen.matches("the peer's packets stopped").count() == 2
    });
    tmux(&["send-keys", "Down", "Enter"]).unwrap();
    shows(&|screen| screen.contains("pw10 (pseudowire on eth0)") && screen.contains("Check"));
    tmux(&["send-keys", "Escape"]).unwrap();
    shows(&|screen| screen.contains("NAME") && screen.contains("pw11"));
    tmux(&["send-keys", "q"]).unwrap();
    wait::until("top to end", || Ok(tmux(&["has-session"]).is_err())).unwrap();
}
