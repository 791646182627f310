//! The library's modules, and the daemon's owners, use only what the architecture page allows.

use test_case::test_case;

use super::sources::Sources;

/// Returns the full paths of modules of the library.
fn in_library(modules: &[&str]) -> Vec<String> {
    modules.iter().map(|module| format!("vccv_user::{module}")).collect()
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
    let (sources, mut faults) = (Sources::product(), Vec::<String>::new());
    for (index, layer) in layers.iter().enumerate() {
        let later = in_library(&layers[index + 1..].concat());
        faults.extend(in_library(layer).iter().flat_map(|module| sources.uses(module, &later)));
    }
    faults.extend(sources.uses("vccv_user::ctl", &in_library(&["daemon"])));
    for module in in_library(&["wire", "proto"]) {
        faults.extend(sources.uses(&module, &["clap".into(), "tokio".into()]));
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn an_owner_uses_only_the_owners_before_it() {
    let owners =
        ["interfaces", "paths", "monitors", "pseudowires", "services", "plan", "pe", "shell"];
    let (sources, mut faults) = (Sources::product(), Vec::<String>::new());
    let in_daemon = |name: &&str| format!("vccv_user::daemon::{name}");
    for (index, owner) in owners.iter().enumerate() {
        // The PE holds the clients' events and the store, and no owner knows of either.
        let others = ["clients", "restart"].iter().filter(|_| !["pe", "shell"].contains(owner));
        let barred: Vec<String> = owners[index + 1..].iter().chain(others).map(in_daemon).collect();
        faults.extend(sources.uses(&in_daemon(owner), &barred));
    }
    // The devices' thread gives the engines the sockets that it has opened.
    let [user, used] = ["interfaces::devices", "monitors::engines"].each_ref().map(in_daemon);
    let allowed = sources.uses(&user, &[used]);
    faults.retain(|fault| !allowed.contains(fault));
    assert!(faults.is_empty(), "{faults:#?}");
}

/// Returns whether `code`, in a module `low`, is found to use a module `high`.
fn uses_high(code: &str) -> bool {
    let others = "pub use high::Thing as Alias; mod high { pub struct Thing; } mod higher {}";
    let sources = Sources::sample(&format!("{others} mod low {{ {code} }}"));
    !sources.uses("sample::low", &["sample::high".into()]).is_empty()
}

#[test_case("use crate::high::Thing;"; "plain")]
#[test_case("use crate::{higher, high};"; "grouped")]
#[test_case("use crate::{higher::{self}, high::{self as h, Thing}};"; "nested and renamed")]
#[test_case("pub use crate::high::*;"; "glob")]
#[test_case("mod inner { use super::super::high; }"; "relative")]
#[test_case("use crate::Alias;"; "through a re-export")]
#[test_case("use super::*; fn f(_: Vec<high::Thing>) {}"; "through a glob")]
#[test_case("use crate as root; fn f() { root::high::Thing; }"; "through a renamed crate")]
#[test_case("fn f() { use crate::{high}; }"; "in a function")]
#[test_case("fn f() { vec![(1, crate::high::Thing)]; }"; "in a macro")]
#[test_case("#[derive(crate::high::Thing)] struct S;"; "in an attribute")]
#[test_case("#[cfg(test)] mod tests {} use crate::high;"; "after the tests")]
fn a_use_is_found(code: &str) {
    assert!(uses_high(code));
}

#[test_case("use crate::higher;"; "a longer name")]
#[test_case("/* crate::high */ const S: &str = \"crate::high\";"; "a comment or a string")]
#[test_case("use super::*; mod high {} use high::Own;"; "its own module of that name")]
#[test_case("#[cfg(test)] mod tests { use crate::high; }"; "its tests")]
fn this_is_no_use(code: &str) {
    assert!(!uses_high(code));
}
