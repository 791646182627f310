//! Which device each interface sends on. Kept apart from the wiring and its lock,
//! so that a bond fails over at once even during a reload or a restart.

use anyhow::Result;
use tokio::sync::Mutex;

use super::Core;
use super::port::Port;
use super::worker::Command;
use crate::engine::PortId;

struct Sender {
    interface: String,
    port: PortId,
    /// What the engines were last told, if anything.
    told: Option<Option<u32>>,
}

#[derive(Default)]
pub struct Senders(Mutex<Vec<Sender>>);

impl Senders {
    pub async fn set_interfaces(
        &self,
        core: &Core,
        interfaces: impl Iterator<Item = (&String, PortId)>,
    ) -> Result<()> {
        let mut senders = self.0.lock().await;
        let sender = |(name, port): (&String, PortId)| {
            let old = senders.iter().find(|old| old.port == port && old.interface == *name);
            Sender { interface: name.clone(), port, told: old.and_then(|old| old.told) }
        };
        *senders = interfaces.map(sender).collect();
        drop(senders);
        self.update(core).await
    }

    pub async fn follow(&self, core: &Core) -> Result<()> {
        loop {
            core.monitor.links_changed.notified().await;
            self.update(core).await?;
        }
    }

    async fn update(&self, core: &Core) -> Result<()> {
        for sender in self.0.lock().await.iter_mut() {
            let port = Port::resolve(
                &sender.interface,
                sender.told.flatten(),
                &core.monitor.topology.borrow(),
            );
            let device = port.ok().and_then(|port| port.sender);
            if sender.told.replace(device) != Some(device) {
                core.engines.run_on_all(|_| Command::Port(sender.port, device)).await?;
            }
        }
        Ok(())
    }
}
