//! Installs missing tools, and says what it installs.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, iter};

use anyhow::{Context, Result, ensure};

use crate::shell::{cargo, find, output, privileged, run};

/// A program or file, and the Debian package that has it.
pub type Tool = (&'static str, &'static str);

pub const LAB: &[Tool] =
    &[("ip", "iproute2"), ("nft", "nftables"), ("ethtool", "ethtool"), ("ping", "iputils-ping")];
pub const PEERS: &[Tool] = &[("bird", "bird2"), ("/usr/lib/frr/bfdd", "frr")];
pub const FORWARDERS: &[Tool] = &[("ovs-vswitchd", "openvswitch-switch")];
pub const INSPECTORS: &[Tool] =
    &[("tshark", "tshark"), ("bpftool", "bpftool"), ("promtool", "prometheus"), ("tmux", "tmux")];
pub const PACKAGE_INSPECTORS: &[Tool] = &[("lintian", "lintian"), ("systemd-analyze", "systemd")];
pub const PACKAGING: &[Tool] = &[("dpkg-shlibdeps", "dpkg-dev"), ("strip", "binutils")];
pub const VM: &[Tool] = &[
    ("/usr/share/doc/busybox-static/copyright", "busybox-static"),
    ("depmod", "kmod"),
    ("mmdebstrap", "mmdebstrap"),
    ("mkfs.ext4", "e2fsprogs"),
];

const LLVM: &[Tool] = &[
    ("/usr/lib/llvm-22/include/llvm-c", "llvm-22-dev"),
    ("/usr/lib/llvm-22/bin/llvm-objcopy", "llvm-22"),
];
pub const LLVM_BIN: &str = "/usr/lib/llvm-22/bin";
const BPF_LINKER_VERSION: &str = "0.13.0";

pub fn everything() -> Result<()> {
    install(
        &[LAB, PEERS, FORWARDERS, INSPECTORS, PACKAGE_INSPECTORS, PACKAGING, VM, LLVM].concat(),
    )?;
    crate::vm::prepare()?;
    bpf_toolchain().map(drop)
}

pub fn fuzzer() -> Result<()> {
    install(&[("c++", "g++")])?;
    if find("cargo-fuzz").is_none() {
        eprintln!("xtask: installing cargo-fuzz");
        run(cargo().args(["install", "cargo-fuzz", "--locked", "--version", "0.13.2"]))?;
    }
    Ok(())
}

pub fn has(tools: &[Tool]) -> bool {
    tools.iter().all(|(file, _)| find(file).is_some())
}

pub fn install(tools: &[Tool]) -> Result<()> {
    let missing = tools.iter().filter(|(file, _)| find(file).is_none());
    apt_install(&missing.map(|&(_, package)| package).collect::<Vec<&str>>())
}

fn apt_install(packages: &[&str]) -> Result<()> {
    if packages.is_empty() {
        return Ok(());
    }
    let names = packages.join(" ");
    ensure!(find("apt-get").is_some(), "install the equivalents of Debian's {names}, then retry");
    eprintln!("xtask: installing {names}");
    run(privileged("apt-get")?.args(["update", "-qq"]))?;
    // --no-remove: rustc-web conflicts with Debian's rustc and rustup, which may be in use.
    run(privileged("env")?
        .args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "install", "-qq", "--yes"])
        .args(["--no-remove", "--no-install-recommends"])
        .args(packages))
    .with_context(|| format!("cannot install {names} as things stand; nothing was removed"))
}

/// A compiler that has the standard library's source, which the BPF target needs.
pub struct Toolchain {
    pub cargo: PathBuf,
    pub rustc: PathBuf,
    pub sysroot: PathBuf,
}

impl Toolchain {
    fn with_source(rustc: &Path) -> Option<Self> {
        let sysroot = PathBuf::from(output(Command::new(rustc).args(["--print", "sysroot"])).ok()?);
        let (cargo, rustc) = (sysroot.join("bin/cargo"), sysroot.join("bin/rustc"));
        let complete = sysroot.join("lib/rustlib/src/rust/library/core").exists() && cargo.exists();
        complete.then_some(Self { cargo, rustc, sysroot })
    }
}

pub fn bpf_toolchain() -> Result<Toolchain> {
    let toolchain = compiler()?;
    install(LLVM)?;
    if find("bpf-linker").is_none() {
        eprintln!("xtask: installing bpf-linker {BPF_LINKER_VERSION} (about two minutes)");
        let path = env::var_os("PATH").unwrap_or_default();
        let path = env::join_paths(iter::once(LLVM_BIN.into()).chain(env::split_paths(&path)))?;
        run(cargo()
            .env("PATH", path)
            .args(["install", "bpf-linker", "--locked", "--version", BPF_LINKER_VERSION])
            .args(["--no-default-features", "--features", "llvm-22"]))?;
    }
    Ok(toolchain)
}

fn compiler() -> Result<Toolchain> {
    let installed =
        || ["rustc", "/usr/bin/rustc"].iter().find_map(|c| Toolchain::with_source(Path::new(c)));
    if let Some(toolchain) = installed() {
        return Ok(toolchain);
    }
    eprintln!("xtask: installing the Rust standard library's source");
    if output(Command::new("rustup").args(["component", "add", "rust-src"])).is_err() {
        eprintln!("xtask: rustup cannot supply it; Debian's compiler will build the XDP program");
        apt_install(&["rustc-web", "cargo-web", "rust-web-src"])?;
    }
    installed().context("found no Rust compiler with rust-src; run `rustup component add rust-src`")
}
