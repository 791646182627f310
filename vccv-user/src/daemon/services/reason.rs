//! The words of a reason. Most services have one of a few reasons but for their own name, so each
//! text is kept once, with a mark in place of that name.

use std::collections::HashSet;
use std::rc::Rc;

/// This mark stands for the service's own name. No name can contain it.
pub const OWN_NAME: &str = "\0";

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Words {
    text: Box<str>,
    cause: Box<str>,
}

impl Words {
    /// `cause` is what the text has in common with that of other services with the same fault.
    pub fn new(text: String, cause: &str) -> Self {
        Self { text: text.into(), cause: cause.into() }
    }

    pub fn text(&self, service: &str) -> String {
        self.text.replace(OWN_NAME, service)
    }

    pub fn cause(&self) -> &str {
        &self.cause
    }
}

pub type Reason = Rc<Words>;

#[derive(Default)]
pub struct Reasons {
    all: HashSet<Reason>,
    /// How many were in use when the unused ones were last dropped.
    in_use: usize,
}

impl Reasons {
    pub fn share(&mut self, words: Words) -> Reason {
        if let Some(known) = self.all.get(&words) {
            return known.clone();
        }
        if self.all.len() > 2 * self.in_use + 64 {
            self.all.retain(|reason| Rc::strong_count(reason) > 1);
            self.in_use = self.all.len();
        }
        let reason = Rc::new(words);
        self.all.insert(reason.clone());
        reason
    }

    /// Takes a reason as it was stored, with the service's name in it.
    pub fn share_stored(&mut self, text: &str, service: &str) -> Reason {
        let own = |name: &str| format!("pseudowire {name} ");
        self.share(Words::new(text.replace(&own(service), &own(OWN_NAME)), ""))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn services_share_a_text_and_unused_texts_do_not_pile_up() {
        let mut reasons = Reasons::default();
        let [a, b] =
            ["a", "b"].map(|it| reasons.share_stored(&format!("pseudowire {it} works"), it));
        assert!(Rc::ptr_eq(&a, &b) && b.text("b") == "pseudowire b works");
        (0..1000).for_each(|number| drop(reasons.share(Words::new(number.to_string(), ""))));
        assert!(reasons.all.len() < 100 && reasons.all.contains(&a));
    }
}
