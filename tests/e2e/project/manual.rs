//! The manual's commands work, and its samples of output are what vccv prints.

use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sched::{CloneFlags, unshare};

use crate::support::*;

fn page(name: &str) -> String {
    std::fs::read_to_string(source(name)).unwrap()
}

/// Each block's language and text.
fn blocks(name: &str) -> Vec<(String, String)> {
    let text = page(name);
    let fenced = text.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap());
    fenced.map(|(language, body)| (language.into(), body.into())).collect()
}

/// Without what differs from run to run: numbers, their units, and the columns' widths.
fn shape(line: &str) -> String {
    let word = |word: &str| {
        if word.contains(|c: char| c.is_ascii_digit()) { "N".to_owned() } else { word.into() }
    };
    line.split_whitespace().map(word).collect::<Vec<_>>().join(" ")
}

/// A line of `...` stands for any number of lines.
fn fits(sample: &[String], printed: &[String]) -> bool {
    match sample.split_first() {
        Some((line, rest)) if line == "..." => {
            (0..=printed.len()).any(|skipped| fits(rest, &printed[skipped..]))
        }
        Some((line, rest)) => printed.first() == Some(line) && fits(rest, &printed[1..]),
        None => printed.is_empty(),
    }
}

/// An operator's shell, in a folder whose `*.pid` files name the daemons that it started.
struct Terminal<'a> {
    lab: &'a Lab,
    dir: PathBuf,
}

impl Terminal<'_> {
    fn run(&self, script: &str) -> anyhow::Result<String> {
        let path =
            format!("{}:{}", binary("vccvd").parent().unwrap().display(), std::env::var("PATH")?);
        output(
            self.lab
                .wire
                .command("bash")
                .current_dir(&self.dir)
                .env("PATH", path)
                .args(["-ec", script]),
        )
    }

    fn follow(&self, (language, body): &(String, String)) {
        match language.as_str() {
            "sh" => drop(self.run(body).unwrap()),
            "toml" => {
                let name = body.lines().next().unwrap().trim_start_matches("# ");
                std::fs::write(self.dir.join(name), body).unwrap();
            }
            _ => format!("\n{body}").split("\n# ").skip(1).for_each(|sample| self.check(sample)),
        }
    }

    fn check(&self, sample: &str) {
        let (command, expected) = sample.split_once('\n').unwrap();
        let shapes = |text: &str| text.trim().lines().map(shape).collect::<Vec<_>>();
        let mut printed = String::new();
        let result = wait::until("the sample", || {
            printed = self.run(command).unwrap_or_else(|error| error.to_string());
            Ok(fits(&shapes(expected), &shapes(&printed)))
        });
        assert!(result.is_ok(), "# {command}\n{printed}");
    }
}

impl Drop for Terminal<'_> {
    fn drop(&mut self) {
        self.run("kill -9 $(cat *.pid)").ok();
    }
}

fn follow_the_manual(lab: &Lab) {
    // From here on, this thread and its children have their own /run and their own pins.
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    let private =
        "mount --make-rprivate /; mount -t tmpfs none /run; mount -t bpf none /sys/fs/bpf";
    output(Command::new("sh").args(["-ec", private])).unwrap();
    let terminal = Terminal { lab, dir: lab.file("") };
    let mut tutorial = blocks("docs/tutorial.md");
    let tidying = tutorial.pop().unwrap();
    tutorial.iter().for_each(|block| terminal.follow(block));
    let samples = |name: &str| {
        let samples: Vec<_> =
            blocks(name).into_iter().filter(|(language, _)| language == "console").collect();
        assert!(!samples.is_empty());
        samples.iter().for_each(|block| terminal.follow(block));
    };
    samples("docs/cli.md");
    terminal.run("sed -i 's/^local_label.*/local_label = 1001/; s/^remote_label.*/remote_label = 2001/' b.toml").unwrap();
    terminal.run("vccvctl -s /run/vccv/pe-b.sock reload").unwrap();
    samples("docs/troubleshooting.md");
    terminal.follow(&tidying);
    assert!(!Path::new("/run/netns/pe-a").exists());
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn the_tutorial_works_and_the_samples_of_output_are_true() {
    let lab = Lab::empty().unwrap();
    std::thread::scope(|scope| drop(scope.spawn(|| follow_the_manual(&lab))));
}

#[test]
fn every_link_leads_to_a_page_and_a_heading() {
    let pages = std::fs::read_dir(source("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = pages
        .chain([source("README.md")])
        .filter(|path| path.extension().unwrap_or_default() == "md");
    let anchor = |heading: &str| {
        let kept = heading
            .trim_start_matches('#')
            .trim()
            .chars()
            .filter(|c| c.is_alphanumeric() || " -_".contains(*c));
        kept.collect::<String>().to_lowercase().replace(' ', "-")
    };
    let mut links: Vec<(PathBuf, String)> = Vec::new();
    for path in pages {
        let text = std::fs::read_to_string(&path).unwrap();
        for link in text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap()) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            links.push((
                if file.is_empty() { path.clone() } else { path.with_file_name(file) },
                heading.into(),
            ));
        }
    }
    assert_each(&links, |(path, heading)| {
        let has_heading = |text: String| {
            text.lines().any(|line| line.starts_with('#') && anchor(line) == *heading)
        };
        path.exists()
            && (heading.is_empty() || std::fs::read_to_string(path).is_ok_and(has_heading))
    });
}
