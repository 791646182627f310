//! The files that `include` names.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern};

/// As in a shell, so that `*` matches no editor's hidden file.
const OPTIONS: MatchOptions = MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: true,
};

/// Each file once, in the order of the patterns and then of the names. `main` is left out.
pub(super) fn files(patterns: &[PathBuf], main: &Path) -> Result<Vec<PathBuf>, String> {
    let dir = main.parent().unwrap_or(main);
    let mut seen: HashSet<PathBuf> = HashSet::from_iter(main.canonicalize().ok());
    let mut found: Vec<PathBuf> = Vec::new();
    for pattern in patterns {
        let is_new = |path: &PathBuf| seen.insert(path.canonicalize().unwrap_or(path.clone()));
        found.extend(matching(dir, pattern)?.into_iter().filter(is_new));
    }
    Ok(found)
}

/// A folder that cannot be read is an error, or a reload would remove all its sessions.
fn matching(dir: &Path, pattern: &Path) -> Result<Vec<PathBuf>, String> {
    let has_wildcard = |path: &Path| path.to_string_lossy().contains(['*', '?', '[']);
    if !has_wildcard(pattern) {
        return Ok(vec![dir.join(pattern)]);
    }
    let (Some(folder), Some(name)) =
        (pattern.parent().filter(|f| !has_wildcard(f)), pattern.file_name())
    else {
        return Err(format!("{pattern:?} has a wildcard in a folder's name; list each folder"));
    };
    let name = Pattern::new(&name.to_string_lossy()).map_err(|error| {
        format!("{pattern:?} is no pattern: {}; write it like \"conf.d/*.toml\"", error.msg)
    })?;
    let folder = dir.join(folder);
    let listed = if folder.as_os_str().is_empty() { Path::new(".") } else { &folder };
    let unreadable = |error: std::io::Error| {
        format!(
            "cannot read the folder {}: {error}; make it, or remove the pattern",
            listed.display()
        )
    };
    let mut paths: Vec<PathBuf> = Vec::new();
    for entry in fs::read_dir(listed).map_err(unreadable)? {
        let file = entry.map_err(unreadable)?.file_name();
        paths
            .extend(name.matches_with(&file.to_string_lossy(), OPTIONS).then(|| folder.join(file)));
    }
    paths.retain(|path| !path.is_dir());
    paths.sort();
    Ok(paths)
}
