//! Reads the keys of one TOML table, and remembers where each stands.

use std::fmt::Display;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::Problem;

/// Converts a value, or says what was expected of it.
pub trait Convert<T>: Fn(&DeValue<'_>) -> Result<T, String> {}
impl<T, F: Fn(&DeValue<'_>) -> Result<T, String>> Convert<T> for F {}

pub(super) struct Fields<'a> {
    table: &'a DeTable<'a>,
    /// Such as `pseudowire "acme-1": `.
    context: String,
    /// The offset that the table's spans count from.
    base: usize,
    start: usize,
}

impl<'a> Fields<'a> {
    pub fn root(table: &'a DeTable<'a>, base: usize) -> Self {
        Self { table, context: String::new(), base, start: 0 }
    }

    /// Of `key`, or of the table's header if the key is absent.
    pub fn offset(&self, key: &str) -> usize {
        self.base + self.table.get_key_value(key).map_or(self.start, |(key, _)| key.span().start)
    }

    pub fn problem(&self, key: &str, message: impl Display) -> Problem {
        Problem { offset: self.offset(key), message: format!("{}{message}", self.context) }
    }

    pub fn has(&self, key: &str) -> bool {
        self.table.contains_key(key)
    }

    pub fn keys(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.table.keys().map(|key| key.get_ref().as_ref())
    }

    /// Refuses every key that is in none of the groups.
    pub fn allow(&self, groups: &[&[&str]]) -> Result<(), Problem> {
        let known = || groups.iter().copied().flatten().copied();
        match self.keys().find(|&key| !known().any(|k| k == key)) {
            Some(key) => {
                Err(self.problem(key, format!("unknown key {key:?}; {}", suggest(key, known()))))
            }
            None => Ok(()),
        }
    }

    /// The one of these keys that is present, if any.
    pub fn one_of<'k>(&self, keys: &[&'k str]) -> Result<Option<&'k str>, Problem> {
        let mut present = keys.iter().copied().filter(|key| self.has(key));
        match (present.next(), present.next()) {
            (Some(first), Some(second)) => Err(self
                .problem(second, format!("{first} and {second} exclude each other; remove one"))),
            (first, _) => Ok(first),
        }
    }

    /// Refuses each of these keys. The message goes after the key's name.
    pub fn refuse(&self, keys: &[&str], message: &str) -> Result<(), Problem> {
        keys.iter()
            .find(|key| self.has(key))
            .map_or(Ok(()), |key| Err(self.problem(key, format!("{key} {message}"))))
    }

    pub fn get<T>(&self, key: &str, convert: impl Convert<T>) -> Result<Option<T>, Problem> {
        let value = self.table.get(key).map(|value| convert(value.get_ref()));
        value.transpose().map_err(|message| self.problem(key, format!("{key}: {message}")))
    }

    pub fn require<T>(
        &self,
        key: &str,
        example: &str,
        convert: impl Convert<T>,
    ) -> Result<T, Problem> {
        let missing =
            || self.problem(key, format!("{key} is missing; add a line such as {key} = {example}"));
        self.get(key, convert)?.ok_or_else(missing)
    }

    pub fn table(&self, key: &str) -> Result<Option<Self>, Problem> {
        let wrong = || {
            self.problem(
                key,
                format!("{key} must be a table, such as [{key}] or {key} = {{ ... }}"),
            )
        };
        self.table.get(key).map(|value| self.child(key, value).ok_or_else(wrong)).transpose()
    }

    pub fn tables(&self, key: &str) -> Result<Vec<Self>, Problem> {
        let Some(value) = self.table.get(key) else { return Ok(Vec::new()) };
        let items = value.get_ref().as_array();
        let tables =
            items.and_then(|items| items.iter().map(|item| self.child(key, item)).collect());
        tables.ok_or_else(|| {
            self.problem(key, format!("{key} must be a list of tables; start each with [[{key}]]"))
        })
    }

    fn child(&self, key: &str, value: &'a Spanned<DeValue<'a>>) -> Option<Self> {
        let table = value.get_ref().as_table()?;
        let (outer, key) = (&self.context, key.escape_debug());
        let context = match table.get("name").and_then(|name| name.get_ref().as_str()) {
            Some(name) => format!("{outer}{key} {name:?}: "),
            None => format!("{outer}{key}: "),
        };
        Some(Self { table, context, base: self.base, start: value.span().start })
    }
}

/// The remedy for a word that is not one of `known`.
pub(super) fn suggest<'k>(word: &str, known: impl Iterator<Item = &'k str>) -> String {
    let mut known: Vec<&str> = known.collect();
    known.sort_unstable();
    let word: String = word.chars().take(64).flat_map(char::to_lowercase).collect();
    let scored = known.iter().map(|k| (strsim::jaro_winkler(&word, k), k));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, nearest)) if score > 0.8 => format!("did you mean {nearest:?}?"),
        Some(_) => format!("use one of: {}", known.join(", ")),
        None => "none is defined".into(),
    }
}
