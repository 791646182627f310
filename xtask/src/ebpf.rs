//! Compiles the XDP program, and the benchmark's.

#[path = "../../vccv-user/bpf/stamp.rs"]
mod stamp;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};

use crate::setup::{LLVM_BIN, bpf_toolchain};
use crate::shell::{cargo_home, find, run, target_dir, workspace};

const CHECKED_IN: &str = "vccv-user/bpf";
pub const PRODUCT: &str = "vccv.bpf.o";
/// Each program of `vccv-ebpf`, and the object that is made from it.
const OBJECTS: [(&str, &str); 2] = [("vccv-ebpf", PRODUCT), ("vccv-baselines", "baselines.bpf.o")];
const TARGET: &str = "bpfel-unknown-none";

/// Replaces the checked-in objects and their stamp.
pub fn update() -> Result<()> {
    let dir = compile()?;
    for (_, object) in OBJECTS {
        fs::write(workspace().join(CHECKED_IN).join(object), fs::read(dir.join(object))?)?;
        eprintln!("xtask: wrote {CHECKED_IN}/{object}");
    }
    Ok(fs::write(workspace().join(stamp::STAMP), stamp::stamp(workspace())?)?)
}

/// Compiles the objects, and returns the folder that holds them.
pub fn compile() -> Result<PathBuf> {
    let toolchain = bpf_toolchain()?;
    let linker = find("bpf-linker").context("bpf-linker is not on PATH")?;
    let mut flags: Vec<String> = vec![
        format!("--cfg=bpf_target_arch=\"{}\"", env::consts::ARCH),
        format!("-Clinker={}", linker.display()),
        "-Clink-arg=--btf".into(),
        "-Ctarget-cpu=v3".into(),
    ];
    // BTF names source files, and the object must not describe the machine that built it.
    let mut remap = |from: &Path, to: &str| {
        flags.push(format!("--remap-path-prefix={}={to}", from.display()));
    };
    remap(&toolchain.sysroot, "rust");
    remap(&toolchain.sysroot.join("lib/rustlib/src/rust").canonicalize()?, "rust");
    for registry in fs::read_dir(cargo_home().join("registry/src")).into_iter().flatten() {
        remap(&registry?.path(), "crates");
    }
    remap(workspace(), ".");

    let dir = target_dir().join("ebpf");
    run(Command::new(&toolchain.cargo)
        .current_dir(workspace())
        .env("RUSTC", &toolchain.rustc)
        .env("RUSTC_BOOTSTRAP", "1")
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
        .args(["build", "--locked", "--package", "vccv-ebpf", "--profile", "bpf"])
        .args(["--target", TARGET, "-Z", "build-std=core", "--target-dir"])
        .arg(&dir))?;
    for (program, object) in OBJECTS {
        run(Command::new(Path::new(LLVM_BIN).join("llvm-objcopy"))
            .arg("--strip-debug")
            .arg(dir.join(TARGET).join("bpf").join(program))
            .arg(dir.join(object)))?;
    }
    Ok(dir)
}
