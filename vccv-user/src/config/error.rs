//! Configuration errors, as `file:line: where: what; remedy`.

use std::fmt;
use std::path::Path;

/// One fault, at a byte offset in the text.
#[derive(Debug)]
pub(super) struct Problem {
    pub offset: usize,
    pub message: String,
}

/// Every fault that was found, one a line.
#[derive(Debug)]
pub struct Error(Vec<String>);

impl Error {
    pub(super) fn in_file(path: &Path, message: impl fmt::Display) -> Self {
        Self(vec![format!("{}: {message}", path.display())])
    }

    pub(super) fn of_lines(lines: Vec<String>) -> Self {
        Self(lines)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join("\n"))
    }
}

impl std::error::Error for Error {}

/// Turns offsets into `file:line`.
pub(super) struct Places<'a> {
    path: &'a Path,
    line_ends: Vec<usize>,
}

impl<'a> Places<'a> {
    pub fn new(path: &'a Path, text: &str) -> Self {
        Self { path, line_ends: text.match_indices('\n').map(|(at, _)| at).collect() }
    }

    pub fn describe(&self, problem: &Problem) -> String {
        format!("{}: {}", self.of(problem.offset), problem.message)
    }

    pub fn of(&self, offset: usize) -> String {
        format!(
            "{}:{}",
            self.path.display(),
            1 + self.line_ends.partition_point(|&end| end < offset)
        )
    }
}
