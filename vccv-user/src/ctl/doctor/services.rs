//! Asks the running daemon whether a service is down. A sound host does not mean that none is.

use std::path::Path;

use super::{Finding, Grade};
use crate::api::Services;
use crate::ctl::services::{LIST_DOWN, fetch_down};

/// The finding names at most this many services.
const NAMED: usize = 3;

/// An outage is only a warning, because `doctor` fails only if the daemon cannot run.
pub fn examine(socket: &Path) -> Finding {
    let (grade, found, remedy) = match fetch_down(socket, NAMED) {
        Ok(down) if down.services.is_empty() => (Grade::Ok, "none is down".into(), None),
        Ok(down) => (Grade::Warning, describe(&down), Some(format!("see {LIST_DOWN}"))),
        Err(error) => (Grade::Warning, format!("cannot tell whether one is down: {error:#}"), None),
    };
    Finding { check: "services".into(), grade, found, remedy }
}

fn describe(Services { services, matched }: &Services) -> String {
    let count = matched.unwrap_or(services.len());
    let mut parts: Vec<String> =
        services.iter().map(|service| format!("{} ({})", service.name, service.reason)).collect();
    if count > services.len() {
        parts.push(format!("and {} more", count - services.len()));
    }
    format!("{count} {} down: {}", if count == 1 { "is" } else { "are" }, parts.join(", "))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ctl::tests::mock::{MockDaemon, service, three_services};

    #[test]
    fn a_service_that_is_down_is_a_warning_with_its_reason() {
        let finding = examine(&MockDaemon::with(three_services()).socket);
        assert_eq!(finding.grade, Grade::Warning);
        assert_eq!(finding.found, "1 is down: acme (port eth2 has no carrier)");
        assert_eq!(finding.remedy.unwrap(), "see `vccvctl services --status down`");
    }

    #[test]
    fn a_large_outage_is_counted_and_not_listed() {
        let services = (0..200).map(|index| service(&format!("pw{index}"), "down", "cut"));
        let finding = examine(&MockDaemon::with(services.collect()).socket);
        assert_eq!(finding.found, "200 are down: pw0 (cut), pw1 (cut), pw2 (cut), and 197 more");
    }

    #[test]
    fn a_degraded_service_is_no_outage() {
        let finding = examine(&MockDaemon::with(three_services().split_off(1)).socket);
        assert_eq!((finding.grade, &*finding.found), (Grade::Ok, "none is down"));
    }

    #[test]
    fn an_older_daemon_is_not_taken_for_one_without_an_outage() {
        let Finding { grade, found, .. } = examine(&MockDaemon::older().socket);
        assert_eq!(grade, Grade::Warning);
        assert!(found.starts_with("cannot tell") && found.contains("`vccvctl restart`"), "{found}");
    }
}
