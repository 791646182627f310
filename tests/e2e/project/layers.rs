//! The library's modules, and the daemon's owners, use only what the architecture page allows.

use std::path::{Path, PathBuf};

use crate::support::*;

fn files(path: PathBuf) -> Vec<PathBuf> {
    match std::fs::read_dir(&path) {
        Ok(entries) => entries.flat_map(|entry| files(entry.unwrap().path())).collect(),
        Err(_) => vec![path.with_extension("rs")],
    }
}

/// Fails if a module's code, apart from its tests, has one of these words.
fn assert_lacks(module: &str, words: &[String]) {
    let code = |path: &Path| {
        let text = std::fs::read_to_string(path).unwrap();
        text.split("#[cfg(test)]\nmod tests").next().unwrap().to_owned()
    };
    let mut paths = files(source("vccv-user/src").join(module));
    paths.retain(|path| !path.ends_with("tests.rs"));
    assert_each(&paths, |path| !words.iter().any(|word| code(path).contains(word)));
}

#[test]
fn a_layer_uses_none_that_comes_after_it() {
    let layers: [&[&str]; 7] = [
        &["wire"],
        &["proto"],
        &["dataplane"],
        &["engine"],
        &["config", "api", "netlink"],
        &["daemon"],
        &["ctl", "sim"],
    ];
    let uses = |modules: &[&str]| modules.iter().map(|m| format!("crate::{m}")).collect::<Vec<_>>();
    for (index, layer) in layers.iter().enumerate() {
        layer.iter().for_each(|module| assert_lacks(module, &uses(&layers[index + 1..].concat())));
    }
    assert_lacks("ctl", &uses(&["daemon"]));
    for module in ["wire", "proto"] {
        assert_lacks(module, &["clap".into(), "tokio".into()]);
    }
}

#[test]
fn an_owner_uses_only_the_owners_that_it_may() {
    let owners: [(&str, &[&str]); 11] = [
        ("sessions", &[]),
        ("engines", &[]),
        ("settings", &[]),
        ("xdp", &["sessions", "engines", "settings"]),
        ("forwarder", &["sessions", "xdp"]),
        ("oam", &["sessions", "engines"]),
        ("actions", &["sessions", "settings"]),
        ("ldp", &["sessions"]),
        ("diagnosis", &["sessions"]),
        ("control/events", &["sessions", "engines"]),
        ("control/capture", &["sessions", "engines"]),
    ];
    for (owner, allowed) in owners {
        let all = owners.iter().map(|&(name, _)| name).chain(["control", "restart", "apply"]);
        let mut words: Vec<String> = all
            .filter(|other| *other != owner && !allowed.contains(other))
            .flat_map(|other| [format!("daemon::{other}"), format!("super::{other}")])
            .collect();
        words.extend(["&Daemon", "impl Daemon"].map(String::from));
        assert_lacks(&format!("daemon/{owner}"), &words);
    }
}
