//! Reads the keys of one TOML table, and remembers where each stands.

use std::fmt::Display;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::Problem;
use super::suggestions::{nearest, our_key, suggest};
use super::{Session, characters, daemon, warnings};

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
        let is_known = |key: &str| groups.iter().any(|group| group.contains(&key));
        let Some(key) = self.keys().find(|key| !is_known(key)) else { return Ok(()) };
        let known = groups.concat();
        let is_outside_sessions = known.contains(&"cpus") || known.contains(&"daemon");
        let remedy = match our_key(key, &known).or_else(|| nearest(key, &known)) {
            _ if daemon::is_key(key) => "it belongs in [daemon]".into(),
            _ if is_outside_sessions && Session::is_key(key) => {
                "it belongs in a session, such as a [[pseudowire]]".into()
            }
            Some(meant) if self.has(meant) => format!("{meant} is set already, so remove it"),
            Some(meant) => format!("did you mean {meant:?}?"),
            None => suggest(key, known.into_iter()),
        };
        Err(self.problem(key, format!("unknown key {key:?}; {remedy}")))
    }

    /// About values that were read, but look like mistakes. It covers the tables within.
    pub fn warnings(&self, found: &mut Vec<Problem>) {
        for (key, value) in self.table {
            let key: &str = key.get_ref();
            let items =
                value.get_ref().as_array().map_or(std::slice::from_ref(value), |items| items);
            for item in items {
                // In these two tables, `cc` is a mask.
                let table =
                    self.child(key, item).filter(|_| !["advertised", "received"].contains(&key));
                table.iter().for_each(|table| table.warnings(found));
                let warning = warnings::about(key, item.get_ref());
                found.extend(warning.map(|warning| self.problem(key, format!("{key}: {warning}"))));
            }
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
        let Some(value) = self.table.get(key).map(Spanned::get_ref) else { return Ok(None) };
        convert(value).map(Some).map_err(|message| {
            let items = value.as_array().into_iter().flatten().map(Spanned::get_ref);
            let odd =
                items.chain([value]).find_map(|item| characters::explain_value(item.as_str()?));
            self.problem(key, format!("{key}: {}", odd.unwrap_or(message)))
        })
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

    /// `example` is a good one: a header, or an inline table.
    pub fn table(&self, key: &str, example: &str) -> Result<Option<Self>, Problem> {
        let Some(value) = self.table.get(key) else { return Ok(None) };
        let wrong =
            || self.problem(key, format!("{key} must be one table; {}", remedy(key, example)));
        self.child(key, value).map(Some).ok_or_else(wrong)
    }

    /// `example` is a good one: a header, or a list of inline tables.
    pub fn tables(&self, key: &str, example: &str) -> Result<Vec<Self>, Problem> {
        let Some(value) = self.table.get(key) else { return Ok(Vec::new()) };
        let items = value.get_ref().as_array();
        let tables =
            items.and_then(|items| items.iter().map(|item| self.child(key, item)).collect());
        tables.ok_or_else(|| {
            self.problem(key, format!("{key} must be a list of tables; {}", remedy(key, example)))
        })
    }

    pub fn has_table_or_tables(&self, key: &str) -> bool {
        let value = self.table.get(key).map(Spanned::get_ref);
        let first = value.and_then(|value| Some(value.as_array()?.first()?.get_ref()));
        first.or(value).is_some_and(DeValue::is_table)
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

fn remedy(key: &str, example: &str) -> String {
    if example.contains('{') {
        format!("write {key} = {example}")
    } else {
        format!("start it with the line {example}")
    }
}
