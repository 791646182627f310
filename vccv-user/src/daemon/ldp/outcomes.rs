//! Applies what LDP has agreed to the sessions. It is a task of its own, so that
//! waiting for the lock delays no keepalive.

use std::time::Duration;

use anyhow::Result;

use crate::config::Signalled;
use crate::daemon::Core;
use crate::daemon::changes::{Pending, commit};
use crate::proto::ldp::Agreement;

/// Mappings come in bursts, and one commit serves them all.
const GATHER: Duration = Duration::from_millis(10);

fn signalled(
    Agreement { remote_label, control_word, advertised, received, status }: Agreement,
) -> Signalled {
    Signalled {
        advertised,
        received,
        remote_label: Some(remote_label),
        control_word: Some(control_word),
        status,
    }
}

pub async fn apply(core: &Core) -> Result<()> {
    loop {
        core.ldp.has_outcomes.notified().await;
        let mut wiring = core.wiring.lock().await;
        let (mut pending, mut resignalled) = (Pending::default(), Vec::new());
        for (name, outcome) in core.ldp.outcomes.take() {
            let new = outcome.ok().map(signalled);
            let Some(number) = core.table.borrow().number(&name) else { continue };
            let mut is_same = true;
            core.table.borrow_mut().update(number, |record| {
                record.trouble = outcome.err();
                // A change of status alone needs no new wiring.
                if let (Some(old), Some(new)) = (&mut record.memo.signalled, new) {
                    old.status = new.status;
                }
                is_same = record.memo.signalled.as_deref() == new.as_ref();
            });
            if !is_same {
                pending.update(core, number, |record| record.memo.signalled = new.map(Box::new));
                resignalled.push(number);
            }
            core.agenda.touch(number);
        }
        core.save_soon();
        if !resignalled.is_empty() {
            commit(core, &mut wiring, pending).await?;
            resignalled.into_iter().for_each(|number| core.events.signalling(core, number));
        }
        drop(wiring);
        tokio::time::sleep(GATHER).await;
    }
}
