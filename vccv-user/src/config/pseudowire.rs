//! The `[[pseudowire]]` table.

use vccv_common::codes::MAX_LABELS;

use super::error::Problem;
use super::fields::Fields;
use super::session::addresses;
use super::values::{address, boolean, coded, integer, label, list, tunnel_label};
use crate::proto::encap::{Labels, Pseudowire};
use crate::proto::vccv::{CcType, CvType};

pub const KEYS: &[&str] = &[
    "also_receive_on",
    "tunnel_labels",
    "local_label",
    "remote_label",
    "flow_label",
    "control_word",
    "cc",
    "cv",
    "local_address",
    "remote_address",
    "pw_id",
];

pub(super) fn read(fields: &Fields<'_>) -> Result<Pseudowire, Problem> {
    let labels = Labels {
        local: fields.require("local_label", "1001", label)?,
        remote: fields.require("remote_label", "2001", label)?,
        tunnel: fields
            .get("tunnel_labels", list(MAX_LABELS - 1, tunnel_label))?
            .unwrap_or_default(),
        flow: fields.get("flow_label", label)?,
    };
    let control_word = fields.get("control_word", boolean)?.unwrap_or(true);
    let (cc, cv) = types(fields, control_word)?;
    let local_address = fields.get("local_address", address)?;
    if local_address.is_none() && !cv.is_raw() {
        let message = format!(
            "cv = {:?} needs a source address (RFC 5885 §3.2); add a line such as local_address = \"192.0.2.1\"",
            cv.name()
        );
        return Err(fields.problem("cv", message));
    }
    if fields.get("remote_address", address)?.is_some() && local_address.is_some() {
        addresses(fields)?;
    }
    fields.get::<u32>("pw_id", integer(1..=u32::MAX))?;
    let pseudowire = Pseudowire { labels, control_word, cc, cv, local_address };
    let depth = pseudowire.stack().len();
    if depth > MAX_LABELS {
        let message = format!(
            "tunnel_labels makes a stack of {depth} labels; at most {MAX_LABELS} fit, so remove some"
        );
        return Err(fields.problem("tunnel_labels", message));
    }
    Ok(pseudowire)
}

fn types(fields: &Fields<'_>, control_word: bool) -> Result<(CcType, CvType), Problem> {
    let cc_types = CcType::ALL.map(|cc| (cc.name(), (cc as u8).trailing_zeros() as u8 + 1, cc));
    let cv_types = CvType::ALL.map(|cv| (cv.name(), cv as u8, cv));
    let default = if control_word {
        (CcType::Ach, CvType::BfdAch)
    } else {
        (CcType::RouterAlert, CvType::BfdUdp)
    };
    let cc = fields.get("cc", coded(&cc_types))?.unwrap_or(default.0);
    let cv = fields.get("cv", coded(&cv_types))?.unwrap_or(default.1);
    if !cc.suits(control_word) {
        let message = if control_word {
            "cc = \"gal\" is for pseudowires without a control word (RFC 7708 §3); use \"ach\", or set control_word = false"
        } else {
            "cc = \"ach\" needs a control word (RFC 5085 §5.1.1); use \"router-alert\", \"ttl\" or \"gal\""
        };
        return Err(fields.problem("cc", message));
    }
    if cv.is_raw() && !cc.has_ach(control_word) {
        let instead = if cv == CvType::BfdAch { CvType::BfdUdp } else { CvType::BfdUdpStatus };
        let message = format!(
            "cv = {:?} needs a control word (RFC 5885 §3.3); use {:?}",
            cv.name(),
            instead.name()
        );
        return Err(fields.problem("cv", message));
    }
    Ok((cc, cv))
}
