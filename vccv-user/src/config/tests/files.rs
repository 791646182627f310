//! `include`.

use std::fs;

use super::*;

fn load(main: &str, files: &[(&str, &str)]) -> Result<Config, String> {
    let dir = tempfile::Builder::new().prefix("odd[name]*").tempdir().unwrap();
    fs::create_dir_all(dir.path().join("conf.d/folder.toml")).unwrap();
    for (name, text) in files.iter().chain([&("main.toml", main)]) {
        fs::write(dir.path().join(name), text).unwrap();
    }
    let prefix = format!("{}/", dir.path().display());
    Config::load(&dir.path().join("main.toml"))
        .map_err(|error| error.to_string().replace(&prefix, ""))
}

const MAIN: &str = "[daemon]\ninclude = ['conf.d/*.toml']\n";

fn named(name: &str, label: u32, keys: &str) -> String {
    PW.replace("\"a\"", &format!("{name:?}")).replace("1001", &label.to_string()) + keys
}

#[test]
fn included_files_share_profiles_and_backups_in_any_order_and_each_is_read_once() {
    let main = "[daemon]\ninclude = ['conf.d/*.toml', 'conf.d/1.toml', '*.toml']\n".to_owned()
        + &named("main", 100, "profile = 'fast'");
    let backup = named(
        "one",
        101,
        &format!(
            "{FORWARD}backup_for = 'two'\nauth = {{ type = 'simple', key_id = 1, key_file = 'key' }}"
        ),
    );
    let primary = named("two", 102, &format!("{FORWARD}[profile.fast]\ninterval = '10ms'"));
    let files = [
        ("conf.d/2.toml", &*primary),
        ("conf.d/1.toml", &backup),
        ("conf.d/key", "k"),
        ("conf.d/.#1.toml", "?"),
        ("conf.d/1.toml~", "?"),
    ];
    let config = load(&main, &files).unwrap();
    assert_eq!(
        config.sessions.iter().map(|s| &*s.name).collect::<Vec<_>>(),
        ["main", "one", "two"]
    );
    assert_eq!(config.sessions[0].plan.timers.tx, 10_000);
    assert!(config.mentions["eth2"].ends_with("conf.d/1.toml:8"));
    assert!(load(MAIN, &[]).unwrap().sessions.is_empty());
}

#[test]
fn a_fault_in_an_included_file_names_that_file_and_nothing_is_left_out_in_silence() {
    for (main, text, words) in [
        (format!("{MAIN}{PW}"), PW, "conf.d/1.toml:2: pseudowire \"a\": name is used"),
        (MAIN.into(), MAIN, "conf.d/1.toml:1: [daemon] cannot be included"),
        (MAIN.into(), "", "conf.d/1.toml: it is empty"),
        (
            format!("{MAIN}[profile.p]"),
            "\n[profile.p]",
            "conf.d/1.toml:2: profile: another file has [profile.p]",
        ),
        (
            MAIN.replace("conf.d", "absent"),
            PW,
            "main.toml:2: daemon: include: cannot read the folder absent",
        ),
        (MAIN.replace('*', "absent"), PW, "conf.d/absent.toml: cannot read it"),
        (MAIN.replace("conf.d", "*"), PW, "list each folder"),
        (MAIN.replace('*', "["), PW, "is no pattern"),
    ] {
        let error = load(&main, &[("conf.d/1.toml", text)]).unwrap_err();
        assert!(error.contains(words), "{error}");
    }
}
