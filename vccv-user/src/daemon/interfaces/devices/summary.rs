//! What `stats` and `systemctl status` say about the devices. They read a copy, so a slow driver
//! never makes them wait.

use super::Devices;
use super::bursts::BurstSummary;
use crate::api;

pub struct Summary {
    /// The devices that we run on, then the interfaces that have a fault.
    interfaces: Vec<(api::Interface, Option<BurstSummary>)>,
    /// The physical NICs that run in generic mode.
    pub slow_nics: Vec<String>,
    pub is_pinned: bool,
}

impl Summary {
    /// The bursts' counters are read now.
    pub fn describe(&self) -> Vec<api::Interface> {
        let complete =
            |(interface, bursts): &(api::Interface, Option<BurstSummary>)| api::Interface {
                transmit: bursts.as_ref().map(BurstSummary::describe),
                ..interface.clone()
            };
        self.interfaces.iter().map(complete).collect()
    }
}

impl Devices {
    pub(super) fn summary(&self) -> Summary {
        let working = self.attachments.in_use().map(|device| {
            let queues = self.sockets.describe(device.ifindex);
            let of_queues = queues.as_ref().and_then(|queues| queues.note);
            let notes = [device.note, of_queues, self.stand_ins.note(device.ifindex)];
            let notes: Vec<&str> = notes.into_iter().flatten().collect();
            let interface = api::Interface {
                name: device.name.to_owned(),
                attach_mode: Some(device.mode),
                socket_mode: (queues.as_ref())
                    .map(|queues| if queues.is_zero_copy { "zero-copy" } else { "copy" }.into()),
                queues: queues.as_ref().map_or(0, |queues| queues.rx_queues),
                sockets: queues.as_ref().map_or(0, |queues| queues.sockets),
                note: (!notes.is_empty()).then(|| notes.join(". Also, ")),
                transmit: None,
            };
            (interface, self.bursts.summary(device.ifindex))
        });
        let faulty = self.interfaces.iter().filter(|(_, entry)| entry.fault.is_some());
        let faulty = faulty.map(|(name, entry)| api::Interface {
            name: name.clone(),
            attach_mode: None,
            socket_mode: None,
            queues: 0,
            sockets: 0,
            note: entry.fault.clone(),
            transmit: None,
        });
        Summary {
            interfaces: working.chain(faulty.map(|interface| (interface, None))).collect(),
            slow_nics: self.attachments.slow_nics().map(String::from).collect(),
            is_pinned: self.pins().is_some(),
        }
    }
}
