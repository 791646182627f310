//! How the daemon's owners name their objects. An ID carries a generation, so one that has
//! outlived its object never reaches the next holder of the number.

use std::collections::BTreeSet;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::num::NonZeroU32;

pub struct Id<T> {
    number: u32,
    generation: NonZeroU32,
    kind: PhantomData<fn() -> T>,
}

impl<T> Id<T> {
    /// The number is what the engines and the XDP program's maps know the object by.
    pub fn number(self) -> u32 {
        self.number
    }

    fn key(self) -> (u32, NonZeroU32) {
        (self.number, self.generation)
    }
}

impl<T> Clone for Id<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Id<T> {}

impl<T> PartialEq for Id<T> {
    fn eq(&self, other: &Self) -> bool {
        self.key() == other.key()
    }
}

impl<T> Eq for Id<T> {}

impl<T> PartialOrd for Id<T> {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> Ord for Id<T> {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.key().cmp(&other.key())
    }
}

impl<T> Hash for Id<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.key().hash(state);
    }
}

impl<T> fmt::Debug for Id<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.number, self.generation)
    }
}

/// One owner's objects, by their IDs.
pub struct Table<T> {
    slots: Vec<(NonZeroU32, Option<T>)>,
    free: BTreeSet<u32>,
    len: usize,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { slots: Vec::new(), free: BTreeSet::new(), len: 0 }
    }
}

impl<T> Table<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    /// Returns the number that the next object will get, which is the lowest free one.
    pub fn next_number(&self) -> u32 {
        self.free.first().copied().unwrap_or(self.slots.len() as u32)
    }

    pub fn insert(&mut self, value: T) -> Id<T> {
        self.insert_with(|_| value)
    }

    pub fn insert_with(&mut self, make: impl FnOnce(Id<T>) -> T) -> Id<T> {
        let number = self.next_number();
        if !self.free.remove(&number) {
            self.slots.push((NonZeroU32::MAX, None));
        }
        let (generation, value) = &mut self.slots[number as usize];
        *generation = generation.checked_add(1).unwrap_or(NonZeroU32::MIN);
        let id = Id { number, generation: *generation, kind: PhantomData };
        *value = Some(make(id));
        self.len += 1;
        id
    }

    pub fn remove(&mut self, id: Id<T>) -> Option<T> {
        self.retire(id).inspect(|_| self.release(id.number))
    }

    /// Removes an object, and keeps its number out of use until [`Self::release`].
    pub fn retire(&mut self, id: Id<T>) -> Option<T> {
        self.get(id)?;
        self.len -= 1;
        self.slots[id.number as usize].1.take()
    }

    pub fn release(&mut self, number: u32) {
        self.free.insert(number);
    }

    pub fn get(&self, id: Id<T>) -> Option<&T> {
        let (generation, value) = self.slots.get(id.number as usize)?;
        value.as_ref().filter(|_| *generation == id.generation)
    }

    pub fn get_mut(&mut self, id: Id<T>) -> Option<&mut T> {
        let (generation, value) = self.slots.get_mut(id.number as usize)?;
        value.as_mut().filter(|_| *generation == id.generation)
    }

    /// Returns the object that has this number now.
    pub fn at(&self, number: u32) -> Option<(Id<T>, &T)> {
        let (generation, value) = self.slots.get(number as usize)?;
        Some((Id { number, generation: *generation, kind: PhantomData }, value.as_ref()?))
    }

    pub fn iter(&self) -> impl Iterator<Item = (Id<T>, &T)> {
        (0..self.slots.len() as u32).filter_map(|number| self.at(number))
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.slots.iter_mut().filter_map(|(_, value)| value.as_mut())
    }
}

/// Ties each object of one table to at most one object of another.
pub struct Links<From, To>(Vec<Option<Id<To>>>, PhantomData<fn() -> From>);

impl<From, To> Default for Links<From, To> {
    fn default() -> Self {
        Self(Vec::new(), PhantomData)
    }
}

impl<From, To> Links<From, To> {
    pub fn get(&self, from: Id<From>) -> Option<Id<To>> {
        *self.0.get(from.number as usize)?
    }

    /// A link must be cleared before its object's number is used again.
    pub fn set(&mut self, from: Id<From>, to: Option<Id<To>>) {
        let index = from.number as usize;
        self.0.resize(self.0.len().max(index + 1), None);
        self.0[index] = to;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_id_never_reaches_the_next_holder_of_its_number() {
        let mut table = Table::default();
        let [first, second] = ['a', 'b'].map(|value| table.insert(value));
        assert_eq!(table.remove(first), Some('a'));
        let third = table.insert('c');
        assert_eq!(third.number(), first.number());
        assert_eq!([first, second, third].map(|id| table.get(id)), [None, Some(&'b'), Some(&'c')]);
        assert_eq!((table.remove(first), table.len()), (None, 2));
    }

    #[test]
    fn a_retired_number_waits_for_its_release() {
        let mut table = Table::default();
        let first = table.insert(());
        table.retire(first);
        assert_eq!(table.insert(()).number(), 1);
        table.release(first.number());
        assert_eq!(table.insert(()).number(), 0);
    }
}
