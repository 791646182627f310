//! `cargo install --git`.

use std::path::PathBuf;
use std::process::Command;

use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test --builds`"]
fn an_install_from_a_git_url_brings_a_pseudowire_up() {
    let (lab, bin) = (
        Lab::bridged().unwrap(),
        PathBuf::from(std::env::var_os("VCCV_INSTALLED").unwrap()).join("bin"),
    );
    install(&bin.join("vccvd"), &lab.file("pe-a.vccvd")).unwrap();
    let [a, _b] = simple_pair(&lab, "", 1);
    assert_contains(
        &output(
            Command::new(bin.join("vccvctl"))
                .arg("--socket")
                .arg(&a.socket)
                .args(["show", "--state", "up"]),
        )
        .unwrap(),
        &["pw0"],
    );
}
