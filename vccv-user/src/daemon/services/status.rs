//! Decides a service's status from those of its circuit and its pseudowires, and gives the reason.

use super::reason::{OWN_NAME, Words};
use crate::api::ServiceStatus;
use crate::daemon::pseudowires::{Standby, Status};

/// The customer's port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Port {
    /// The port works, or the service names none.
    Up,
    /// The cause names the port.
    Down(String),
    /// `drop_carrier` has taken this port down, or it has not come back yet.
    Dropped(String),
}

/// One of a service's pseudowires.
#[derive(Clone, Debug)]
pub struct Member<'a> {
    pub name: &'a str,
    pub status: Status,
    /// The customer's frames take it, as far as the pseudowires decide that.
    pub is_active: bool,
}

impl Member<'_> {
    /// Returns the status that `services` shows.
    pub fn shown_status(&self) -> ServiceStatus {
        match self.status {
            Status::Shutdown => ServiceStatus::Shutdown,
            Status::Down(_) => ServiceStatus::Down,
            _ if self.is_active => ServiceStatus::Up,
            Status::Unproven => ServiceStatus::Down,
            Status::Up | Status::Standby(_) => ServiceStatus::Standby,
        }
    }

    fn is_broken(&self) -> bool {
        matches!(self.shown_status(), ServiceStatus::Down | ServiceStatus::Shutdown)
    }

    /// Says what is wrong with it. Returns the words, and the cause alone.
    fn fault(&self, name: &str) -> (String, &str) {
        let (state, cause) = match &self.status {
            Status::Shutdown => ("shut down", DISABLED),
            Status::Down(cause) if self.is_active => ("unchecked", cause.as_str()),
            Status::Down(cause) => ("down", cause.as_str()),
            _ => ("down", "a check has no result yet"),
        };
        (format!("pseudowire {name} is {state}: {cause}"), cause)
    }
}

const DISABLED: &str = "disabled by the operator";

/// `members` has the primary first, and is never empty.
pub fn decide(port: &Port, members: &[Member<'_>]) -> (ServiceStatus, Words) {
    let name = |index: usize| if index == 0 { OWN_NAME } else { members[index].name };
    let plain = |words: &str| Words::new(words.into(), words);
    let broken = || members.iter().enumerate().filter(|(_, member)| member.is_broken());
    let faults = || {
        let (texts, causes): (Vec<String>, Vec<&str>) =
            broken().map(|(at, it)| it.fault(name(at))).unzip();
        // A pseudowire that the operator has shut down is seldom why the service has changed.
        let cause = causes.iter().find(|&&cause| cause != DISABLED).or(causes.first()).copied();
        (texts.join("; "), cause.unwrap_or_default())
    };
    let enabled = || members.iter().enumerate().filter(|(_, it)| it.status != Status::Shutdown);
    let all_standby = || {
        enabled()
            .all(|(_, it)| matches!(it.status, Status::Standby(Standby::Operator | Standby::Peer)))
    };
    match (port, members.iter().position(|member| member.is_active)) {
        _ if enabled().next().is_none() => (ServiceStatus::Shutdown, plain(DISABLED)),
        (Port::Down(cause), _) => (ServiceStatus::Down, plain(cause)),
        (Port::Dropped(port), Some(_)) => (
            ServiceStatus::Down,
            plain(&format!("port {port} has not come back from drop_carrier yet")),
        ),
        (_, Some(active)) => {
            let lead =
                if active == 0 { String::new() } else { format!("on backup {}: ", name(active)) };
            if broken().next().is_none() {
                let text = if active == 0 {
                    format!("pseudowire {OWN_NAME} works")
                } else {
                    lead + "both pseudowires work"
                };
                return (ServiceStatus::Up, Words::new(text, "their pseudowires work"));
            }
            let (text, cause) = faults();
            (ServiceStatus::Degraded, Words::new(lead + &text, cause))
        }
        (_, None) if all_standby() => {
            let by_operator =
                enabled().find(|(_, it)| it.status == Status::Standby(Standby::Operator));
            let who = if by_operator.is_some() { "this end" } else { "the peer" };
            let index = by_operator.or(enabled().next()).map_or(0, |(index, _)| index);
            let text = format!("{who} keeps pseudowire {} in standby", name(index));
            (ServiceStatus::Standby, Words::new(text, &format!("{who} keeps them in standby")))
        }
        (_, None) => {
            let (mut text, mut cause) = faults();
            if cause.is_empty() {
                cause = "the two ends have not agreed on a pseudowire yet";
                text = cause.into();
            } else if let Some((index, _)) = enabled().find(|(_, member)| !member.is_broken()) {
                text += &format!("; pseudowire {} works, but is in standby", name(index));
            }
            (ServiceStatus::Down, Words::new(text, cause))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each member is a letter, in capitals if it is active.
    fn outcome(port: &Port, letters: &str) -> String {
        let member = |(letter, name): (char, &'static str)| {
            let status = match letter.to_ascii_lowercase() {
                'u' => Status::Up,
                'd' => Status::Down("it is cut".into()),
                'x' => Status::Shutdown,
                'p' => Status::Standby(Standby::Peer),
                'o' => Status::Standby(Standby::Operator),
                _ => Status::Standby(Standby::Partner),
            };
            Member { name, status, is_active: letter.is_uppercase() }
        };
        let members: Vec<Member<'_>> = letters.chars().zip(["a", "b"]).map(member).collect();
        let (status, words) = decide(port, &members);
        format!("{status}: {}", words.text("a"))
    }

    #[test]
    fn each_mix_of_pseudowires_has_one_status_and_names_its_cause() {
        for (letters, expected) in [
            ("U", "up: pseudowire a works"),
            ("Us", "up: pseudowire a works"),
            ("pU", "up: on backup b: both pseudowires work"),
            ("d", "down: pseudowire a is down: it is cut"),
            ("D", "degraded: pseudowire a is unchecked: it is cut"),
            ("dU", "degraded: on backup b: pseudowire a is down: it is cut"),
            ("Ux", "degraded: pseudowire b is shut down: disabled by the operator"),
            ("dp", "down: pseudowire a is down: it is cut; pseudowire b works, but is in standby"),
            ("ps", "down: the two ends have not agreed on a pseudowire yet"),
            ("p", "standby: the peer keeps pseudowire a in standby"),
            ("xo", "standby: this end keeps pseudowire b in standby"),
            ("x", "shutdown: disabled by the operator"),
            ("xx", "shutdown: disabled by the operator"),
        ] {
            assert_eq!(outcome(&Port::Up, letters), expected);
        }
        assert!(outcome(&Port::Up, "xd").starts_with("down: pseudowire a is shut down"));
    }

    #[test]
    fn a_dead_port_is_the_cause_unless_we_took_it_down() {
        let (dead, dropped) = (Port::Down("port p is dead".into()), Port::Dropped("p".into()));
        for (port, letters, expected) in [
            (&dead, "U", "down: port p is dead"),
            (&dead, "d", "down: port p is dead"),
            (&dead, "x", "shutdown: disabled by the operator"),
            (&dropped, "d", "down: pseudowire a is down: it is cut"),
            (&dropped, "p", "standby: the peer keeps pseudowire a in standby"),
            (&dropped, "U", "down: port p has not come back from drop_carrier yet"),
        ] {
            assert_eq!(outcome(port, letters), expected);
        }
    }
}
