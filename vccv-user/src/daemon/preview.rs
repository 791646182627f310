//! What a reload would change, and which sessions would notice.

use std::collections::HashSet;

use anyhow::Result;

use super::Daemon;
use super::sessions::{Continuity, Session};
use super::settings::Reading;
use crate::api::{Difference, Preview};
use crate::config::{self, Config, SHARED_TOPICS};
use crate::dataplane::thread;
use crate::wire::bfd::State;

/// Sessions compared between two chances for other tasks to run.
const PER_ROUND: usize = 256;

impl Daemon {
    pub async fn preview_reload(&self) -> Result<Preview> {
        let _turn = self.settings.lock_for_reload().await;
        let (Reading { config, warnings }, xdp) = self.read_for_reload().await?;
        drop(xdp);
        let mut preview = Preview::default();
        preview.applied.warnings = warnings;
        self.preview_settings(&config, &mut preview);
        for chunk in config.sessions.chunks(PER_ROUND) {
            for new in chunk {
                let table = self.sessions.read();
                compare(table.id(&new.name).and_then(|id| table.get(id)), new, &mut preview);
            }
            tokio::task::yield_now().await;
        }
        let names: HashSet<&str> =
            config.sessions.iter().map(|session| session.name.as_str()).collect();
        for (_, gone) in self.sessions.read().iter().filter(|(_, s)| !names.contains(s.name())) {
            preview.applied.changes.removed.push(gone.name().into());
            preview.would_flap.extend(works(gone).then(|| gone.name().into()));
        }
        drop(config);
        thread::release_memory();
        Ok(preview)
    }

    fn preview_settings(&self, config: &Config, preview: &mut Preview) {
        let current = self.settings.current();
        preview.applied.changes.settings = current.differences(&config.context);
        let (old, new) = (&current.daemon, &config.context.daemon);
        let warnings = &mut preview.applied.warnings;
        warnings.extend(old.local_tunnel_labels.difference(&new.local_tunnel_labels).map(
            |label| {
                format!(
                    "local_tunnel_labels loses {label}; sessions that arrive under it will go down"
                )
            },
        ));
        let core = self.paths.core(&old.core_interfaces);
        let lost = core
            .iter()
            .filter(|name| !new.core_interfaces.is_empty() && !new.core_interfaces.contains(name));
        warnings.extend(lost.map(|name| {
            format!(
                "core_interfaces lacks {name}; routed pseudowires that use it will move or go down"
            )
        }));
    }
}

fn works(session: &Session) -> bool {
    session.condition().state == State::Up || session.condition().in_service
}

fn compare(running: Option<&Session>, new: &config::Session, preview: &mut Preview) {
    let changes = &mut preview.applied.changes;
    let Some(running) = running else { return changes.added.push(new.name.clone()) };
    let old = running.config();
    if old == new {
        changes.unchanged += 1;
        return;
    }
    changes.changed.push(new.name.clone());
    let differences = differences(old, new);
    let needs_peer =
        differences.iter().any(|difference| SHARED_TOPICS.contains(&&*difference.topic))
            || (new.plan.profile.fixed_timers && old.plan.timers != new.plan.timers);
    match running.continuity_with(new) {
        _ if !works(running) => {}
        Continuity::Replaced => preview.would_flap.push(new.name.clone()),
        Continuity::Kept => preview.may_flap.extend(needs_peer.then(|| new.name.clone())),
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
