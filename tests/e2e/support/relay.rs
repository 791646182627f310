//! Swaps encapsulations: a pseudowire towards side A, plain BFD towards side B.

use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

use super::frames::{ach, mpls, top_label};
use super::*;

pub struct Relay {
    stop: Arc<AtomicBool>,
    cut: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl Relay {
    /// Cables both sides to the wire, which takes A's address towards B.
    pub fn start(lab: &Lab) -> Self {
        for side in Side::BOTH {
            lab.cable(side, "eth0", side.name()).unwrap();
            lab.configure(side).unwrap();
        }
        lab.wire.ip(&format!("addr add {}/24 dev {}", A.ipv4(), B.name())).unwrap();
        let raw = Arc::new(RawSocket::open(&lab.wire, A.name()).unwrap());
        let bind = |port| lab.wire.enter(|| Ok(UdpSocket::bind((A.ipv4(), port))?)).unwrap();
        let (listener, sender) = (bind(3784), bind(49_200));
        listener.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
        sender.set_ttl(255).unwrap();
        let stop = Arc::new(AtomicBool::new(false));
        let repeat = |step: Box<dyn Fn() + Send>| {
            let stop = stop.clone();
            thread::spawn(move || {
                while !stop.load(Relaxed) {
                    step();
                }
            })
        };
        let cut = Arc::new(AtomicBool::new(false));
        let (from_a, is_cut) = (raw.clone(), cut.clone());
        let unwrap = repeat(Box::new(move || {
            if let Some((_, frame)) = from_a.receive().unwrap()
                && !is_cut.load(Relaxed)
                && top_label(&frame) == Some(label(B, 0))
                && frame[18..22] == [0x10, 0, 0, 7]
            {
                sender.send_to(&frame[22..], (B.ipv4(), 3784)).ok();
            }
        }));
        let wrap = repeat(Box::new(move || {
            let mut packet = [0; 256];
            if let Ok(len) = listener.recv(&mut packet) {
                raw.send(&mpls(&[label(A, 0)], &ach(7, &packet[..len]))).ok();
            }
        }));
        Self { stop, cut, threads: vec![unwrap, wrap] }
    }

    pub fn cut_from_a(&self, cut: bool) {
        self.cut.store(cut, Relaxed);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}
