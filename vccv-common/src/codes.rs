//! Code points and header sizes.

pub const ETHERTYPE_IPV4: u16 = 0x0800;
pub const ETHERTYPE_IPV6: u16 = 0x86dd;
pub const ETHERTYPE_MPLS: u16 = 0x8847;
pub const ETHERTYPE_CTAG: u16 = 0x8100;
pub const ETHERTYPE_STAG: u16 = 0x88a8;
/// PAUSE, and its relatives.
pub const ETHERTYPE_MAC_CONTROL: u16 = 0x8808;
/// LACP, and its relatives.
pub const ETHERTYPE_SLOW: u16 = 0x8809;

pub const MAX_VLANS: usize = 2;
pub const MAX_LABELS: usize = 8;

pub const LABEL_IPV4_NULL: u32 = 0;
pub const LABEL_ROUTER_ALERT: u32 = 1;
pub const LABEL_IPV6_NULL: u32 = 2;
pub const LABEL_ENTROPY_INDICATOR: u32 = 7;
pub const LABEL_GAL: u32 = 13;
pub const FIRST_UNRESERVED_LABEL: u32 = 16;

pub const CHANNEL_BFD: u16 = 0x0007;
pub const CHANNEL_IPV4: u16 = 0x0021;
pub const CHANNEL_IPV6: u16 = 0x0057;
pub const CHANNEL_TP_CC: u16 = 0x0022;
pub const CHANNEL_TP_CV: u16 = 0x0023;
pub const CHANNEL_STATUS: u16 = 0x0027;
pub const CHANNEL_FAULT: u16 = 0x0058;

/// Control channel types, as the bits that advertise them.
pub const CC_ACH: u8 = 0x01;
pub const CC_ROUTER_ALERT: u8 = 0x02;
pub const CC_TTL: u8 = 0x04;
pub const CC_GAL: u8 = 0x08;

/// Connectivity verification types, as the bits that advertise them.
pub const CV_ICMP: u8 = 0x01;
pub const CV_LSP_PING: u8 = 0x02;
pub const CV_BFD_UDP: u8 = 0x04;
pub const CV_BFD_UDP_STATUS: u8 = 0x08;
pub const CV_BFD_ACH: u8 = 0x10;
pub const CV_BFD_ACH_STATUS: u8 = 0x20;

pub const PROTOCOL_HOP_BY_HOP: u8 = 0;
pub const PROTOCOL_ICMP: u8 = 1;
pub const PROTOCOL_TCP: u8 = 6;
pub const PROTOCOL_UDP: u8 = 17;
pub const PROTOCOL_ICMPV6: u8 = 58;
pub const PROTOCOL_L2TP: u8 = 115;
pub const PROTOCOL_SCTP: u8 = 132;
pub const PORT_LSP_PING: u16 = 3503;
pub const PORT_BFD: u16 = 3784;
pub const PORT_BFD_MULTIHOP: u16 = 4784;
pub const PORT_BFD_ON_LAG: u16 = 6784;

/// The type of the TLV that holds a pseudowire's status.
pub const TLV_STATUS: u16 = 0x096a;

pub const UDP_LEN: usize = 8;
/// A BFD control packet without authentication.
pub const BFD_LEN: usize = 24;
