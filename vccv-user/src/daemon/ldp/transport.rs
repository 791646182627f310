//! LDP's sockets. Each connection is a task, so a slow peer holds up no other.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use socket2::{Domain, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};
use tracing::warn;

use crate::config::Ldp;
use crate::dataplane::set_tcp_md5;
use crate::wire::ip::NETWORK_CONTROL;
use crate::wire::ldp::PORT;

/// What may wait for a peer that does not read: 8,192 pieces of up to 16 KiB.
const BACKLOG: usize = 8192;
const PIECE: usize = 16 << 10;
const PATIENCE: Duration = Duration::from_secs(15);

pub enum StreamEvent {
    Connected,
    Received(Bytes),
    Closed(String),
}

pub enum Incoming {
    Hello(Ipv4Addr, Vec<u8>),
    Accepted(Ipv4Addr, TcpStream),
    /// About the connection with the neighbour of this address.
    Stream(Ipv4Addr, StreamEvent),
}

pub struct Sockets<'a> {
    config: &'a Ldp,
    hellos: Option<UdpSocket>,
    listener: Option<TcpListener>,
    /// Connections that came before their peer's hello, by source.
    waiting: HashMap<Ipv4Addr, (TcpStream, Instant)>,
    /// The addresses that the listener has a key for.
    keyed: Vec<Ipv4Addr>,
    /// Each with a serial number, which tells its events from that of earlier ones.
    connections: HashMap<Ipv4Addr, (u64, mpsc::Sender<Bytes>)>,
    serial: u64,
    events: (mpsc::Sender<Report>, mpsc::Receiver<Report>),
    /// Since when a socket could not be opened, and whether that was logged.
    failing: Option<(Instant, bool)>,
}

type Report = (Ipv4Addr, u64, StreamEvent);

impl<'a> Sockets<'a> {
    pub fn new(config: &'a Ldp) -> Self {
        let (waiting, keyed, connections) = Default::default();
        Self {
            config,
            hellos: None,
            listener: None,
            waiting,
            keyed,
            connections,
            serial: 0,
            events: mpsc::channel(16),
            failing: None,
        }
    }

    /// Bound to our transport address alone, so that another LDP daemon can have the port on its own.
    fn socket(&self, kind: Type, port: u16) -> io::Result<Socket> {
        let socket = Socket::new(Domain::IPV4, kind.nonblocking(), None)?;
        socket.set_reuse_address(true)?;
        socket.set_freebind_v4(true)?;
        socket.set_tos_v4(NETWORK_CONTROL.into())?;
        socket.set_ttl_v4(255)?;
        socket.bind(&SocketAddr::from((self.config.settings.transport, port)).into())?;
        Ok(socket)
    }

    /// Opens the sockets that are not open yet, and says what stops that.
    pub fn open(&mut self) -> Option<String> {
        let Err(error) = self.try_open() else { return self.failing.take().and(None) };
        let remedy = match error.raw_os_error() {
            Some(libc::EACCES) => "grant CAP_NET_BIND_SERVICE",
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
        Some(fault)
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

    pub fn can_send_hellos(&self) -> bool {
        self.hellos.is_some()
    }

    pub fn send_hello(&self, address: Ipv4Addr, datagram: &[u8]) {
        // Not through tokio, which drops a datagram until it has seen the socket writable.
        if let Some(socket) = &self.hellos {
            socket2::SockRef::from(socket)
                .send_to(datagram, &SocketAddr::from((address, PORT)).into())
                .ok();
        }
    }

    pub fn keep_waiting(&mut self, source: Ipv4Addr, stream: TcpStream) {
        self.waiting.insert(source, (stream, Instant::now()));
    }

    /// Takes up a connection from a neighbour's transport address, if one waits and `is_wanted` agrees.
    pub fn accept_waiting(
        &mut self,
        address: Ipv4Addr,
        remote: Ipv4Addr,
        is_wanted: impl FnOnce() -> bool,
    ) {
        if let (Some(key), Some(listener)) = (self.config.passwords.get(&address), &self.listener)
            && !self.keyed.contains(&remote)
        {
            // The hello named another address. A connection that it made before now was not signed.
            self.keyed.extend(set_tcp_md5(listener, remote, key).ok().map(|()| remote));
            self.waiting.remove(&remote);
        }
        if let Some((stream, _)) =
            self.waiting.remove(&remote).filter(|(_, since)| since.elapsed() < PATIENCE)
            && is_wanted()
        {
            self.spawn(address, async { Ok(stream) }, false);
        }
    }

    pub fn connect(&mut self, address: Ipv4Addr, remote: Ipv4Addr) {
        let socket = self.socket(Type::STREAM, 0).and_then(|socket| {
            self.config
                .passwords
                .get(&address)
                .map_or(Ok(()), |key| set_tcp_md5(&socket, remote, key))?;
            Ok(TcpSocket::from_std_stream(socket.into()))
        });
        self.spawn(
            address,
            async move { timeout(2 * PATIENCE, socket?.connect((remote, PORT).into())).await? },
            true,
        );
    }

    fn spawn(
        &mut self,
        address: Ipv4Addr,
        stream: impl Future<Output = io::Result<TcpStream>> + 'static,
        announce: bool,
    ) {
        self.serial += 1;
        let ((sender, mut outgoing), serial, events) =
            (mpsc::channel::<Bytes>(BACKLOG), self.serial, self.events.0.clone());
        self.connections.insert(address, (serial, sender));
        tokio::task::spawn_local(async move {
            let tell = async |item: StreamEvent| {
                events.send((address, serial, item)).await.map_err(io::Error::other)
            };
            let result: io::Result<()> = async {
                let mut stream = stream.await?;
                stream.set_nodelay(true)?;
                if announce {
                    tell(StreamEvent::Connected).await?;
                }
                let (mut reader, mut writer) = stream.split();
                let read = async {
                    let mut buffer = BytesMut::with_capacity(4 * PIECE);
                    while reader.read_buf(&mut buffer).await? > 0 {
                        tell(StreamEvent::Received(buffer.split().freeze())).await?;
                        buffer.reserve(PIECE);
                    }
                    Ok(())
                };
                let write = async {
                    while let Some(bytes) = outgoing.recv().await {
                        timeout(4 * PATIENCE, writer.write_all(&bytes)).await??;
                    }
                    Ok(())
                };
                tokio::select! { result = read => result, result = write => result }
            }
            .await;
            tell(StreamEvent::Closed(result.map_or_else(
                |error| error.to_string(),
                |()| "the peer closed the connection".into(),
            )))
            .await
            .ok();
        });
    }

    /// False if too much is waiting already.
    pub fn send(&self, address: Ipv4Addr, bytes: Bytes) -> bool {
        let is_full =
            |result: Result<(), _>| matches!(result, Err(mpsc::error::TrySendError::Full(_)));
        self.connections.get(&address).is_none_or(|(_, sender)| {
            !bytes.chunks(PIECE).any(|piece| is_full(sender.try_send(bytes.slice_ref(piece))))
        })
    }

    pub fn close(&mut self, address: Ipv4Addr) {
        self.connections.remove(&address);
    }

    pub async fn next(&mut self) -> Incoming {
        let mut datagram = [0; 4100];
        loop {
            let hello = async { self.hellos.as_ref()?.recv_from(&mut datagram).await.ok() };
            let accepted = async { self.listener.as_ref()?.accept().await.ok() };
            // A connection's end is heard before its successor's start.
            tokio::select! {
                biased;
                Some((address, serial, event)) = self.events.1.recv() => {
                    if self.connections.get(&address).is_some_and(|&(current, _)| current == serial) {
                        return Incoming::Stream(address, event);
                    }
                }
                Some((stream, SocketAddr::V4(source))) = accepted => return Incoming::Accepted(*source.ip(), stream),
                Some((len, SocketAddr::V4(source))) = hello => return Incoming::Hello(*source.ip(), datagram[..len].to_vec()),
            }
        }
    }
}
