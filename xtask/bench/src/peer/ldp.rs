//! An LDP speaker on side B that sends the mappings it is told to, and ignores what it receives.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpStream, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use vccv_lab::configs::label;
use vccv_lab::{Lab, Side, wait};
use vccv_user::wire::fec::PwId;
use vccv_user::wire::ldp::{
    self, Element, Hello, Interface, Kind, LdpId, MAX_PDU, Message, PORT, PwElement,
    SessionParameters,
};
use vccv_user::wire::status::Status;

const HELLO_INTERVAL: Duration = Duration::from_secs(5);

pub struct LdpPeer {
    id: LdpId,
    stream: TcpStream,
}

impl LdpPeer {
    /// Side B has the higher address, so it opens the connection. The session lasts for the
    /// daemon's keepalive time after the last message.
    pub fn connect(lab: &Lab) -> Result<Self> {
        let [far, own]: [Ipv4Addr; 2] = [Side::A.ipv4().parse()?, Side::B.ipv4().parse()?];
        let [receiver, id] = [far, own].map(|lsr| LdpId { lsr, space: 0 });
        let hello = Message {
            hello: Some(Hello { hold_seconds: 45, targeted: true }),
            transport: Some(own),
            ..Message::new(Kind::Hello)
        };
        let hello = ldp::emit(id, &[hello], MAX_PDU);
        let discovery = lab.side(Side::B).enter(|| Ok(UdpSocket::bind((own, PORT))?))?;
        discovery.set_read_timeout(Some(Duration::from_secs(1)))?;
        wait::until("the daemon's hello", || {
            discovery.send_to(&hello, (far, PORT))?;
            Ok(discovery.recv(&mut [0; 256])? > 0)
        })?;
        let stream = lab.side(Side::B).enter(|| Ok(TcpStream::connect((far, PORT))?))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(HELLO_INTERVAL))?;
        stream.set_write_timeout(Some(Duration::from_secs(60)))?;
        let (mut reader, mut peer) = (stream.try_clone()?, Self { id, stream });
        let session =
            SessionParameters { version: 1, keepalive_seconds: 180, max_pdu: 0, receiver };
        peer.send(&[Message { session: Some(session), ..Message::new(Kind::Initialization) }])?;
        ensure!(reader.read(&mut [0; 256])? > 0, "the daemon refused the LDP session");
        peer.send(&[Message::new(Kind::KeepAlive)])?;
        thread::spawn(move || {
            let (mut buffer, mut last_hello) = (vec![0; 1 << 16], Instant::now());
            let is_open = |read: std::io::Result<usize>| match read {
                Ok(len) => len > 0,
                Err(error) => {
                    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
                }
            };
            while is_open(reader.read(&mut buffer)) {
                if last_hello.elapsed() >= HELLO_INTERVAL {
                    discovery.send_to(&hello, (far, PORT)).ok();
                    last_hello = Instant::now();
                }
            }
        });
        Ok(peer)
    }

    /// Maps a label for each of these pseudowires, whose numbers are their PW IDs.
    pub fn map(&mut self, pseudowires: impl IntoIterator<Item = u32>) -> Result<()> {
        let mapping =
            |id: u32| Message { pw_status: Some(Status::CLEAR), ..about(Kind::Mapping, id) };
        self.send(&pseudowires.into_iter().map(mapping).collect::<Vec<Message>>())
    }

    pub fn withdraw(&mut self, pseudowire: u32) -> Result<()> {
        self.send(&[about(Kind::Withdraw, pseudowire)])
    }

    fn send(&mut self, messages: &[Message]) -> Result<()> {
        Ok(self.stream.write_all(&ldp::emit(self.id, messages, MAX_PDU))?)
    }
}

impl Drop for LdpPeer {
    /// Closing the connection ends the thread that reads it.
    fn drop(&mut self) {
        self.stream.shutdown(Shutdown::Both).ok();
    }
}

/// A message about an Ethernet pseudowire with a control word and no VCCV.
fn about(kind: Kind, pw_id: u32) -> Message {
    let element = PwElement {
        generalized: false,
        control_word: true,
        pw_type: 5,
        id: Some(PwId::Fec128(pw_id)),
        group: Some(0),
        interface: Interface {
            mtu: (kind == Kind::Mapping).then_some(1500),
            ..Interface::default()
        },
    };
    let label = Some(label(Side::B, pw_id));
    Message { fec: Some(Element::Pseudowire(element)), label, ..Message::new(kind) }
}
