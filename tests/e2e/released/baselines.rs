//! The benchmark's XDP programs, which version 0.1.0 had in the product's object.

use vccv_user::dataplane::{OBJECT, Program};

use crate::support::pe::customer_frame;
use crate::support::*;

const ENTRIES: [&str; 4] = ["vccv_empty", "vccv_redirect", "vccv_reflect", "vccv_swap"];
const XDP_PASS: u32 = 2;
const XDP_TX: u32 = 3;
const XDP_REDIRECT: u32 = 4;

fn has_program(file: &[u8], entry: &str) -> bool {
    String::from_utf8_lossy(file).contains(entry)
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
#[allow(deprecated)]
fn the_released_functions_still_load_them() {
    let frame = customer_frame("88b5", 60);
    let action = |program: Program| program.test_run(&frame, 1).unwrap().0;
    assert_eq!(action(Program::load_empty(OBJECT).unwrap()), XDP_PASS);
    let actions = ENTRIES.map(|entry| action(Program::load_baseline(OBJECT, entry).unwrap()));
    assert_eq!(actions, [XDP_PASS, XDP_REDIRECT, XDP_TX, XDP_REDIRECT]);
    assert_eq!(action(Program::load_baseline(OBJECT, "vccv_linear").unwrap()), XDP_PASS);
}

#[test]
#[ignore = "needs the programs; run `cargo xtask test`"]
fn the_product_does_not_carry_them() {
    assert_each(&ENTRIES, |entry| has_program(vccv_lab::baselines::OBJECT, entry));
    for program in ["vccvd", "vccvctl"] {
        let file = std::fs::read(binary(program)).unwrap();
        assert!(has_program(&file, "vccv_linear"));
        assert_each(&ENTRIES, |entry| !has_program(&file, entry));
    }
}
