//! Builds the Debian package from the binaries beside this one.
//!
//! `dpkg-deb` does the packing. `cargo-deb` would be one more tool to compile on each new
//! machine, and the manual pages and completions would still have to be made here.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use vccv_lab::{binary, output};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const DOC: &str = "usr/share/doc/vccv";

#[derive(clap::Args)]
pub struct Options {
    /// The file to write
    #[arg(long, value_name = "FILE", default_value = concat!("target/vccv_", env!("CARGO_PKG_VERSION"), ".deb"))]
    out: PathBuf,
}

/// The tree that becomes the package.
struct Root(PathBuf);

impl Root {
    fn copy(&self, from: &Path, to: &str, mode: &str) -> Result<()> {
        output(Command::new("install").args(["-D", "-m", mode]).arg(from).arg(self.0.join(to)))
            .map(drop)
    }

    fn write(&self, to: &str, bytes: &[u8]) -> Result<()> {
        let mut file = tempfile::NamedTempFile::new()?;
        file.write_all(bytes)?;
        self.copy(file.path(), to, "644")
    }

    fn write_compressed(&self, to: &str, bytes: &[u8]) -> Result<()> {
        self.write(to, bytes)?;
        output(Command::new("gzip").arg("-9n").arg(self.0.join(to))).map(drop)
    }

    fn add_manuals(&self, command: clap::Command) -> Result<()> {
        let (name, mut page) =
            (command.get_display_name().unwrap_or(command.get_name()).to_owned(), Vec::new());
        command.get_subcommands().try_for_each(|sub| self.add_manuals(sub.clone()))?;
        clap_mangen::Man::new(command)
            .section("8")
            .source(format!("vccv {VERSION}"))
            .render(&mut page)?;
        self.write_compressed(&format!("usr/share/man/man8/{name}.8"), &page)
    }

    fn add_program(&self, command: clap::Command, folder: &str) -> Result<()> {
        let (name, mut command) =
            (command.get_name().to_owned(), command.disable_help_subcommand(true));
        self.copy(&binary(&name), &format!("{folder}/{name}"), "755")?;
        output(
            Command::new("strip")
                .args(["--remove-section=.comment"])
                .arg(self.0.join(folder).join(&name)),
        )?;
        for (shell, path) in [
            (Shell::Bash, format!("bash-completion/completions/{name}")),
            (Shell::Zsh, format!("zsh/vendor-completions/_{name}")),
            (Shell::Fish, format!("fish/vendor_completions.d/{name}.fish")),
        ] {
            let mut script: Vec<u8> = Vec::new();
            clap_complete::generate(shell, &mut command, &name, &mut script);
            self.write(&format!("usr/share/{path}"), &script)?;
        }
        command.build();
        self.add_manuals(command)
    }
}

pub fn run(options: &Options) -> Result<()> {
    let (source, work) =
        (Path::new(env!("CARGO_MANIFEST_DIR")).join("../.."), tempfile::tempdir()?);
    let root = Root(work.path().join("debian/vccv"));
    root.add_program(vccv_user::daemon::Arguments::command(), "usr/sbin")?;
    root.add_program(vccv_user::ctl::Arguments::command(), "usr/bin")?;
    root.copy(&source.join("packaging/vccvd.service"), "lib/systemd/system/vccvd.service", "644")?;
    root.copy(&source.join("examples/vccvd.toml"), "etc/vccv/vccvd.toml", "644")?;
    root.write("DEBIAN/conffiles", b"/etc/vccv/vccvd.toml\n")?;
    for script in ["postinst", "prerm", "postrm"] {
        root.copy(&source.join("packaging").join(script), &format!("DEBIAN/{script}"), "755")?;
    }
    root.copy(&source.join("packaging/copyright"), &format!("{DOC}/copyright"), "644")?;
    root.copy(&source.join("LICENSE-MIT"), &format!("{DOC}/MIT"), "644")?;
    for (from, to) in [("docs/.", ""), ("examples", "examples")] {
        output(Command::new("cp").arg("-r").arg(source.join(from)).arg(root.0.join(DOC).join(to)))?;
    }
    let date = output(Command::new("date").arg("-uR"))?;
    let changelog = format!(
        "vccv ({VERSION}) unstable; urgency=medium\n\n  * Version {VERSION}.\n\n -- vccv developers <vccv@example.org>  {date}"
    );
    root.write_compressed(&format!("{DOC}/changelog"), changelog.as_bytes())?;

    // dpkg-shlibdeps wants to be in a source package.
    fs::write(
        work.path().join("debian/control"),
        "Source: vccv\n\nPackage: vccv\nArchitecture: any\n",
    )?;
    let programs = ["usr/sbin/vccvd", "usr/bin/vccvctl"].map(|path| root.0.join(path));
    let depends =
        output(Command::new("dpkg-shlibdeps").arg("-O").args(programs).current_dir(work.path()))?;
    let control = fs::read_to_string(source.join("packaging/control"))?
        .replace("@VERSION@", VERSION)
        .replace("@ARCHITECTURE@", output(Command::new("dpkg").arg("--print-architecture"))?.trim())
        .replace("@DEPENDS@", depends.trim().split_once('=').context("no dependencies found")?.1);
    root.write("DEBIAN/control", control.as_bytes())?;
    output(Command::new("chmod").args(["-R", "u=rwX,go=rX"]).arg(&root.0))?;
    options.out.parent().map(fs::create_dir_all).transpose()?;
    output(
        Command::new("dpkg-deb")
            .args(["--root-owner-group", "-Zgzip", "--build"])
            .arg(&root.0)
            .arg(&options.out),
    )?;
    println!("Wrote {}.", options.out.display());
    Ok(())
}
