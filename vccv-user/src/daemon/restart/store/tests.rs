use std::fs;
use std::path::{Path, PathBuf};

use serde_json::json;

use super::*;

/// This has every field that versions 1 to 4 have had, none of them at its default.
const EVERY_FIELD: &str = r#"{"version":4,"additions":[{"path":"/a.toml","text":"x","names":["a"]}],"memos":{"a":{"disabled":true,"circuit":"rx-fault","signalled":{"advertised":{"cc":1,"cv":16,"extended_cv":0},"received":{"cc":3,"cv":20,"extended_cv":4},"remote_label":17,"control_word":true,"status":1,"requested_vlan":7},"signalled_for":"00","peer_status":2,"usable":false,"peer_refresh":30,"pings":{"reachable":false,"was_answered":true},"standby":true,"is_spare":true}},"held_circuits":["eth1"],"next_hops":[[[2,"192.0.2.2"],[2,0,0,0,0,2]]],"local_addresses":["192.0.2.1"],"core_interfaces":["eth0"],"promiscuous":["eth2"],"all_multicast":["eth0"]}"#;

struct Rig {
    dir: tempfile::TempDir,
}

impl Rig {
    fn new() -> Self {
        Self { dir: tempfile::tempdir().unwrap() }
    }

    fn path(&self) -> PathBuf {
        self.dir.path().join("s.state")
    }

    fn open(&self) -> Store {
        Store::new(Box::new(StateFile::open(&self.dir.path().join("s")).0))
    }

    fn read(&self) -> BTreeMap<Key, Value> {
        StateFile::open(&self.dir.path().join("s")).1.records
    }

    fn names(&self) -> String {
        let name = |key: Key| if let Key::Core(name) = key { name } else { panic!("{key:?}") };
        self.read().into_keys().map(name).collect()
    }

    fn len(&self) -> u64 {
        fs::metadata(self.path()).unwrap().len()
    }
}

fn core(name: &str) -> Record {
    (Key::Core(name.into()), Some(Value::Present))
}

/// Returns the records that an earlier format's file must give, as JSON, worked out from its text.
fn expected(file: &serde_json::Value) -> Vec<serde_json::Value> {
    let list = |field: &str| file[field].as_array().cloned().unwrap_or_default().into_iter();
    let mut all: Vec<serde_json::Value> = Vec::new();
    for (number, it) in list("additions").enumerate() {
        all.push(json!([{"addition": number}, {"text": {"path": it["path"], "text": it["text"]}}]));
        let names = it["names"].as_array().unwrap().iter();
        all.extend(names.map(|name| json!([{"added": name}, {"addition": number}])));
    }
    for (name, memo) in file["memos"].as_object().unwrap() {
        let mut memo = memo.as_object().unwrap().clone();
        let defaults = [json!(null), json!(0), json!("up")];
        memo.retain(|key, it| !defaults.contains(it) && (key != "disabled" || *it == json!(true)));
        all.push(json!([{"session": name}, {"session": memo}]));
    }
    all.extend(list("held_circuits").map(|it| json!([{"held": it}, {"hold": "down"}])));
    all.extend(list("next_hops").map(|it| json!([{"next-hop": it[0]}, {"mac": it[1]}])));
    all.extend(list("local_addresses").map(|it| json!([{"address": it}, "present"])));
    all.extend(list("core_interfaces").map(|it| json!([{"core": it}, "present"])));
    for field in ["promiscuous", "all_multicast"] {
        all.extend(
            list(field).map(|it| json!([{"flag": [it, field.replace('_', "-")]}, "present"])),
        );
    }
    all
}

#[test]
fn every_earlier_version_opens_whole_and_is_rewritten_whole() {
    let released = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/released");
    let names = [
        "vccvd.sock.state",
        "state/version-2.state",
        "state/version-3.state",
        "state/version-4.state",
    ];
    let texts = names.map(|name| fs::read_to_string(released.join(name)).unwrap());
    for text in texts.iter().map(String::as_str).chain([EVERY_FIELD]) {
        let (rig, expected) = (Rig::new(), expected(&serde_json::from_str(text).unwrap()));
        fs::write(rig.path(), text).unwrap();
        let mut store = rig.open();
        assert_eq!(fs::read_to_string(rig.path()).unwrap(), text, "a start may yet fail");
        store.journal.maintain().unwrap();
        assert!(fs::read_to_string(rig.path()).unwrap().starts_with(&header()));
        let found = Vec::from_iter(rig.read().iter().map(|record| json!(record)));
        expected.iter().for_each(|record| assert!(found.contains(record), "{record} in {found:?}"));
        assert_eq!(found.len(), expected.len());
    }
}

#[test]
fn a_later_version_or_a_damaged_file_is_kept_aside() {
    for text in ["{\"version\":99}\n".into(), String::new(), header() + "[[\n[]\n"] {
        let rig = Rig::new();
        fs::write(rig.path(), &text).unwrap();
        assert!(rig.read().is_empty());
        assert_eq!(fs::read_to_string(rig.dir.path().join("s.state.unreadable")).unwrap(), text);
    }
}

#[test]
fn a_line_that_a_crash_cut_short_counts_for_nothing_and_is_written_over() {
    let rig = Rig::new();
    rig.open().write(&[core("a")]).unwrap();
    let start = rig.len() as usize;
    rig.open().write(&[core("b"), core("c")]).unwrap();
    let whole = fs::read(rig.path()).unwrap();
    for len in start..whole.len() {
        fs::write(rig.path(), &whole[..len]).unwrap();
        assert_eq!(rig.names(), "a");
        rig.open().write(&[core("d")]).unwrap();
        assert_eq!(rig.names(), "ad");
    }
}

#[test]
fn a_failed_write_keeps_what_was_done_and_forgets_what_was_only_asked() {
    let (rig, blocker) = (Rig::new(), "s.state.new");
    let mut store = rig.open();
    fs::create_dir(rig.dir.path().join(blocker)).unwrap();
    store.put(core("a"));
    assert!(store.write(&[core("b")]).is_err() && !store.is_current());
    fs::remove_dir(rig.dir.path().join(blocker)).unwrap();
    store.write(&[]).unwrap();
    assert_eq!(rig.names(), "a");
}

#[test]
fn a_file_that_someone_removes_is_written_again() {
    let rig = Rig::new();
    let mut store = rig.open();
    store.write(&[core("a")]).unwrap();
    fs::remove_file(rig.path()).unwrap();
    store.journal.maintain().unwrap();
    assert_eq!(rig.names(), "a");
}

#[test]
fn a_file_of_outdated_lines_shrinks_and_keeps_what_is_written_meanwhile() {
    let (rig, long) = (Rig::new(), Key::Core("x".repeat(100_000)));
    let mut store = rig.open();
    for _ in 0..6 {
        store
            .write(&[(long.clone(), Some(Value::Present)), (long.clone(), None), core("a")])
            .unwrap();
    }
    store = rig.open();
    store.journal.maintain().unwrap();
    store.write(&[core("b")]).unwrap();
    let has_shrunk = |_| {
        std::thread::sleep(std::time::Duration::from_millis(10));
        store.journal.maintain().is_ok() && rig.len() < 100
    };
    assert!((0..6000).any(has_shrunk));
    store.write(&[core("c")]).unwrap();
    assert_eq!(rig.names(), "abc");
}

#[test]
fn a_successor_reads_what_has_been_written_since_it_opened_the_file() {
    for exists_first in [false, true] {
        let rig = Rig::new();
        let mut old = rig.open();
        old.write(&Vec::from_iter(exists_first.then(|| core("a")))).unwrap();
        let mut new = rig.open();
        old.write(&[core("b")]).unwrap();
        assert_eq!(new.journal.read_more().unwrap(), [core("b")]);
        new.write(&[core("c")]).unwrap();
        assert!(rig.names().ends_with("bc"));
    }
}
