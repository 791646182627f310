//! What operators and outside daemons tell us about a session.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};

use super::show;
use crate::api::{Advertisement, Filter, Signal};
use crate::config::Kind;
use crate::daemon::Daemon;
use crate::daemon::sessions::Session;
use crate::dataplane::now;
use crate::engine::Edit;
use crate::proto::circuit::Circuit;
use crate::proto::negotiation::Signalled;
use crate::proto::redundancy::Preference;
use crate::proto::selection::Carrier;
use crate::wire::capability::Capabilities;
use crate::wire::mpls::Label;
use crate::wire::status::Status;
use crate::wire::unhex;

pub async fn set_enabled(daemon: &Daemon, name: &str, enabled: bool) -> Result<()> {
    let _xdp = daemon.xdp.lock().await;
    let edit = daemon.sessions.write().find_mut(name).map(|(id, session)| {
        session.set_enabled(enabled);
        Edit::Enable(id.number(), enabled)
    })?;
    daemon.engines.edit([edit]).await?;
    daemon.save()
}

pub async fn clear_counters(daemon: &Daemon, name: Option<String>) -> Result<usize> {
    if name.is_none() {
        daemon.near_misses.clear()?;
    }
    let ids = show::select(&daemon.sessions.read(), &Filter { name, ..Filter::default() })?;
    for &id in &ids {
        let table = daemon.sessions.read();
        table.get(id).map_or(Ok(()), |session| daemon.forwarder.clear_counters(id, session))?;
    }
    daemon.engines.edit_each(&ids, Edit::ClearCounters).await.map(|()| ids.len())
}

/// Makes a change to what a session's engine takes as its inputs.
async fn change_inputs(
    daemon: &Daemon,
    name: &str,
    change: impl FnOnce(&mut Session) -> Result<()>,
) -> Result<()> {
    let _xdp = daemon.xdp.lock().await;
    let edit = daemon.sessions.write().find_mut(name).and_then(|(id, session)| {
        change(session)?;
        daemon.update_inputs(session);
        daemon.oam.scheduler().poll_now(id);
        Ok(Edit::Inputs(id.number(), session.inputs()))
    })?;
    daemon.engines.edit([edit]).await?;
    daemon.save()
}

pub async fn set_circuit(daemon: &Daemon, name: &str, circuit: Circuit) -> Result<()> {
    change_inputs(daemon, name, |session| {
        let is_pseudowire = session.config().kind == Kind::Pseudowire;
        ensure!(is_pseudowire, "{name:?} is no pseudowire, so it has no attachment circuit");
        session.set_circuit(circuit);
        Ok(())
    })
    .await
}

pub async fn set_preference(daemon: &Daemon, name: &str, preference: Preference) -> Result<()> {
    change_inputs(daemon, name, |session| session.set_preference(now(), preference)).await
}

/// Waits for the peer's answer. Returns the name of the pseudowire that has taken over.
pub async fn switch_over(daemon: &Daemon, name: &str) -> Result<String> {
    let (id, other) = {
        let (_xdp, table) = (daemon.xdp.lock().await, daemon.sessions.read());
        let id = daemon.forwarder.switch_over(now(), name, &table)?;
        (id, table.get(id).map(|session| session.name().to_owned()).unwrap_or_default())
    };
    daemon.oam.scheduler().poll_now(id);
    loop {
        // The last pause lets the new status reach the engines.
        let (is_waiting, is_selected) = daemon.forwarder.switchover_state(id);
        tokio::time::sleep(Duration::from_millis(20)).await;
        if !is_waiting {
            ensure!(
                is_selected,
                "the peer keeps {other:?} in standby, so nothing has changed; look at that end"
            );
            return Ok(other);
        }
    }
}

/// The types that are chosen hold until the next call, as RFC 5885 §3.3 wants.
pub async fn signal(daemon: &Daemon, request: &Signal) -> Result<()> {
    let mut xdp = daemon.xdp.lock().await;
    let round = daemon
        .sessions
        .read()
        .find(&request.name)
        .and_then(|(id, session)| Ok((id, read_round(session, request)?)))?;
    daemon.signal(&mut xdp, &[round]).await?;
    daemon.save()
}

/// `None` is a withdrawal.
fn read_round(session: &Session, request: &Signal) -> Result<Option<Signalled>> {
    let unsuited =
        || format!("{:?} has fixed types; give it advertised in place of cc and cv", request.name);
    let (negotiation, channel) =
        session.config().negotiation().zip(session.channel()).with_context(unsuited)?;
    ensure!(negotiation.ldp_mtu.is_none(), "{:?} is signalled by our own LDP", request.name);
    let read = |given: &Option<Advertisement>| {
        given.as_ref().map(|given| capabilities(given, channel.carrier())).transpose()
    };
    let advertised = read(&request.advertised)?.unwrap_or(negotiation.advertised);
    session
        .config()
        .check_advertised(advertised)
        .map_err(|message| anyhow!("advertised: {message}"))?;
    ensure!(
        request.remote_label.is_none_or(|label| Label::unreserved(label).is_some()),
        "remote_label must be from 16 to {}",
        Label::MAX
    );
    let received = read(&request.received)?;
    let lacks_label =
        session.config().encapsulation.labels().is_some_and(|labels| labels.remote.is_none())
            && request.remote_label.is_none();
    ensure!(
        received.is_none() || !lacks_label,
        "{:?} has no remote_label in the file, so the request must give one",
        request.name
    );
    let (remote_label, control_word, status) =
        (request.remote_label, request.control_word, Status(request.status.unwrap_or(0)));
    Ok(received.map(|received| Signalled {
        advertised,
        received,
        remote_label,
        control_word,
        status,
        flow_label: None,
        requested_vlan: None,
    }))
}

fn capabilities(given: &Advertisement, carrier: Carrier) -> Result<Capabilities> {
    match given {
        Advertisement::Masks(masks) => Ok(*masks),
        Advertisement::Bytes(text) => {
            let bytes = unhex(text)
                .with_context(|| format!("{text:?} is not hex; write it like 0c040110"))?;
            carrier.parse_capabilities(&bytes).map_err(|message| anyhow!("{text:?}: {message}"))
        }
    }
}
