//! Refuses a plan that would pass a limit, so that applying one cannot fail halfway.

use anyhow::{Result, ensure};
use vccv_common::maps::MAX_FORWARDING;

use super::Plan;
use crate::daemon::interfaces::{Interfaces, MAX_SENDING, Usage, Use};
use crate::netlink::{Port, Tables};
use crate::proto::encap::MatchTable;

/// How much of something is in use, and how much there is.
#[derive(Clone, Copy)]
pub struct Room {
    pub used: usize,
    pub capacity: usize,
}

impl Room {
    /// Returns what would be in use, if that is too much. A plan that adds none is never refused.
    fn overflow(self, more: isize) -> Option<usize> {
        Some(self.used.saturating_add_signed(more))
            .filter(|&count| more > 0 && count > self.capacity)
    }
}

pub struct Limits<'a> {
    pub sessions: Room,
    pub circuits: Room,
    pub forwarding_keys: usize,
    pub entries: [Room; MatchTable::ALL.len()],
    pub interfaces: &'a Interfaces,
    pub tables: &'a Tables,
}

impl Limits<'_> {
    pub fn check(&self, plan: &Plan) -> Result<()> {
        let sessions = plan.added.len() as isize - plan.removed.len() as isize;
        for (what, room, more) in
            [("sessions", self.sessions, sessions), ("circuits", self.circuits, plan.circuits)]
        {
            if let Some(count) = room.overflow(more) {
                anyhow::bail!(
                    "{count} {what} do not fit the {} that the maps were made for; raise max_{what} and run `vccvctl restart`",
                    room.capacity
                );
            }
        }
        ensure!(
            Room { used: self.forwarding_keys, capacity: MAX_FORWARDING }
                .overflow(plan.forwarding_keys)
                .is_none(),
            "forwarding_key: the map holds {MAX_FORWARDING} sessions; use a hook for the rest"
        );
        let is_new = |&(name, usage): &(&String, &Usage)| {
            (usage.sessions() > 0 || usage.has(Use::Core))
                && self.interfaces.find(name).is_none_or(|interface| interface.port_id().is_none())
        };
        ensure!(
            self.interfaces.sending() + plan.usages.by_name.iter().filter(is_new).count()
                <= MAX_SENDING,
            "sessions can use at most {MAX_SENDING} interfaces; give them vlans in place of VLAN devices"
        );
        MatchTable::ALL
            .into_iter()
            .zip(self.entries)
            .try_for_each(|(table, room)| self.check_table(plan, table, room))
    }

    /// A session has an entry for each device that it receives on, and one for the core.
    fn check_table(&self, plan: &Plan, table: MatchTable, room: Room) -> Result<()> {
        let entries = |(name, usage): (&String, &Usage)| match usage.count(Use::Receives(table)) {
            0 => 0,
            sessions => {
                sessions
                    * Port::resolve(name, self.tables).map_or(0, |it| it.devices.len() as isize)
            }
        };
        let more = plan.usages.by_name.iter().map(entries).sum::<isize>()
            + plan.usages.core.count(Use::Receives(table));
        let Some(count) = room.overflow(more) else { return Ok(()) };
        anyhow::bail!(
            "the sessions need {count} entries, one for each device that each receives on, and the {} map holds {}; raise max_sessions and run `vccvctl restart`",
            table.name(),
            room.capacity
        )
    }
}
