//! Parses TOML, and finds the remedy for the slips that people make in it.

use std::ops::Range;

use toml::de::DeTable;

use super::characters::{self, Odd};
use super::error::Problem;
use super::values::truth;

/// A line with one of these may hold a secret, so no value of it is quoted.
const SECRET_WORDS: [&str; 6] = ["key", "pass", "secret", "auth", "cookie", "md5"];

pub(super) fn parse(text: &str, range: Range<usize>) -> Result<DeTable<'_>, Problem> {
    let base = range.start;
    DeTable::parse(&text[range]).map(toml::Spanned::into_inner).map_err(|error| {
        let offset = text.floor_char_boundary(base + error.span().map_or(0, |span| span.start));
        let start = text[..offset].rfind('\n').map_or(0, |at| at + 1);
        let line = text[start..].lines().next().unwrap_or_default();
        let near = line.split_once('=').map(|(key, _)| key.trim().escape_debug());
        let near = near.map_or(String::new(), |key| format!(" at {key}"));
        let fence =
            line.trim().starts_with("```").then(|| "this line is Markdown; remove it".into());
        let cause =
            fence.or_else(|| odd_character(line)).or_else(|| unquoted(line, offset - start));
        let cause = cause.unwrap_or_else(|| error.message().into());
        Problem { offset, message: format!("not valid TOML{near}: {cause}") }
    })
}

/// Inside a string or a comment they do no harm, unless the string never ends.
fn odd_character(line: &str) -> Option<String> {
    let (mut open, mut in_string): (Option<char>, Option<(usize, char)>) = (None, None);
    let explain = |(index, character): (usize, char)| {
        characters::explain(character, &format!("is in column {}", index + 1))
    };
    for (index, character) in line.chars().enumerate() {
        match (open, character, Odd::of(character)) {
            (_, _, Some(_)) if open.is_none() || character.is_control() => {
                return explain((index, character));
            }
            (Some(_), _, Some(Odd::CurlyQuote)) => in_string = Some((index, character)),
            (None, '#', _) => break,
            (None, '"' | '\'', _) => open = Some(character),
            (Some(quote), ..) if quote == character => (open, in_string) = (None, None),
            _ => {}
        }
    }
    explain(in_string?)
}

/// `at` is where in the line the parser gave up.
fn unquoted(line: &str, at: usize) -> Option<String> {
    let before = line.get(..at)?;
    let start = before.rfind(['=', '[', ',']).map_or(0, |at| at + 1);
    let is_value = match before[..start].chars().next_back() {
        Some('=') => true,
        // In an inline table, a key follows the comma.
        _ => {
            before.rfind('[') > before.rfind(['{', ']']).max(before.find('='))
                && before.contains('=')
        }
    };
    let word = line[start..].split(['#', ',', ']', '}']).next()?.trim();
    let is_bare = !word.is_empty() && !word.contains(['"', '\'', '=', '[', '{', '\\']);
    if !is_value || !is_bare || DeTable::parse(&format!("a = {word}")).is_ok() {
        return None;
    }
    let is_secret = SECRET_WORDS.iter().any(|secret| line.to_lowercase().contains(secret));
    Some(match truth(word) {
        _ if is_secret => "a value is neither a number nor in quotes; put it in quotes".into(),
        Some(truth) => format!("{word} is not a value; write {truth}"),
        None if word.bytes().all(|b| b.is_ascii_digit()) => {
            format!("a number cannot start with 0; write {}", word.parse::<u64>().ok()?)
        }
        None => format!("text needs quotes; write {word:?}"),
    })
}
