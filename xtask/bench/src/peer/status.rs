//! The far end of static pseudowires, which reads, acknowledges and sends status (RFC 6478).

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use vccv_common::codes::{CHANNEL_STATUS, ETHERTYPE_MPLS};
use vccv_lab::configs::{label, pseudowires};
use vccv_lab::{Lab, RawSocket, Side, wait};
use vccv_user::wire::status::{Message, Status};

use super::Ports;

/// The link that carries status and nothing else.
const LINK: &str = "eth1";
const PE_MAC: [u8; 6] = [2, 0, 0, 0, 1, 1];
const ACH: [u8; 4] = (0x1000_0000 | CHANNEL_STATUS as u32).to_be_bytes();
const TIMEOUT: Duration = Duration::from_secs(20);

pub struct StatusPeer(RawSocket);

/// A status message from the daemon.
pub struct Heard {
    /// The number of the pseudowire, which is that of its port too.
    pub port: u32,
    pub message: Message,
    /// When it arrived, by the kernel's stamp.
    pub time: Duration,
}

impl StatusPeer {
    pub fn connect(lab: &Lab) -> Result<Self> {
        let (mac, far) = (PE_MAC.map(|byte| format!("{byte:02x}")).join(":"), lab.side(Side::B));
        lab.side(Side::A).ip(&format!(
            "link add {LINK} up address {mac} mtu 1600 type veth peer name {LINK} mtu 1600 netns {}",
            far.path()
        ))?;
        far.ip(&format!("link set {LINK} up"))?;
        RawSocket::open(far, LINK).map(Self)
    }

    /// Side A's table for the pseudowire that forwards all of a port to this peer, without BFD.
    pub fn pseudowire(port: u32) -> String {
        let keys = format!(
            "interface = '{LINK}'\nnext_hop_mac = '{}'\ncv = 'none'\nstatic_status = true\nforward = true\nattachment_circuit = '{}'",
            Side::B.mac(),
            Ports::name(port)
        );
        pseudowires(Side::A, port..port + 1, &keys)
    }

    pub fn report(&self, port: u32, status: Status) -> Result<()> {
        self.send(port, Message { refresh_seconds: 600, is_acknowledgement: false, status })
    }

    fn send(&self, port: u32, message: Message) -> Result<()> {
        // The label is the bottom of the stack, and has a TTL of 1.
        let stack = (label(Side::A, port) << 12 | 0x101).to_be_bytes();
        let header = [&PE_MAC[..], &[2, 0, 0, 0, 1, 2], &ETHERTYPE_MPLS.to_be_bytes()].concat();
        self.0.send(&[&header[..], &stack, &ACH, &message.emit()].concat())
    }

    /// Acknowledges and returns the messages that have arrived.
    pub fn arrived(&self) -> Result<Vec<Heard>> {
        let frames = self.0.collect(Duration::ZERO)?;
        frames.into_iter().filter_map(parse).map(|heard| self.acknowledge(heard)).collect()
    }

    /// Waits for a message on a port's pseudowire that meets a condition, and returns its time.
    pub fn expect(&self, port: u32, condition: impl Fn(Message) -> bool) -> Result<Duration> {
        let start = Instant::now();
        while start.elapsed() < TIMEOUT {
            wait::check_interrupt()?;
            let Some(heard) = self.0.receive()?.and_then(parse) else { continue };
            let heard = self.acknowledge(heard)?;
            if heard.port == port && condition(heard.message) {
                return Ok(heard.time);
            }
        }
        bail!("the expected status message did not come")
    }

    fn acknowledge(&self, heard: Heard) -> Result<Heard> {
        if !heard.message.is_acknowledgement {
            self.send(heard.port, Message { is_acknowledgement: true, ..heard.message })?;
        }
        Ok(heard)
    }
}

fn parse((time, frame): (Duration, Vec<u8>)) -> Option<Heard> {
    let top = vccv_user::wire::mpls::stack_of(&frame).next()?;
    let message = Message::parse(frame.get(18..)?.strip_prefix(&ACH)?)?;
    Some(Heard { port: top.label.value().checked_sub(label(Side::B, 0))?, message, time })
}
