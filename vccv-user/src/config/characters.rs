//! Characters that word processors and web pages put in, and that an editor does not show.

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Odd {
    CurlyQuote,
    Dash,
    Space,
    Invisible,
}

impl Odd {
    pub fn of(character: char) -> Option<Self> {
        Some(match character {
            '\u{2018}'..='\u{201f}' | '«' | '»' | '´' | '\u{2032}' | '\u{2033}' | '\u{ff02}' => {
                Self::CurlyQuote
            }
            '\u{2010}'..='\u{2015}' | '\u{2212}' => Self::Dash,
            '\u{a0}' | '\u{2000}'..='\u{200a}' | '\u{202f}' | '\u{205f}' | '\u{3000}' => {
                Self::Space
            }
            '\u{ad}'
            | '\u{200b}'..='\u{200f}'
            | '\u{2028}'..='\u{202e}'
            | '\u{2060}'..='\u{2069}'
            | '\u{feff}' => Self::Invisible,
            '\t' | '\n' | '\r' => return None,
            other if other.is_control() => Self::Invisible,
            _ => return None,
        })
    }
}

/// Names the character and its remedy, with `place` between them. `None` for an ordinary one.
pub(super) fn explain(character: char, place: &str) -> Option<String> {
    let (name, remedy) = match Odd::of(character)? {
        Odd::CurlyQuote => ("a curly quote", "type a plain quote in its place"),
        Odd::Dash => ("a typographic dash", "type a plain hyphen in its place"),
        Odd::Space => ("a special space", "type a plain space in its place"),
        Odd::Invisible => ("an invisible character", "delete that character"),
    };
    Some(format!("{name} (U+{:04X}) {place}; {remedy}", u32::from(character)))
}

/// For the first such character in a value that was refused.
pub(super) fn explain_value(text: &str) -> Option<String> {
    let character = text.chars().find(|&c| Odd::of(c).is_some())?;
    match Odd::of(character)? {
        Odd::CurlyQuote => Some(format!(
            "a curly quote (U+{:04X}) is in the value; delete that character",
            u32::from(character)
        )),
        _ => explain(character, "is in the value"),
    }
}
