//! Fits the list of services or sessions to a narrow terminal. WHY matters most, so lesser columns go first.

/// The lesser columns of the list of services, in the order in which they go.
pub const LESSER_OF_SERVICES: &[&str] = &["UNAVAILABLE", "ACTIVE", "OUTAGES", "CIRCUIT", "FOR"];
/// The lesser columns of the list of sessions, in the order in which they go.
pub const LESSER_OF_SESSIONS: &[&str] = &[
    "KIND",
    "RECEIVED",
    "SENT",
    "TX",
    "DEFECTS",
    "REMOTE",
    "DETECT",
    "INTERFACE",
    "DROPPED",
    "DOWNS",
    "ACTIVE",
    "FOR",
];
pub const SPACING: usize = 2;
const WIDEST_COLUMN: usize = 32;
/// A longer reason is cut, and the detail has it whole.
const ENOUGH_FOR_WHY: usize = 48;

/// The columns to show but WHY, which is the last, each with its width. The first row is the heading.
pub fn choose(rows: &[Vec<String>], lesser: &[&str], room: usize) -> Vec<(usize, usize)> {
    let Some((heading, why)) = rows.first().and_then(|row| Some((row, row.len().checked_sub(1)?)))
    else {
        return Vec::new();
    };
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widest = WIDEST_COLUMN.min(room / 3);
    let mut chosen: Vec<(usize, usize)> =
        (0..why).map(|column| (column, width(column).min(widest))).collect();
    for &name in lesser {
        let used: usize = chosen.iter().map(|(_, width)| width + SPACING).sum();
        if used + width(why).min(ENOUGH_FOR_WHY) > room {
            chosen.retain(|&(column, _)| heading[column] != name);
        }
    }
    chosen
}
