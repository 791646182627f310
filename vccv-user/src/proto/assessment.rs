//! Whether a path can carry traffic, from all that is known about it. This is the only
//! place that decides; `verdict` adds the waiting that an operator asks for.

use crate::wire::status::Status;

/// What one kind of check has found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Finding {
    /// The check does not run on this path.
    Absent,
    /// It has not had its time yet.
    Pending,
    Passed,
    Failed,
    /// An operator has stopped it, at either end.
    ShutDown,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Evidence {
    pub bfd: Finding,
    pub pings: Finding,
    /// BFD sends, and hears nothing back: the source of a unidirectional LSP.
    pub only_sends: bool,
    pub has_defects: bool,
    /// Of the local circuit and of the peer together.
    pub status: Status,
    pub unsignalled: bool,
    pub link_down: bool,
    /// `admin_down = "fail"`.
    pub admin_down_fails: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Assessment {
    /// Its checks have no result yet.
    #[default]
    Starting,
    /// Nothing speaks against it, and whatever checks it has passed.
    Working,
    Failed,
    /// Its checks are shut down, which says nothing about the path (RFC 5882 §3.2).
    Held,
    Unsignalled,
    /// Its frames have no way out.
    LinkDown,
}

pub(crate) fn assess(evidence: &Evidence) -> Assessment {
    let findings = [evidence.bfd, evidence.pings];
    let is_shut_down = findings.contains(&Finding::ShutDown);
    // BFD finds a dead link itself, and rides out a flap that is shorter than its detection time.
    let bfd_watches = evidence.bfd != Finding::Absent && !evidence.only_sends && !is_shut_down;
    if findings.contains(&Finding::Failed)
        || evidence.has_defects
        || evidence.status.faults() != Status::CLEAR
        || (is_shut_down && evidence.admin_down_fails)
    {
        Assessment::Failed
    } else if evidence.unsignalled {
        Assessment::Unsignalled
    } else if evidence.link_down && !bfd_watches {
        Assessment::LinkDown
    } else if is_shut_down {
        Assessment::Held
    } else if findings.contains(&Finding::Pending) {
        Assessment::Starting
    } else {
        Assessment::Working
    }
}
