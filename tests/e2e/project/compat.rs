//! Names that live on only for released callers stand in `compat`, and the product uses none.

use test_case::test_case;

use super::sources::Sources;

fn faults(sources: &Sources) -> Vec<String> {
    let (compat, product): (Vec<_>, Vec<_>) =
        sources.modules().partition(|(name, _)| name.ends_with("::compat"));
    assert!(!compat.is_empty(), "there is no compat module");
    let targets: Vec<String> = compat.iter().map(|(name, _)| name.to_string()).collect();
    let mut faults: Vec<String> = Vec::new();
    for (name, module) in product {
        faults.extend(sources.private_uses(name, &targets));
        let called = compat.iter().flat_map(|(_, old)| old.methods.intersection(&module.calls));
        faults.extend(called.map(|method| format!("{name} calls {method}")));
        if module.has_deprecated_item {
            faults.push(format!("{name} has a deprecated item, which belongs in compat"));
        }
    }
    faults
}

#[test]
fn the_product_uses_nothing_in_compat() {
    let faults = faults(&Sources::product());
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test_case("" => 0; "a re-export alone")]
#[test_case("use crate::compat::Old as Mine;" => 1; "an import")]
#[test_case("fn f(_: Old) {}" => 1; "beside the re-export")]
#[test_case("mod child { use super::*; fn f(_: Old) {} }" => 1; "through a glob")]
#[test_case("fn f(new: New) { new.old(); }" => 1; "a method")]
#[test_case("fn f(new: New) { dbg!(new.old()); }" => 1; "a method in a macro")]
#[test_case("fn f() { New::old(&New); }" => 1; "a method by its path")]
#[test_case("#[deprecated] pub fn f() {}" => 1; "a deprecated item")]
fn faults_are_counted(code: &str) -> usize {
    let compat = "pub use crate::engine::New as Old; impl Old { pub fn old(&self) {} }";
    let engine = format!("pub struct New; pub use crate::compat::Old; {code}");
    faults(&Sources::sample(&format!("mod compat {{ {compat} }} mod engine {{ {engine} }}"))).len()
}
