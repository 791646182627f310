//! Cuts the session tables out of a file, so that each is parsed and dropped in
//! turn. The syntax tree of a whole large file takes many times its size.

use std::ops::Range;

use toml_parser::Source;
use toml_parser::lexer::TokenKind;

use super::Kind;

/// Returns the text with the sessions blanked out, which keeps offsets valid,
/// and the range of each session. An unusual layout is left in one piece.
pub fn split(text: &str) -> (String, Vec<Range<usize>>) {
    let pieces = find(text).unwrap_or_default();
    let mut rest = String::with_capacity(text.len());
    for piece in &pieces {
        rest.push_str(&text[rest.len()..piece.start]);
        rest.extend(std::iter::repeat_n(' ', piece.len()));
    }
    rest.push_str(&text[rest.len()..]);
    (rest, pieces)
}

fn find(text: &str) -> Option<Vec<Range<usize>>> {
    let mut pieces: Vec<Range<usize>> = Vec::new();
    let mut open: Option<&str> = None;
    for at in header_offsets(text) {
        let line = text[at..].lines().next()?;
        let name = line.trim_start_matches('[').split(']').next()?.trim();
        let first_key = name.split('.').next()?.trim().trim_matches(['"', '\'']);
        let is_session = Kind::ALL.iter().any(|kind| kind.table() == first_key);
        if is_session && name.contains('.') {
            // A sub-table belongs to the latest session of its kind.
            open.filter(|&kind| kind == first_key)?;
            continue;
        }
        if open.take().is_some() {
            pieces.last_mut()?.end = at;
        }
        if is_session {
            pieces.push(at..text.len());
            open = Some(first_key);
        }
    }
    Some(pieces)
}

/// Opening brackets that start a line, outside any string, array or inline table.
fn header_offsets(text: &str) -> impl Iterator<Item = usize> {
    let mut depth: usize = 0;
    let mut starts_line = true;
    Source::new(text).lex().filter_map(move |token| {
        let is_header = token.kind() == TokenKind::LeftSquareBracket && starts_line && depth == 0;
        match token.kind() {
            TokenKind::Whitespace => return None,
            TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket => depth += 1,
            TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => {
                depth = depth.saturating_sub(1)
            }
            _ => {}
        }
        starts_line = token.kind() == TokenKind::Newline;
        is_header.then(|| token.span().start())
    })
}
