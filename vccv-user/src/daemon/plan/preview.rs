//! What a reload would change, and which sessions would notice.

use crate::api::{Difference, Preview};
use crate::config::{self, SHARED_TOPICS};
use crate::daemon::interfaces::Interfaces;
use crate::daemon::monitors::{Monitor, Terms};
use crate::wire::bfd::State;

/// Warns of the settings that would cut sessions off.
pub fn settings(
    old: &config::Daemon,
    new: &config::Daemon,
    interfaces: &Interfaces,
    preview: &mut Preview,
) {
    let warnings = &mut preview.applied.warnings;
    warnings.extend(old.local_tunnel_labels.difference(&new.local_tunnel_labels).map(|label| {
        format!("local_tunnel_labels loses {label}; sessions that arrive under it will go down")
    }));
    let is_lost = |name: &&str| {
        !new.core_interfaces.is_empty() && !new.core_interfaces.iter().any(|it| it == name)
    };
    warnings.extend(interfaces.core().map(|interface| interface.name()).filter(is_lost).map(
        |name| {
            format!(
                "core_interfaces lacks {name}; routed pseudowires that use it will move or go down"
            )
        },
    ));
}

fn works(monitor: &Monitor) -> bool {
    monitor.condition().state == State::Up || monitor.condition().in_service
}

pub fn removal(monitor: &Monitor, preview: &mut Preview) {
    preview.would_flap.extend(works(monitor).then(|| monitor.name().into()));
}

/// `terms` are those that the monitor would get.
pub fn change(monitor: &Monitor, terms: &Terms, preview: &mut Preview) {
    let (old, new) = (&**monitor.config(), &*terms.config);
    if old == new {
        return;
    }
    let differences = differences(old, new);
    let needs_peer =
        differences.iter().any(|difference| SHARED_TOPICS.contains(&&*difference.topic))
            || (new.plan.profile.fixed_timers && old.plan.timers != new.plan.timers);
    if works(monitor) && terms.identity() != monitor.identity() {
        preview.would_flap.push(new.name.clone());
    } else if works(monitor) && needs_peer {
        preview.may_flap.push(new.name.clone());
    }
    preview.differences.insert(new.name.clone(), differences);
}

fn differences(old: &config::Session, new: &config::Session) -> Vec<Difference> {
    let (before, after) = (old.describe(), new.describe());
    let words = |rows: &[(&str, String)], topic: &str| {
        rows.iter().find(|(other, _)| *other == topic).map(|(_, words)| words.clone())
    };
    let mut found: Vec<Difference> = Vec::new();
    for &(topic, _) in
        after.iter().chain(before.iter().filter(|(topic, _)| words(&after, topic).is_none()))
    {
        let (old_words, mut new_words) = (words(&before, topic), words(&after, topic));
        // The words leave secrets out, and a few lesser keys.
        let unspoken = match topic {
            "authentication" if old.plan.keys != new.plan.keys => ", with another secret",
            "encapsulation" if old.encapsulation != new.encapsulation => {
                ", with another cookie, address or type"
            }
            _ => "",
        };
        if old_words == new_words {
            new_words.iter_mut().for_each(|words| *words += unspoken);
        }
        if old_words != new_words {
            found.push(Difference { topic: topic.into(), old: old_words, new: new_words });
        }
    }
    found
}
