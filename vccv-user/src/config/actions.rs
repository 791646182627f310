//! The keys that say what to do when a session fails. A profile may hold them.

use std::time::Duration;

use super::error::Problem;
use super::fields::Fields;
use super::values::{boolean, duration_within, integer, list, string};
use crate::proto::verdict::{Dampening, Policy};

pub const KEYS: &[&str] = &["hook", "drop_carrier", "hold_down", "dampening"];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Actions {
    /// A program and its arguments; empty for none.
    pub hook: Vec<String>,
    pub drop_carrier: bool,
    /// The session's key in the `forwarding` map.
    pub forwarding_key: Option<u32>,
    pub policy: Policy,
}

impl Actions {
    pub(super) fn overlaid(&self, fields: &Fields<'_>) -> Result<Self, Problem> {
        let hook = fields.get("hook", list(64, string))?.unwrap_or_else(|| self.hook.clone());
        if hook.first().is_some_and(|program| !program.starts_with('/'))
            || hook.iter().any(|word| word.contains('\0'))
        {
            return Err(fields.problem("hook", "hook: no shell runs it, so give the program's full path, like [\"/usr/local/bin/switch\", \"argument\"]"));
        }
        let nanos = |span: Duration| span.as_nanos() as u64;
        let dampening = fields
            .table("dampening", r#"{ flaps = 3, half_life = "15s", longest = "60s" }"#)?
            .map(|table| {
                table.allow(&[&["flaps", "half_life", "longest"]])?;
                let time = |key: &str, default: u64| {
                    Ok(nanos(
                        table
                            .get(key, duration_within("100ms", "1day"))?
                            .unwrap_or(Duration::from_secs(default)),
                    ))
                };
                Ok(Dampening {
                    flaps: table.get("flaps", integer(2..=100))?.unwrap_or(3),
                    half_life: time("half_life", 15)?,
                    longest: time("longest", 60)?,
                })
            });
        Ok(Self {
            hook,
            drop_carrier: fields.get("drop_carrier", boolean)?.unwrap_or(self.drop_carrier),
            forwarding_key: fields.get("forwarding_key", integer(0..=u32::MAX))?,
            policy: Policy {
                hold_down: fields
                    .get("hold_down", duration_within("0s", "1day"))?
                    .map_or(self.policy.hold_down, nanos),
                dampening: dampening.transpose()?.or(self.policy.dampening),
            },
        })
    }
}
