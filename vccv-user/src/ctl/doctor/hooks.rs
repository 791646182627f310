//! Checks hooks inside the service's sandbox. It runs none of them, since they move traffic.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::process::{Command, Stdio};

use super::{Findings, Grade};
use crate::config::Config;

const UNIT: &str = "vccvd.service";
const WIDEN: &str = "or widen the sandbox with `systemctl edit vccvd`";
/// The settings that decide which files a process of the unit can reach, by how they start.
const SANDBOX: &[&str] = &[
    "User=",
    "Group=",
    "SupplementaryGroups=",
    "CapabilityBoundingSet=",
    "AmbientCapabilities=",
    "Protect",
    "Private",
    "ReadWritePaths=",
    "ReadOnlyPaths=",
    "InaccessiblePaths=",
    "ExecPaths=",
    "NoExecPaths=",
    "Bind",
    "TemporaryFileSystem=",
    "StateDirectory",
    "LogsDirectory",
];
/// How much of a script is searched for the files that it writes.
const MOST_BYTES: u64 = 1 << 20;

/// Something that a hook must be able to do with a file.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Access {
    Run(String),
    Write(String),
}

impl Access {
    /// What shows in a hook's words and, if it is a script, in its text.
    fn of_hook(words: &[String]) -> BTreeSet<Self> {
        let mut start: Vec<u8> = Vec::new();
        let Some(program) = words.first() else { return BTreeSet::new() };
        File::open(program).and_then(|file| file.take(MOST_BYTES).read_to_end(&mut start)).ok();
        Self::of_text(words, &String::from_utf8_lossy(&start))
    }

    fn of_text(words: &[String], text: &str) -> BTreeSet<Self> {
        let script = text.strip_prefix("#!").unwrap_or_default();
        let interpreter = script.split_whitespace().next().map(String::from);
        let lines = script.lines().chain(words.iter().flat_map(|word| word.lines()));
        let code = lines.filter(|line| !line.trim_start().starts_with('#'));
        let written = code.flat_map(|line| line.split('>').skip(1)).filter_map(redirected_to);
        let run = words.first().cloned().into_iter().chain(interpreter);
        run.map(Self::Run).chain(written.map(Self::Write)).collect()
    }

    /// A shell script, and its argument.
    fn test(&self) -> [&str; 2] {
        match self {
            Self::Run(path) => [r#"test -f "$0" && test -x "$0""#, path],
            Self::Write(path) => {
                [r#"if test -e "$0"; then test -w "$0"; else test -w "$(dirname "$0")"; fi"#, path]
            }
        }
    }
}

/// The absolute path that follows a shell's `>`. A name with a variable counts by its folder.
fn redirected_to(rest: &str) -> Option<String> {
    let word = rest.trim_start().trim_start_matches(['"', '\'']);
    let path = word.split(|c: char| c.is_whitespace() || "\"';&|)".contains(c)).next()?;
    let fixed = path.split_once('$').map_or(path.to_owned(), |(start, _)| format!("{start}x"));
    (fixed.starts_with('/') && !fixed.starts_with("/dev/")).then_some(fixed)
}

/// The installed unit's sandbox, with its drop-ins. `None` if systemd does not run or lacks the unit.
fn sandbox() -> Option<Vec<String>> {
    Path::new("/run/systemd/system").exists().then_some(())?;
    let output = Command::new("systemctl").args(["cat", UNIT]).output().ok()?;
    output.status.success().then(|| sandbox_of(&String::from_utf8_lossy(&output.stdout)))
}

fn sandbox_of(unit: &str) -> Vec<String> {
    let setting = |line: &str| {
        let (key, value) = line.split_once('=')?;
        let (line, folders) =
            (format!("{}={}", key.trim(), value.trim()), value.split_whitespace());
        if key.trim() == "RuntimeDirectory" {
            // As it stands, systemd would remove the daemon's folder when the check ends.
            let paths: Vec<String> = folders.map(|folder| format!("-/run/{folder}")).collect();
            return (!paths.is_empty()).then(|| format!("ReadWritePaths={}", paths.join(" ")));
        }
        SANDBOX.iter().any(|start| line.starts_with(start)).then_some(line)
    };
    unit.replace("\\\n", " ").lines().filter_map(setting).collect()
}

/// Runs a shell script, inside a sandbox if there is one. True if it succeeds.
fn passes(sandbox: Option<&[String]>, [script, argument]: [&str; 2]) -> bool {
    let mut command = Command::new(if sandbox.is_some() { "systemd-run" } else { "env" });
    if let Some(settings) = sandbox {
        command.args(["--quiet", "--collect", "--no-ask-password", "--wait", "--pipe"]);
        command.args(settings.iter().map(|setting| format!("--property={setting}")));
    }
    // systemd would expand a variable itself.
    let escape = |word: &str| if sandbox.is_some() { word.replace('$', "$$") } else { word.into() };
    // It never fails, or systemd would log that.
    let script = format!("if {script}; then echo yes; fi");
    command.args(["/bin/sh", "-c"]).args([&script, argument].map(escape));
    command.stdin(Stdio::null()).output().is_ok_and(|output| output.stdout == b"yes\n")
}

impl Findings {
    pub(super) fn hooks(&mut self, config: &Config) {
        let hooks =
            config.sessions.iter().filter_map(|session| Some(&session.actions.as_ref()?.hook));
        let hooks: BTreeSet<&Vec<String>> = hooks.filter(|words| !words.is_empty()).collect();
        let needs: BTreeSet<(&str, Access)> = (hooks.into_iter())
            .flat_map(|words| Access::of_hook(words).into_iter().map(|need| (&*words[0], need)))
            .collect();
        let mut sandbox = (!needs.is_empty()).then(sandbox).flatten();
        if sandbox.take_if(|settings| !passes(Some(settings), ["true", "sh"])).is_some() {
            let remedy = "run doctor as root, to check them as the service would run them";
            self.add("hooks", "cannot enter the service's sandbox", Some((Grade::Warning, remedy)));
        }
        let mut faulty: BTreeSet<&str> = BTreeSet::new();
        for (program, need) in &needs {
            if !passes(sandbox.as_deref(), need.test()) {
                let is_sandboxed = sandbox.is_some() && passes(None, need.test());
                let (found, remedy) = explain(need, is_sandboxed);
                self.add(&format!("hook {program}"), found, Some((Grade::Warning, &remedy)));
                faulty.insert(program);
            }
        }
        let programs: BTreeSet<&str> = needs.iter().map(|(program, _)| *program).collect();
        let found = if sandbox.is_some() { "the service can run it" } else { "it can be run" };
        for program in programs.difference(&faulty) {
            self.add(&format!("hook {program}"), found, None);
        }
    }
}

/// `is_sandboxed` says that only the sandbox is in the way.
fn explain(need: &Access, is_sandboxed: bool) -> (String, String) {
    match (need, is_sandboxed) {
        (Access::Run(path), true) => (
            format!("the service's sandbox hides {path}"),
            format!(
                "move it to /usr/local/bin, {WIDEN}: BindReadOnlyPaths={path} and ProtectHome=tmpfs"
            ),
        ),
        (Access::Run(path), false) => (
            format!("{path} is missing, or not executable"),
            format!("install it, and run `chmod +x {path}`"),
        ),
        (Access::Write(path), is_sandboxed) => {
            let folder = Path::new(path).parent().unwrap_or(Path::new("/")).display();
            if is_sandboxed {
                (
                    format!("the service's sandbox forbids it to write in {folder}"),
                    format!("write in $VCCV_HOOK_DIR, {WIDEN}: ReadWritePaths={folder}"),
                )
            } else {
                (
                    format!("it cannot write in {folder}"),
                    "make that folder, or change its mode".into(),
                )
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_script_needs_its_interpreter_and_the_files_that_it_redirects_to() {
        let script = "#!/bin/bash -e\n# a > /not/this\necho a >>/var/log/a 2>&1; echo b > \"/var/b/$VCCV_NAME\"\nc >/dev/null > relative";
        let needs = Access::of_text(&["/hook".into(), "date > /var/c".into()], script);
        let run = ["/bin/bash", "/hook"].map(|path| Access::Run(path.into()));
        let written = ["/var/b/x", "/var/c", "/var/log/a"].map(|path| Access::Write(path.into()));
        assert_eq!(needs, run.into_iter().chain(written).collect());
        assert_eq!(Access::of_text(&["/binary".into()], "\x7fELF > /var/a").len(), 1);
    }

    #[test]
    fn the_sandbox_keeps_the_order_of_drop_ins_and_leaves_the_daemons_folder_alone() {
        let unit = "ExecStart=/x\nProtectHome=yes\nRuntimeDirectory=vccv\n# ProtectHome=no\nProtectHome = tmpfs";
        assert_eq!(
            sandbox_of(unit),
            ["ProtectHome=yes", "ReadWritePaths=-/run/vccv", "ProtectHome=tmpfs"]
        );
    }
}
