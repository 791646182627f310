//! Follows the kernel's links, neighbours and addresses.

use anyhow::{Context, Result, bail};
use futures_util::stream::LocalBoxStream;
use futures_util::{StreamExt, TryStreamExt};
use rtnetlink::MulticastGroup as Group;
use rtnetlink::packet_core::NetlinkPayload;
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use tokio::task::JoinHandle;

use super::{Tables, Update};

const GROUPS: [Group; 4] = [Group::Link, Group::Neigh, Group::Ipv4Ifaddr, Group::Ipv6Ifaddr];

pub struct Subscription {
    messages: LocalBoxStream<'static, NetlinkPayload<Message>>,
    reader: JoinHandle<()>,
}

impl Subscription {
    /// Returns the tables as they are now, too.
    pub async fn start() -> Result<(Self, Tables)> {
        let (subscription, everything) = Self::open().await?;
        let mut tables = Tables::default();
        tables.apply(everything);
        Ok((subscription, tables))
    }

    /// The subscription comes before the reading of the tables, so that no change is missed.
    async fn open() -> Result<(Self, Update)> {
        let (reader, _, messages) =
            rtnetlink::new_multicast_connection(&GROUPS).context("cannot open netlink")?;
        let messages = messages.map(|(message, _)| message.payload).boxed_local();
        let subscription = Self { messages, reader: tokio::spawn(reader) };
        let all = read_tables().await.context("cannot read the kernel's links and neighbours")?;
        Ok((subscription, all))
    }

    pub async fn next(&mut self) -> Result<Update> {
        while let Some(payload) = self.messages.next().await {
            match payload {
                NetlinkPayload::InnerMessage(message) => {
                    if let Some(update) = Update::from_message(message) {
                        return Ok(update);
                    }
                }
                // The old socket still holds messages that are older than the tables will be.
                NetlinkPayload::Overrun(_) => {
                    let (subscription, everything) = Self::open().await?;
                    *self = subscription;
                    return Ok(everything);
                }
                _ => {}
            }
        }
        bail!("the netlink socket closed")
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.reader.abort();
    }
}

/// The requests have a socket of their own, so that a burst of updates cannot crowd out a reply.
async fn read_tables() -> Result<Update> {
    let (connection, handle, _) = rtnetlink::new_connection()?;
    let connection = tokio::spawn(connection);
    let links = handle.link().get().execute().map_ok(Message::NewLink);
    let mut all: Vec<Message> = links.try_collect().await?;
    let neighbours = handle.neighbours().get().execute().map_ok(Message::NewNeighbour);
    all.extend(neighbours.try_collect::<Vec<Message>>().await?);
    let addresses = handle.address().get().execute().map_ok(Message::NewAddress);
    all.extend(addresses.try_collect::<Vec<Message>>().await?);
    connection.abort();
    Ok(Update::Everything(all.into_iter().filter_map(Update::from_message).collect()))
}
