//! A compact index from keys to the numbers of objects. It never rehashes, so no single change
//! to it takes long.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

pub struct Index<K>(BTreeSet<(K, u32)>);

impl<K> Default for Index<K> {
    fn default() -> Self {
        Self(BTreeSet::new())
    }
}

impl<K: Ord + Copy> Index<K> {
    pub fn set(&mut self, key: K, number: u32, is_present: bool) {
        if is_present {
            self.0.insert((key, number));
        } else {
            self.0.remove(&(key, number));
        }
    }

    pub fn get(&self, key: K) -> impl Iterator<Item = u32> {
        self.0.range((key, 0)..=(key, u32::MAX)).map(|&(_, number)| number)
    }

    pub fn has(&self, key: K) -> bool {
        self.get(key).next().is_some()
    }
}

/// Stands for a large key in an index. Two keys may share one, so a reader checks what it finds.
pub fn fingerprint(key: impl Hash) -> u32 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(key) as u32
}
