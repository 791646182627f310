//! LDP's sockets: hellos, the listener, and a connection for each neighbour.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::task::{Context, Poll};
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::io::ReadBuf;
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};
use tokio::time::{Instant, timeout};
use tracing::warn;

use super::connection::{Connection, Stream, StreamEvent};
use super::{Incoming, Transport};
use crate::config::Ldp;
use crate::dataplane::set_tcp_md5;
use crate::wire::ip::NETWORK_CONTROL;
use crate::wire::ldp::PORT;

/// An accepted connection waits this long for its hello, and ours twice as long for an answer.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(15);

pub struct Sockets {
    config: Ldp,
    hellos: Option<UdpSocket>,
    listener: Option<TcpListener>,
    /// Connections that came before their peer's hello, by source.
    waiting: HashMap<Ipv4Addr, (TcpStream, Instant)>,
    /// The addresses that the listener has a key for.
    keyed: Vec<Ipv4Addr>,
    /// By the neighbour's address.
    connections: HashMap<Ipv4Addr, Connection>,
    /// Since when a socket could not be opened, and whether that was logged.
    failing: Option<(Instant, bool)>,
    /// Why a socket cannot be opened.
    pub fault: Option<String>,
}

impl Sockets {
    pub fn new(config: Ldp) -> Self {
        let (waiting, keyed, connections) = Default::default();
        Self {
            config,
            hellos: None,
            listener: None,
            waiting,
            keyed,
            connections,
            failing: None,
            fault: None,
        }
    }

    /// Bound to our transport address alone, so that another LDP daemon can have the port on its own.
    fn socket(&self, kind: Type, port: u16) -> io::Result<Socket> {
        let socket = Socket::new(Domain::IPV4, kind.nonblocking(), None)?;
        if let Some(vrf) = &self.config.vrf {
            socket.bind_device(Some(vrf.as_bytes()))?;
        }
        socket.set_reuse_address(true)?;
        socket.set_freebind_v4(true)?;
        socket.set_tos_v4(NETWORK_CONTROL.into())?;
        socket.set_ttl_v4(255)?;
        socket.bind(&SocketAddr::from((self.config.settings.transport, port)).into())?;
        Ok(socket)
    }

    /// Opens the sockets that are not open yet. Returns true if that has ended a fault.
    pub fn open(&mut self) -> bool {
        let Err(error) = self.try_open() else {
            self.fault = None;
            return self.failing.take().is_some();
        };
        let remedy = match error.raw_os_error() {
            Some(libc::EACCES) => "grant CAP_NET_BIND_SERVICE",
            Some(libc::ENODEV) => "make the VRF that [ldp] names",
            Some(libc::ENOPROTOOPT) => "TCP MD5 needs a kernel built with CONFIG_TCP_MD5SIG",
            _ => "if another LDP daemon has it, give vccvd a transport_address of its own",
        };
        let fault =
            format!("LDP cannot use {}:{PORT}: {error}; {remedy}", self.config.settings.transport);
        // After a restart, the old daemon has the port for a moment longer.
        let (since, is_logged) = self.failing.get_or_insert((Instant::now(), false));
        if since.elapsed() > Duration::from_secs(1) && !std::mem::replace(is_logged, true) {
            warn!("{fault}");
        }
        self.fault = Some(fault);
        false
    }

    fn try_open(&mut self) -> io::Result<()> {
        if self.listener.is_none() {
            let socket = self.socket(Type::STREAM, PORT)?;
            self.config
                .passwords
                .iter()
                .try_for_each(|(&address, key)| set_tcp_md5(&socket, address, key))?;
            socket.listen(128)?;
            (self.listener, self.keyed) = (
                Some(TcpListener::from_std(socket.into())?),
                self.config.passwords.keys().copied().collect(),
            );
        }
        if self.hellos.is_none() {
            self.hellos = Some(UdpSocket::from_std(self.socket(Type::DGRAM, PORT)?.into())?);
        }
        Ok(())
    }

    pub(super) fn adopt(&mut self, address: Ipv4Addr, stream: Stream) {
        self.connections.insert(address, Connection::Open(stream));
    }

    pub(super) fn stream(&mut self, address: Ipv4Addr) -> Option<&mut Stream> {
        let Connection::Open(stream) = self.connections.get_mut(&address)? else { return None };
        Some(stream)
    }

    /// Returns at most one thing from each socket. A connection's end comes before its successor's
    /// start. A connection is refused unless `expects` knows its source.
    pub fn poll_incoming(
        &mut self,
        context: &mut Context<'_>,
        expects: impl Fn(Ipv4Addr) -> bool,
    ) -> Poll<Vec<Incoming>> {
        let mut incoming: Vec<Incoming> = Vec::new();
        self.connections.retain(|&address, connection| {
            let Poll::Ready(event) = connection.poll_event(context) else { return true };
            let is_open = !matches!(event, StreamEvent::Closed(_));
            incoming.push(Incoming::Stream(address, event));
            is_open
        });
        if let Some(Poll::Ready(Ok((stream, SocketAddr::V4(source))))) =
            self.listener.as_ref().map(|listener| listener.poll_accept(context))
        {
            if expects(*source.ip()) {
                self.waiting.insert(*source.ip(), (stream, Instant::now()));
            }
            incoming.push(Incoming::Waiting(*source.ip()));
        }
        let mut space = [0; 4100];
        let mut datagram = ReadBuf::new(&mut space);
        if let Some(Poll::Ready(Ok(SocketAddr::V4(source)))) =
            self.hellos.as_ref().map(|socket| socket.poll_recv_from(context, &mut datagram))
        {
            incoming.push(Incoming::Hello(*source.ip(), datagram.filled().to_vec()));
        }
        if incoming.is_empty() { Poll::Pending } else { Poll::Ready(incoming) }
    }
}

impl Transport for Sockets {
    fn can_send_hellos(&self) -> bool {
        self.hellos.is_some()
    }

    fn send_hello(&mut self, address: Ipv4Addr, datagram: &[u8]) {
        // This bypasses tokio, which drops a datagram until it has seen the socket writable.
        if let Some(socket) = &self.hellos {
            socket2::SockRef::from(socket)
                .send_to(datagram, &SocketAddr::from((address, PORT)).into())
                .ok();
        }
    }

    fn accept(&mut self, address: Ipv4Addr, remote: Ipv4Addr, is_wanted: &mut dyn FnMut() -> bool) {
        if let (Some(key), Some(listener)) = (self.config.passwords.get(&address), &self.listener)
            && !self.keyed.contains(&remote)
        {
            // The hello named another address. A connection that it made before now was not signed.
            self.keyed.extend(set_tcp_md5(listener, remote, key).ok().map(|()| remote));
            self.waiting.remove(&remote);
        }
        if let Some((stream, _)) =
            self.waiting.remove(&remote).filter(|(_, since)| since.elapsed() < CONNECTION_TIMEOUT)
            && is_wanted()
        {
            self.adopt(address, Stream::new(stream, &[]));
        }
    }

    fn connect(&mut self, address: Ipv4Addr, remote: Ipv4Addr) {
        let socket = self.socket(Type::STREAM, 0).and_then(|socket| {
            self.config
                .passwords
                .get(&address)
                .map_or(Ok(()), |key| set_tcp_md5(&socket, remote, key))?;
            Ok(TcpSocket::from_std_stream(socket.into()))
        });
        let opening = async move {
            timeout(2 * CONNECTION_TIMEOUT, socket?.connect((remote, PORT).into())).await?
        };
        self.connections.insert(address, Connection::Opening(Box::pin(opening)));
    }

    fn send(&mut self, address: Ipv4Addr, bytes: &[u8]) -> bool {
        self.stream(address).is_none_or(|stream| stream.send(bytes))
    }

    fn close(&mut self, address: Ipv4Addr) {
        self.connections.remove(&address);
    }
}
