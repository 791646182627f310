//! One neighbour's TCP connection. It never waits, so a slow peer holds up no other.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use futures_util::future::LocalBoxFuture;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Instant;

/// How much may wait for a peer that does not read, and for how long.
const BACKLOG: usize = 128 << 20;
const LONGEST_STALL: Duration = Duration::from_secs(60);
const READ_SIZE: usize = 16 << 10;

pub enum StreamEvent {
    Connected,
    Received(Bytes),
    Closed(String),
}

pub enum Connection {
    Opening(LocalBoxFuture<'static, io::Result<TcpStream>>),
    Open(Stream),
}

pub struct Stream {
    socket: TcpStream,
    unsent: BytesMut,
    /// When `unsent` was last empty, or shrank.
    progressed: Instant,
}

impl Stream {
    pub fn new(socket: TcpStream, unsent: &[u8]) -> Self {
        socket.set_nodelay(true).ok();
        Self { socket, unsent: unsent.into(), progressed: Instant::now() }
    }

    pub fn socket(&self) -> &TcpStream {
        &self.socket
    }

    pub fn unsent(&self) -> &[u8] {
        &self.unsent
    }

    /// False if the peer has stopped reading.
    pub fn send(&mut self, bytes: &[u8]) -> bool {
        let was_idle = self.unsent.is_empty();
        self.unsent.extend_from_slice(bytes);
        if was_idle {
            // At once, because a close may follow. An error shows again when we read.
            self.advance(SockRef::from(&self.socket).send(bytes).unwrap_or(0));
        }
        self.unsent.len() <= BACKLOG && self.progressed.elapsed() < LONGEST_STALL
    }

    fn advance(&mut self, sent: usize) {
        self.unsent.advance(sent);
        self.progressed = Instant::now();
    }

    /// Writes what it can, and reads once. No bytes means that the peer has closed.
    fn poll_transfer(&mut self, context: &mut Context<'_>) -> Poll<io::Result<Bytes>> {
        while !self.unsent.is_empty() {
            match Pin::new(&mut self.socket).poll_write(context, &self.unsent)? {
                Poll::Ready(0) => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                Poll::Ready(sent) => self.advance(sent),
                Poll::Pending => break,
            }
        }
        ready!(self.socket.poll_read_ready(context))?;
        let mut space = [0; READ_SIZE];
        let mut buffer = ReadBuf::new(&mut space);
        ready!(Pin::new(&mut self.socket).poll_read(context, &mut buffer))?;
        Poll::Ready(Ok(Bytes::copy_from_slice(buffer.filled())))
    }
}

impl Connection {
    /// Not to be called again after `Closed`.
    pub fn poll_event(&mut self, context: &mut Context<'_>) -> Poll<StreamEvent> {
        let result = match self {
            Self::Opening(opening) => ready!(opening.as_mut().poll(context)).map(|socket| {
                *self = Self::Open(Stream::new(socket, &[]));
                StreamEvent::Connected
            }),
            Self::Open(stream) => ready!(stream.poll_transfer(context)).map(|bytes| {
                if bytes.is_empty() {
                    StreamEvent::Closed("the peer closed the connection".into())
                } else {
                    StreamEvent::Received(bytes)
                }
            }),
        };
        Poll::Ready(result.unwrap_or_else(|error| StreamEvent::Closed(error.to_string())))
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn what_a_slow_peer_has_not_read_goes_to_a_successor_in_order() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let socket = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let (mut peer, _) = listener.accept().await.unwrap();
        SockRef::from(&socket).set_send_buffer_size(1 << 16).unwrap();
        let sent: Vec<u8> = (0..1u32 << 19).flat_map(u32::to_be_bytes).collect();
        let mut old = Stream::new(socket, &[]);
        assert!(sent.chunks(5000).all(|piece| old.send(piece)) && !old.unsent().is_empty());
        let mut new = Connection::Open(Stream::new(old.socket, &old.unsent));
        let read = async {
            let mut received = vec![0; sent.len()];
            peer.read_exact(&mut received).await.unwrap();
            drop(peer);
            received
        };
        let (received, end) = tokio::join!(read, std::future::poll_fn(|cx| new.poll_event(cx)));
        assert!(received == sent && matches!(end, StreamEvent::Closed(_)));
    }
}
