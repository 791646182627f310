//! Which end-to-end tests each form of `cargo xtask test` runs. Every test is in some suite.

use anyhow::{Result, ensure};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Suite {
    /// Needs only the work tree's programs.
    Everyday,
    /// Needs the package, other commits, or the XDP program compiled from source.
    Builds,
    /// Runs under QEMU.
    Guests,
}

const GUEST_ONLY: &str = "guest::";
pub const PACKAGE: &str = "packaging::deb::";
pub const GIT_INSTALL: &str = "packaging::git_url::";
pub const UPGRADES: &str = "released::upgrade::";
const BUILDS_ONLY: &[&str] = &[PACKAGE, GIT_INSTALL, UPGRADES];

/// These unit tests take most of the CPU time of all, so they run with the builds.
const LONG_SIMULATIONS: &str = "sim::tests::overload::";

/// Everyday tests that run again with a freshly compiled XDP object beside the checked-in one.
const ALSO_WITH_BUILDS: &[&str] = &[
    "dataplane::classifier::",
    "dataplane::near_misses::",
    "the_classifier_reports_misconnectivity",
    "only_vccv_in_our_sessions_is_taken",
    "interop::captures::",
];

/// Everyday tests that run again in a guest, because they depend on the kernel's version.
/// A daemon takes seconds to start there, so the list leaves out what the server's tests cover.
const ALSO_IN_GUESTS: &[&str] = &[
    "bursts::frames_of_mixed_lengths",
    "bursts::what_a_driver_refuses",
    "a_port_is_a_wire",
    "takes_no_redirects",
    "kernel_routes::xdp_stands_in",
    "classifier::",
    "near_misses::oam_is_noted",
    "sockets::",
    "queue_counts",
    "jumbo_frames",
    "past_the_grace",
];

pub fn matches(name: &str, patterns: &[&str]) -> bool {
    patterns.iter().any(|pattern| name.contains(pattern))
}

impl Suite {
    fn has(self, name: &str) -> bool {
        let is_guest_only = name.starts_with(GUEST_ONLY);
        match self {
            Self::Everyday => !is_guest_only && !matches(name, BUILDS_ONLY),
            Self::Builds => matches(name, BUILDS_ONLY) || matches(name, ALSO_WITH_BUILDS),
            Self::Guests => is_guest_only || matches(name, ALSO_IN_GUESTS),
        }
    }

    /// Returns what picks its unit tests. The guests run none.
    pub fn unit_test_arguments(self, filter: Option<&str>) -> Vec<&str> {
        match (filter, self) {
            (Some(filter), _) => vec![filter],
            (None, Self::Builds) => vec![LONG_SIMULATIONS],
            (None, _) => vec!["--skip", LONG_SIMULATIONS],
        }
    }

    /// The full names of its tests, from the test program's `--list`. A filter picks from all
    /// the tests that can run where the suite does.
    pub fn select<'a>(self, listing: &'a str, filter: Option<&str>) -> Result<Vec<&'a str>> {
        let names = || listing.lines().filter_map(|line| line.strip_suffix(": test"));
        for pattern in [BUILDS_ONLY, ALSO_WITH_BUILDS, ALSO_IN_GUESTS].concat() {
            ensure!(names().any(|name| name.contains(pattern)), "no test's name has {pattern:?}");
        }
        let can_run = |name: &str| self == Self::Guests || !name.starts_with(GUEST_ONLY);
        let is_wanted = |name: &&str| match filter {
            Some(filter) => name.contains(filter) && can_run(name),
            None => self.has(name),
        };
        Ok(names().filter(is_wanted).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A test for each pattern, and two more.
    fn listing() -> String {
        let names = [BUILDS_ONLY, ALSO_WITH_BUILDS, ALSO_IN_GUESTS, &["guest::bond", "plain"]];
        names.concat().iter().map(|name| format!("{name}: test\n")).collect::<String>()
            + "\n9 tests"
    }

    #[test]
    fn every_test_is_in_a_suite_that_can_run_it() {
        let listing = listing();
        let suites_of = |name: &str| {
            let all = [Suite::Everyday, Suite::Builds, Suite::Guests].into_iter();
            all.filter(|suite| suite.select(&listing, None).unwrap().contains(&name))
                .collect::<Vec<_>>()
        };
        assert_eq!(suites_of("plain"), [Suite::Everyday]);
        assert_eq!(suites_of("guest::bond"), [Suite::Guests]);
        assert_eq!(suites_of("jumbo_frames"), [Suite::Everyday, Suite::Guests]);
        assert_eq!(suites_of("dataplane::classifier::").len(), 3);
        BUILDS_ONLY.iter().for_each(|name| assert_eq!(suites_of(name), [Suite::Builds]));
    }

    #[test]
    fn a_filter_reaches_other_suites_but_runs_no_guests_test_on_the_host() {
        let listing = listing();
        assert_eq!(Suite::Everyday.select(&listing, Some("upgrade")).unwrap(), [UPGRADES]);
        assert_eq!(Suite::Guests.select(&listing, Some("plain")).unwrap(), ["plain"]);
        assert!(Suite::Everyday.select(&listing, Some("bond")).unwrap().is_empty());
    }

    #[test]
    fn a_pattern_that_picks_no_test_is_an_error() {
        let renamed = listing().replace("queue_counts", "queues");
        let error = Suite::Everyday.select(&renamed, None).unwrap_err();
        assert!(error.to_string().contains("queue_counts"));
    }
}
