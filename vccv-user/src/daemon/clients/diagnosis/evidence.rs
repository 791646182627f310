//! Decides which near misses are a session's.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use vccv_common::codes::LABEL_GAL;
use vccv_common::maps::PATH_TP_LSP;

use super::differences::{Comparison, Host};
use super::sighting::{Content, Sighting};
use crate::daemon::clients::Session;
use crate::daemon::pe::Pe;
use crate::proto::encap::{Encapsulation, Transport};

/// Each silent session is held against these, so they must be few.
const MOST_UNCLAIMED: usize = 32;

/// What can tie a frame to a session.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Clue {
    Discriminator(u32),
    /// The GAL stands for a section.
    Label(u32),
    L2tpSession(u32),
    BfdSource(IpAddr),
}

fn clues_in(sighting: &Sighting) -> Vec<Clue> {
    let mut clues: Vec<Clue> = sighting.path_labels().map(Clue::Label).collect();
    match (sighting.l2tp_session(), sighting.addresses()) {
        (Some(id), _) => clues.push(Clue::L2tpSession(id)),
        (None, Some((source, _))) => clues.push(Clue::BfdSource(source)),
        (None, None) if clues.is_empty() => clues.push(Clue::Label(LABEL_GAL)),
        (None, None) => {}
    }
    let addressee = Some(sighting.seen.your_discriminator).filter(|&yours| yours != 0);
    clues.extend(addressee.map(Clue::Discriminator));
    clues
}

/// What it receives on, and what it sends with.
fn ends_of(session: &Session<'_>) -> [Option<Clue>; 2] {
    match session.encapsulation() {
        Encapsulation::Ip(addresses) => [Some(Clue::BfdSource(addresses.destination())), None],
        Encapsulation::Channel(channel) => match &channel.transport {
            Transport::Mpls(_) => {
                [session.local_label(), session.remote_label()].map(|label| label.map(Clue::Label))
            }
            Transport::L2tp(l2tp) => {
                <[u32; 2]>::from(l2tp.session_ids).map(|id| Some(Clue::L2tpSession(id)))
            }
        },
    }
}

/// The recent near misses, indexed.
#[derive(Default)]
pub struct Evidence {
    /// Newest first.
    sightings: Vec<Sighting>,
    by_clue: HashMap<Clue, Vec<usize>>,
    /// The session that each names by its discriminator.
    addressees: HashMap<usize, u32>,
    /// Those that bear what some session receives on.
    expected: HashSet<usize>,
    /// Those that bear no session's label, ID or address, and are from a peer that hears nobody.
    unclaimed: Vec<usize>,
    /// Of their labels, those that are a MEP's LSP, which ends here.
    lsp_labels: HashSet<u32>,
}

impl Evidence {
    pub(super) fn new(sightings: Vec<Sighting>, pe: &Pe) -> Self {
        let is_any = !sightings.is_empty();
        let mut this = Self { sightings, ..Self::default() };
        for (index, sighting) in this.sightings.iter().enumerate() {
            for clue in clues_in(sighting) {
                this.by_clue.entry(clue).or_default().push(index);
            }
        }
        let mut claimed: HashSet<usize> = HashSet::new();
        for monitor in pe.monitors.iter().take_while(|_| is_any) {
            let session = &Session::new(pe, monitor);
            let ours = session.discriminator();
            let addressed: Vec<usize> = this.bearing(Some(Clue::Discriminator(ours))).collect();
            this.addressees.extend(addressed.into_iter().map(|index| (index, ours)));
            let on_local: Vec<usize> = this.on_local_end(session).collect();
            this.expected.extend(on_local);
            let [local, remote] = ends_of(session);
            if is_lsp(session) && this.bearing(local).next().is_some() {
                this.lsp_labels.extend(session.local_label());
            }
            claimed.extend(this.bearing(remote));
        }
        let is_unclaimed = |index: &usize| {
            !claimed.contains(index) && !this.expected.contains(index) && this.is_unheard(*index)
        };
        this.unclaimed =
            (0..this.sightings.len()).filter(is_unclaimed).take(MOST_UNCLAIMED).collect();
        this
    }

    /// A peer that names a discriminator hears somebody.
    fn is_unheard(&self, index: usize) -> bool {
        self.sightings[index].seen.your_discriminator == 0
    }

    /// Pseudowires ride on an LSP, so its label alone does not make their OAM the LSP's.
    fn on_local_end(&self, session: &Session<'_>) -> impl Iterator<Item = usize> {
        let is_own = |&index: &usize| {
            !is_lsp(session) || self.sightings[index].path_labels().last() == session.local_label()
        };
        self.bearing(ends_of(session)[0]).filter(is_own)
    }

    fn bearing(&self, clue: Option<Clue>) -> impl Iterator<Item = usize> {
        clue.and_then(|clue| self.by_clue.get(&clue)).into_iter().flatten().copied()
    }

    fn compare<'a>(
        &'a self,
        index: usize,
        session: &'a Session<'a>,
        host: &'a Host<'a>,
    ) -> Comparison<'a> {
        Comparison::new(&self.sightings[index], session, host, &self.lsp_labels)
    }

    /// Frames that bear the session's discriminator, label, ID or address, best first, each
    /// with whether it is sure to be the session's. Another router may use the same label.
    fn own<'a>(
        &'a self,
        session: &'a Session<'a>,
        host: &'a Host<'a>,
    ) -> impl Iterator<Item = (Comparison<'a>, bool)> {
        let ours = session.discriminator();
        let addressed = self.bearing(Some(Clue::Discriminator(ours))).map(|index| (index, true));
        let on_local =
            self.on_local_end(session).filter(|index| !self.addressees.contains_key(index));
        let on_remote =
            self.bearing(ends_of(session)[1]).filter(|index| !self.expected.contains(index));
        let all = addressed.chain(on_local.chain(on_remote).map(|index| (index, false)));
        all.filter_map(move |(index, is_addressed)| {
            let (sighting, comparison) =
                (&self.sightings[index], self.compare(index, session, host));
            let is_from_next_hop = Some(sighting.source_mac()) == session.next_hop_mac();
            let is_direct = is_from_next_hop && comparison.is_for_this_host();
            let is_sure = match sighting.is_dropped() {
                _ if !is_check(sighting) && session.encapsulation().has_bfd() => return None,
                // Elsewhere, it is that of another session with the same label.
                true if !is_addressed && !comparison.is_on_its_link() => return None,
                true => true,
                false if is_addressed => true,
                // An MPLS-TP peer remembers a discriminator that we may no longer have.
                false if !self.is_unheard(index) => {
                    (is_direct && session.plan().mep.is_some()).then_some(false)?
                }
                false => (is_from_next_hop || comparison.is_on_its_link()).then_some(is_direct)?,
            };
            Some((comparison, is_sure))
        })
    }

    pub fn cause(&self, session: &Session<'_>, host: &Host<'_>) -> Option<String> {
        self.own(session, host).filter(|(_, is_sure)| *is_sure).find_map(|(c, _)| c.words())
    }

    /// What else the peer of a working session sends, which it does not take.
    pub fn refused(&self, session: &Session<'_>, host: &Host<'_>) -> Vec<String> {
        let is_refused = |&index: &usize| {
            self.sightings[index].is_dropped() && !is_check(&self.sightings[index])
        };
        let comparisons = self
            .on_local_end(session)
            .filter(is_refused)
            .map(|index| self.compare(index, session, host));
        comparisons.filter(Comparison::is_on_its_link).filter_map(|c| c.words()).collect()
    }

    /// From frames that may be the session's. Those that are nobody's count only if its peer
    /// was never heard, since a silence after that has likelier causes.
    pub fn guess(&self, session: &Session<'_>, was_heard: bool, host: &Host<'_>) -> Option<String> {
        let candidates = self.unclaimed.iter().filter(|_| !was_heard).filter_map(|&index| {
            let (sighting, comparison) =
                (&self.sightings[index], self.compare(index, session, host));
            let is_from_next_hop = Some(sighting.source_mac()) == session.next_hop_mac();
            let rank = (!is_from_next_hop, distance(sighting, session)?);
            (is_check(sighting) && comparison.is_on_its_link()).then_some((rank, comparison))
        });
        let own = self.own(session, host).find_map(|(comparison, _)| comparison.words());
        own.or_else(|| candidates.min_by_key(|(rank, _)| *rank)?.1.words())
    }
}

fn is_lsp(session: &Session<'_>) -> bool {
    session.channel().and_then(|channel| channel.tp).is_some_and(|tp| tp.path == PATH_TP_LSP)
}

/// Whether it is what a session comes Up by.
fn is_check(sighting: &Sighting) -> bool {
    matches!(
        sighting.content(),
        Content::PlainBfd | Content::BfdAch | Content::BfdUdp | Content::TpCc
    )
}

/// How far its label, ID or address is from the session's, since most slips are small.
/// `None` if it is of another kind of session.
fn distance(sighting: &Sighting, session: &Session<'_>) -> Option<u128> {
    let bits = |address: IpAddr| match address {
        IpAddr::V4(v4) => v4.to_ipv6_mapped().to_bits(),
        IpAddr::V6(v6) => v6.to_bits(),
    };
    let own = ends_of(session)[0]?;
    let distances = clues_in(sighting).into_iter().filter_map(|clue| match (clue, own) {
        (Clue::Label(a), Clue::Label(b)) | (Clue::L2tpSession(a), Clue::L2tpSession(b)) => {
            Some(a.abs_diff(b).into())
        }
        (Clue::BfdSource(a), Clue::BfdSource(b)) => Some(bits(a).abs_diff(bits(b))),
        _ => None,
    });
    distances.min()
}
