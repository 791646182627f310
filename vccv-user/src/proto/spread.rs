//! Spreads sessions over equal next hops, or over a bond's members.
//!
//! Each session has one of 256 buckets, and each bucket one member, so a change costs the
//! same for any number of sessions. A bucket keeps its member for as long as that lasts.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

const BUCKETS: usize = 256;

/// The same in every process.
fn hash(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}

pub fn bucket_of(name: &str) -> u8 {
    hash(name) as u8
}

/// The position of the member that draws the highest lot for this bucket. Each has a weight.
pub fn choose<T: Hash>(bucket: u8, members: &[(T, u16)]) -> Option<usize> {
    let lot = |(member, weight): &(T, u16)| {
        let uniform = ((hash((bucket, member)) >> 12) + 1) as f64 / (1u64 << 52) as f64;
        uniform.ln() / f64::from((*weight).max(1))
    };
    let lots = members.iter().take(BUCKETS).map(lot).enumerate();
    lots.max_by(|a, b| a.1.total_cmp(&b.1)).map(|(position, _)| position)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Spread<T> {
    members: Vec<T>,
    /// Positions in `members`. Empty if there is no choice.
    by_bucket: Vec<u8>,
}

impl<T> Default for Spread<T> {
    fn default() -> Self {
        Self { members: Vec::new(), by_bucket: Vec::new() }
    }
}

impl<T> Spread<T> {
    /// `position` gives each bucket's member.
    pub fn new(mut members: Vec<T>, mut position: impl FnMut(u8) -> usize) -> Self {
        members.truncate(BUCKETS);
        let buckets = (0..=u8::MAX).filter(|_| members.len() > 1);
        Self { by_bucket: buckets.map(|bucket| position(bucket) as u8).collect(), members }
    }

    pub fn members(&self) -> &[T] {
        &self.members
    }

    pub fn members_mut(&mut self) -> &mut [T] {
        &mut self.members
    }

    #[inline]
    pub fn get(&self, bucket: u8) -> Option<&T> {
        self.members.get(self.by_bucket.get(usize::from(bucket)).map_or(0, |&at| at.into()))
    }

    pub fn map<U>(&self, convert: impl FnMut(&T) -> U) -> Spread<U> {
        Spread {
            members: self.members.iter().map(convert).collect(),
            by_bucket: self.by_bucket.clone(),
        }
    }
}

impl<T: Clone + Eq + Hash> Spread<T> {
    /// The spread over these members, each with its weight. Only the buckets whose member has
    /// gone move.
    pub fn updated(&self, members: &[(T, u16)]) -> Self {
        Self::new(members.iter().map(|(member, _)| member.clone()).collect(), |bucket| {
            let kept = |old: &T| members.iter().take(BUCKETS).position(|(member, _)| member == old);
            self.get(bucket).and_then(kept).or_else(|| choose(bucket, members)).unwrap_or(0)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn members(spread: &Spread<char>) -> Vec<char> {
        (0..=u8::MAX).map(|bucket| *spread.get(bucket).unwrap()).collect()
    }

    #[test]
    fn shares_follow_the_weights_whatever_the_order() {
        let spread = Spread::default().updated(&[('a', 1), ('b', 3)]);
        assert!((44..=84).contains(&members(&spread).iter().filter(|&&m| m == 'a').count()));
        assert_eq!(members(&spread), members(&Spread::default().updated(&[('b', 3), ('a', 1)])));
    }

    #[test]
    fn only_the_buckets_of_a_member_that_has_gone_move() {
        let three = Spread::default().updated(&[('a', 1), ('b', 1), ('c', 1)]);
        let two = three.updated(&[('c', 1), ('a', 1)]);
        let moves: std::collections::BTreeSet<(char, char)> = members(&three)
            .into_iter()
            .zip(members(&two))
            .filter(|(old, new)| old != new)
            .collect();
        assert_eq!(moves, [('b', 'a'), ('b', 'c')].into());
        assert_eq!(members(&two.updated(&[('a', 1), ('c', 1), ('d', 1)])), members(&two));
        assert_eq!(two.updated(&[]).get(0), None);
    }
}
