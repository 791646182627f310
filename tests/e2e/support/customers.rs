//! Real hosts behind the two PEs' circuits.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::support::pe::*;
use crate::support::*;

pub const FORWARD: &str = "forward = true\nattachment_circuit = 'eth2'\n";

/// Hosts 1 and 2, each on its side's `eth2`.
pub fn customers(lab: &Lab) -> [Customer; 2] {
    Side::BOTH.map(|side| {
        let customer = Customer::attach(lab.side(side), "eth2").unwrap();
        customer.set_address(side as usize + 1).unwrap();
        customer
    })
}

/// With the longest packets, and then a megabyte of TCP. `to` is host number `host`.
pub fn assert_connected(from: &Customer, to: &Customer, host: usize) {
    let address = Customer::address(host);
    wait::until("a first ping", || {
        from.host.run(&format!("ping -c 1 -W 1 {address}")).map(|_| true)
    })
    .unwrap();
    let pings = from.host.run(&format!("ping -c 5 -i 0.05 -s 1472 -M do -W 5 {address}")).unwrap();
    assert!(pings.contains(" 0% packet loss") && !pings.contains("DUP"), "{pings}");
    let listener = to.host.enter(|| Ok(TcpListener::bind((&*address, 0))?)).unwrap();
    let (end, patience) = (listener.local_addr().unwrap(), Duration::from_secs(30));
    let mut client = from.host.enter(|| Ok(TcpStream::connect_timeout(&end, patience)?)).unwrap();
    let (mut server, sent) = (listener.accept().unwrap().0, customer_frame("", 1 << 20));
    client.set_write_timeout(Some(patience)).unwrap();
    server.set_read_timeout(Some(patience)).unwrap();
    let mut received = vec![0; sent.len()];
    std::thread::scope(|scope| {
        scope.spawn(|| client.write_all(&sent).unwrap());
        server.read_exact(&mut received).unwrap();
    });
    assert!(received == sent);
}

/// Runs `work` under numbered frames both ways, of which none may be lost or repeated.
#[track_caller]
pub fn assert_lossless(customers: &[Customer; 2], work: impl FnOnce()) {
    assert_lossless_in(&[], customers, work);
}

/// Like [`assert_lossless`], with frames in each of some VLANs.
#[track_caller]
pub fn assert_lossless_in(vlans: &[u16], [a, b]: &[Customer; 2], work: impl FnOnce()) {
    let mut back = None;
    let forth = a.stream_in(vlans, b, || {
        back = Some(b.stream_in(vlans, a, || {
            work();
            Ok(())
        })?);
        Ok(())
    });
    let deliveries = [forth.unwrap(), back.unwrap()];
    let counts = deliveries.each_ref().map(|delivery| (delivery.lost(), delivery.duplicates()));
    let losers = deliveries.each_ref().map(|delivery| delivery.vlans_with_losses());
    assert_eq!(counts, [(0, 0); 2], "the VLANs that lost frames each way are {losers:?}");
}
