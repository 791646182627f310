//! The compiled XDP object under `BPF_PROG_TEST_RUN`, beside the host build of the classifier.

use std::path::Path;

use vccv_common::classify::{Disposition, Tables, classify};
use vccv_common::counters::Reason;
use vccv_user::config::Config;
use vccv_user::dataplane::{OBJECT, Program};
use vccv_user::engine::Shared;
use vccv_user::proto::encap::ingress;
use vccv_user::sim::HostTables;

pub const XDP_DROP: u32 = 1;
pub const XDP_PASS: u32 = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Pass,
    Drop(Reason),
    /// For the session with this number.
    Oam(u32),
}

pub struct Classifier {
    /// The checked-in object, and the one that `cargo xtask test` has just compiled.
    pub programs: Vec<Program>,
    tables: HostTables,
    shared: Shared,
}

impl Classifier {
    pub fn new(config: &str) -> Self {
        let config = Config::parse(config, Path::new("test")).unwrap();
        let rebuilt =
            std::env::var_os("VCCV_REBUILT_OBJECT").map(|path| std::fs::read(path).unwrap());
        let objects = [Some(OBJECT), rebuilt.as_deref()];
        let programs = objects
            .into_iter()
            .flatten()
            .map(|object| Program::load(object, 64, Default::default()).unwrap())
            .collect();
        let shared = Shared::in_memory(64);
        let mut this = Self { programs, tables: HostTables::new(shared), shared };
        for (number, session) in (0..).zip(&config.sessions) {
            let ifindex = if session.interface == "lo" { 1 } else { 2 };
            let entry =
                session.encapsulation.to_match(ingress(ifindex, &session.vlans), number).unwrap();
            this.tables.insert(entry);
            this.programs.iter_mut().for_each(|program| program.set_match(entry, true).unwrap());
        }
        for label in config.context.daemon.local_tunnel_labels.iter().map(|label| label.value()) {
            this.tables.tunnel_labels.insert(label);
            this.programs
                .iter_mut()
                .for_each(|program| program.set_tunnel_label(label, true).unwrap());
        }
        this.programs.iter().for_each(|p| {
            p.shared()
                .settings
                .features
                .store(this.tables.features(), std::sync::atomic::Ordering::Relaxed)
        });
        this
    }

    /// Blocks one session's traffic, and no other's.
    pub fn block(&self, session: Option<u32>) {
        for shared in self.programs.iter().map(Program::shared).chain([self.shared]) {
            // A block lasts only while its engine lives.
            shared.settings.engine_count.store(1, std::sync::atomic::Ordering::Relaxed);
            shared.pulses[0]
                .alive_until_ns
                .store(u64::MAX / 2, std::sync::atomic::Ordering::Relaxed);
            (0..64).for_each(|number| {
                shared.slot(number).set_mode(if Some(number) == session {
                    vccv_common::shared::MODE_BLOCK
                } else {
                    0
                })
            });
        }
    }

    /// Also checks that all builds agree, that counters move, and that a passed frame is unchanged.
    #[track_caller]
    pub fn run(&mut self, frame: &[u8]) -> Outcome {
        let disposition = classify(&frame, 1, &self.tables);
        // With no socket to go to, OAM is tagged and then dropped.
        let (action, expected, reason, outcome) = match disposition {
            Disposition::Pass => (XDP_PASS, frame.to_vec(), None, Outcome::Pass),
            Disposition::Drop { reason, .. } => {
                (XDP_DROP, frame.to_vec(), Some(reason), Outcome::Drop(reason))
            }
            Disposition::Oam(tag) => (
                XDP_DROP,
                [&tag.to_bytes(), &frame[6..]].concat(),
                Some(Reason::NoSocket),
                Outcome::Oam(tag.session),
            ),
        };
        for program in &self.programs {
            let count = |program: &Program| -> u64 {
                program
                    .counters()
                    .unwrap()
                    .iter()
                    .map(|c| reason.map_or(c.passed, |r| c.dropped.get(r)))
                    .sum()
            };
            let before = count(program);
            let (returned, after, _) = program.test_run(frame, 1).unwrap();
            assert_eq!(
                (returned, &after, count(program)),
                (action, &expected, before + 1),
                "{disposition:?} {frame:02x?}"
            );
        }
        outcome
    }

    /// Runs truncated and bit-flipped copies of `seeds`. Counts passes, drops and OAM.
    pub fn run_damaged(&mut self, seeds: &[Vec<u8>]) -> [usize; 3] {
        let (mut rng, mut counts) = (fastrand::Rng::with_seed(2), [0; 3]);
        for _ in 0..30_000 {
            let mut frame = seeds[rng.usize(..seeds.len())].clone();
            for _ in 0..rng.usize(1..4) {
                let at = rng.usize(12..frame.len());
                frame[at] ^= 1 << rng.u8(..8);
            }
            if rng.u8(..4) == 0 {
                frame.truncate(rng.usize(14..=frame.len()));
            }
            counts[match self.run(&frame) {
                Outcome::Pass => 0,
                Outcome::Drop(_) => 1,
                Outcome::Oam(_) => 2,
            }] += 1;
        }
        counts
    }
}
