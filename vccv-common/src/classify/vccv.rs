//! The message on a control channel, held against what was agreed.

use super::Frame;
use super::ip::Header;
use crate::codes::*;
use crate::counters::Reason;
use crate::maps::{Channel, PATH_VCCV};
use crate::tag::{Message, Tag};

/// `at` is the associated channel header if there is one, or else an IP header.
#[inline(always)]
pub(super) fn message(
    frame: &impl Frame,
    mut at: usize,
    has_ach: bool,
    channel: Channel,
) -> Result<Tag, Reason> {
    let is_tp = channel.path != PATH_VCCV;
    at = frame.blur(at);
    let mut announced_version = 0;
    if has_ach {
        let ach = frame.u32_at(at).ok_or(Reason::Truncated)?;
        at += 4;
        if ach & 0x0f00_0000 != 0 {
            return Err(Reason::BadAch);
        }
        announced_version = match ach as u16 {
            CHANNEL_IPV4 => 4,
            CHANNEL_IPV6 => 6,
            other => return without_ip(frame, at, other, channel),
        };
    }
    let ip = Header::parse(frame, at).ok_or(Reason::BadIp)?.past_hop_by_hop(frame);
    if has_ach && ip.version != announced_version {
        return Err(Reason::BadIp);
    }
    let cv = ip.cv_types(frame);
    let is_bfd = cv & CV_BFD_UDP != 0;
    if is_tp && is_bfd {
        return Ok(Tag {
            session: channel.session,
            message: Message::Misencapsulated,
            ip_at: at,
            payload_at: at,
        });
    }
    if channel.cv & cv == 0 {
        return Err(Reason::WrongCv);
    }
    if ip.version != channel.ip_version {
        return Err(Reason::WrongIpVersion);
    }
    if is_bfd {
        return ip.bfd(frame, channel.session);
    }
    Ok(Tag { session: channel.session, message: Message::Ping, ip_at: at, payload_at: at })
}

#[inline(always)]
fn without_ip(
    frame: &impl Frame,
    at: usize,
    channel_type: u16,
    channel: Channel,
) -> Result<Tag, Reason> {
    let is_tp = channel.path != PATH_VCCV;
    let (agreed, message, least_len) = match channel_type {
        CHANNEL_BFD if !is_tp => {
            (channel.cv & (CV_BFD_ACH | CV_BFD_ACH_STATUS) != 0, Message::Bfd, BFD_LEN)
        }
        CHANNEL_BFD | CHANNEL_TP_CC => (channel_type == channel.cc_channel, Message::Bfd, BFD_LEN),
        CHANNEL_TP_CV => (is_tp, Message::Verification, BFD_LEN),
        CHANNEL_FAULT => (is_tp, Message::Fault, 5),
        CHANNEL_STATUS => (channel.static_status != 0, Message::Status, 4),
        _ => return Err(Reason::UnknownChannel),
    };
    if !agreed {
        return Err(Reason::WrongCv);
    }
    if at + least_len > frame.size() {
        return Err(Reason::Truncated);
    }
    Ok(Tag { session: channel.session, message, ip_at: 0, payload_at: at })
}
