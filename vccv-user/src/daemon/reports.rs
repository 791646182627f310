//! What operators and outside daemons tell us about a session.

use anyhow::{Context, Result, anyhow, ensure};

use super::changes::{Pending, commit};
use super::{Core, service};
use crate::api::{Advertisement, Signal};
use crate::config::{Kind, Signalled};
use crate::engine::Edit;
use crate::proto::circuit::Circuit;
use crate::proto::selection::Carrier;
use crate::wire::capability::Capabilities;
use crate::wire::mpls::Label;
use crate::wire::status::Status;
use crate::wire::unhex;

pub async fn set_enabled(core: &Core, name: &str, enabled: bool) -> Result<()> {
    let _wiring = core.wiring.lock().await;
    let number = core.table.borrow().find(name)?.0;
    core.table.borrow_mut().update(number, |record| record.memo.disabled = !enabled);
    core.engines.edit([Edit::Enable(number, enabled)]).await?;
    core.save()
}

pub async fn clear_counters(core: &Core, name: Option<String>) -> Result<usize> {
    let numbers = super::views::select(core, &crate::api::Filter { name, ..Default::default() })?;
    core.engines
        .edit(numbers.iter().copied().map(Edit::ClearCounters))
        .await
        .map(|()| numbers.len())
}

pub async fn set_circuit(core: &Core, name: &str, circuit: Circuit) -> Result<()> {
    let _wiring = core.wiring.lock().await;
    let (number, kind) =
        core.table.borrow().find(name).map(|(number, record)| (number, record.config.kind))?;
    ensure!(kind == Kind::Pseudowire, "{name:?} is no pseudowire, so it has no attachment circuit");
    let mut edit: Option<Edit> = None;
    core.table.borrow_mut().update(number, |record| {
        record.memo.circuit = circuit;
        record.inputs = service::inputs(core, record);
        edit = Some(Edit::Inputs(number, record.inputs));
    });
    core.engines.edit(edit).await?;
    core.save()
}

/// The types that are chosen hold until the next call, as RFC 5885 §3.3 wants.
pub async fn signal(core: &Core, request: &Signal) -> Result<()> {
    let mut wiring = core.wiring.lock().await;
    let (number, signalled) = {
        let table = core.table.borrow();
        let (number, record) = table.find(&request.name)?;
        let unsuited = || {
            format!("{:?} has fixed types; give it advertised in place of cc and cv", request.name)
        };
        let (negotiation, channel) =
            record.config.negotiation().zip(record.channel()).with_context(unsuited)?;
        ensure!(negotiation.ldp_mtu.is_none(), "{:?} is signalled by our own LDP", request.name);
        let read = |given: &Option<Advertisement>| {
            given.as_ref().map(|given| capabilities(given, channel.carrier())).transpose()
        };
        let advertised = read(&request.advertised)?.unwrap_or(negotiation.advertised);
        record
            .config
            .check_advertised(advertised)
            .map_err(|message| anyhow!("advertised: {message}"))?;
        ensure!(
            request.remote_label.is_none_or(|label| Label::unreserved(label).is_some()),
            "remote_label must be from 16 to {}",
            Label::MAX
        );
        let received = read(&request.received)?;
        let lacks_label =
            record.config.encapsulation.labels().is_some_and(|labels| labels.remote.is_none())
                && request.remote_label.is_none();
        ensure!(
            received.is_none() || !lacks_label,
            "{:?} has no remote_label in the file, so the request must give one",
            request.name
        );
        let (remote_label, control_word, status) =
            (request.remote_label, request.control_word, Status(request.status.unwrap_or(0)));
        (
            number,
            received.map(|received| Signalled {
                advertised,
                received,
                remote_label,
                control_word,
                status,
            }),
        )
    };
    let mut pending = Pending::default();
    pending.update(core, number, |record| record.memo.signalled = signalled.map(Box::new));
    commit(core, &mut wiring, pending).await?;
    core.events.signalling(core, number);
    core.save()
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
