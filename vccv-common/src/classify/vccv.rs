//! The message on a control channel, held against the agreed CV types.

use super::Frame;
use super::ip::Header;
use crate::codes::*;
use crate::counters::Reason;
use crate::maps::Channel;
use crate::tag::{Message, Tag};

/// `at` is the associated channel header if there is one, or else an IP header.
#[inline(always)]
pub(super) fn message(
    frame: &impl Frame,
    mut at: usize,
    has_ach: bool,
    channel: Channel,
) -> Result<Tag, Reason> {
    let mut announced_version = 0;
    if has_ach {
        let ach = frame.u32_at(at).ok_or(Reason::Truncated)?;
        at += 4;
        if ach & 0x0f00_0000 != 0 {
            return Err(Reason::BadAch);
        }
        announced_version = match ach as u16 {
            CHANNEL_BFD => return raw_bfd(frame, at, channel),
            CHANNEL_IPV4 => 4,
            CHANNEL_IPV6 => 6,
            _ => return Err(Reason::UnknownChannel),
        };
    }
    let ip = Header::parse(frame, at).ok_or(Reason::BadIp)?;
    if has_ach && ip.version != announced_version {
        return Err(Reason::BadIp);
    }
    if !ip.is_bfd(frame) || channel.cv & (CV_BFD_UDP | CV_BFD_UDP_STATUS) == 0 {
        return Err(Reason::WrongCv);
    }
    if ip.version != channel.ip_version {
        return Err(Reason::WrongIpVersion);
    }
    ip.bfd(frame, channel.session)
}

#[inline(always)]
fn raw_bfd(frame: &impl Frame, at: usize, channel: Channel) -> Result<Tag, Reason> {
    if channel.cv & (CV_BFD_ACH | CV_BFD_ACH_STATUS) == 0 {
        return Err(Reason::WrongCv);
    }
    if at + BFD_LEN > frame.size() {
        return Err(Reason::Truncated);
    }
    Ok(Tag { session: channel.session, message: Message::Bfd, ip_at: 0, payload_at: at })
}
