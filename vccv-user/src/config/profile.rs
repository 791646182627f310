//! The keys that a `[profile.NAME]` and a session share. The session's win.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use super::actions::{self, Actions};
use super::auth;
use super::error::Problem;
use super::fields::Fields;
use super::suggestions::suggest;
use super::values::{choice, integer, interval, string};
use crate::proto::auth::Keys;
use crate::proto::bfd::Timers;
use crate::wire::ethernet::PRIORITY;

pub const KEYS: &[&str] = &[
    "interval",
    "tx_interval",
    "rx_interval",
    "multiplier",
    "auth",
    "admin_down",
    "traffic_class",
];

#[derive(Clone, Debug)]
pub struct SessionDefaults {
    pub timers: Timers,
    pub keys: Option<Arc<Keys>>,
    pub actions: Actions,
    /// `None` leaves it to the kind of session.
    pub admin_down_fails: Option<bool>,
    pub traffic_class: u8,
}

pub type Profiles = HashMap<String, SessionDefaults>;

impl Default for SessionDefaults {
    fn default() -> Self {
        Self {
            timers: Timers { tx: 300_000, rx: 300_000, multiplier: 3 },
            keys: None,
            actions: Actions::default(),
            admin_down_fails: None,
            traffic_class: PRIORITY,
        }
    }
}

pub(super) fn read_all(root: &Fields<'_>, dir: &Path) -> Result<Profiles, Problem> {
    let mut profiles = Profiles::new();
    let Some(all) = root.table("profile", "[profile.fast]")? else { return Ok(profiles) };
    for name in all.keys() {
        if !all.has_table_or_tables(name) {
            return Err(root.problem(
                "profile",
                "a profile needs a name; start it with the line [profile.fast]",
            ));
        }
        if let Some(fields) = all.table(name, &header(name))? {
            fields.allow(&[KEYS, actions::KEYS])?;
            profiles.insert(name.to_owned(), SessionDefaults::default().overlaid(&fields, dir)?);
        }
    }
    Ok(profiles)
}

pub(super) fn header(name: &str) -> String {
    let is_bare = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    if !name.is_empty() && name.chars().all(is_bare) {
        format!("[profile.{name}]")
    } else {
        format!("[profile.{name:?}]")
    }
}

pub(super) fn for_session(
    fields: &Fields<'_>,
    profiles: &Profiles,
    dir: &Path,
) -> Result<SessionDefaults, Problem> {
    let Some(name) = fields.get("profile", string)? else {
        return SessionDefaults::default().overlaid(fields, dir);
    };
    let unknown = || {
        let remedy = match profiles.is_empty() {
            true => "add that table, or remove this".into(),
            false => suggest(&name, profiles.keys().map(String::as_str)),
        };
        fields.problem("profile", format!("profile: there is no {}; {remedy}", header(&name)))
    };
    profiles.get(&name).ok_or_else(unknown)?.overlaid(fields, dir)
}

impl SessionDefaults {
    fn overlaid(&self, fields: &Fields<'_>, dir: &Path) -> Result<Self, Problem> {
        let both = fields.get("interval", interval)?;
        let timers = Timers {
            tx: fields.get("tx_interval", interval)?.or(both).unwrap_or(self.timers.tx),
            rx: fields.get("rx_interval", interval)?.or(both).unwrap_or(self.timers.rx),
            multiplier: fields
                .get("multiplier", integer(1..=255))?
                .unwrap_or(self.timers.multiplier),
        };
        let keys = fields
            .table("auth", auth::EXAMPLE)?
            .map_or_else(|| Ok(self.keys.clone()), |table| auth::read(&table, dir))?;
        let admin_down = fields.get("admin_down", choice(&[("hold", false), ("fail", true)]))?;
        Ok(Self {
            timers,
            keys,
            actions: self.actions.overlaid(fields)?,
            admin_down_fails: admin_down.or(self.admin_down_fails),
            traffic_class: fields
                .get("traffic_class", integer(0..=7))?
                .unwrap_or(self.traffic_class),
        })
    }
}
