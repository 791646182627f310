//! Status codes, with the bit that marks a fatal one.

pub const FATAL: u32 = 1 << 31;

pub const BAD_IDENTIFIER: u32 = FATAL | 0x01;
pub const BAD_VERSION: u32 = FATAL | 0x02;
pub const BAD_PDU_LENGTH: u32 = FATAL | 0x03;
pub const UNKNOWN_MESSAGE: u32 = 0x04;
pub const BAD_MESSAGE_LENGTH: u32 = FATAL | 0x05;
pub const UNKNOWN_TLV: u32 = 0x06;
pub const BAD_TLV_LENGTH: u32 = FATAL | 0x07;
pub const MALFORMED_VALUE: u32 = FATAL | 0x08;
pub const HOLD_EXPIRED: u32 = FATAL | 0x09;
pub const SHUTDOWN: u32 = FATAL | 0x0a;
pub const UNKNOWN_FEC: u32 = 0x0c;
pub const NO_ROUTE: u32 = 0x0d;
pub const NO_HELLO: u32 = FATAL | 0x10;
pub const KEEPALIVE_EXPIRED: u32 = FATAL | 0x14;
pub const MISSING_PARAMETERS: u32 = 0x16;
pub const BAD_KEEPALIVE: u32 = FATAL | 0x18;
pub const WRONG_C_BIT: u32 = 0x25;
pub const PW_STATUS: u32 = 0x28;
pub const UNKNOWN_TAI: u32 = 0x29;
pub const VCCV_TYPE_ERROR: u32 = 0x35;

/// Whether two codes are the same, whatever their flags.
pub fn is(code: u32, other: u32) -> bool {
    (code ^ other) << 2 == 0
}

pub fn words(code: u32) -> String {
    let names = [
        (0, "no reason given"),
        (BAD_IDENTIFIER, "bad LDP identifier"),
        (BAD_VERSION, "bad protocol version"),
        (BAD_PDU_LENGTH, "bad PDU length"),
        (UNKNOWN_MESSAGE, "unknown message type"),
        (BAD_MESSAGE_LENGTH, "bad message length"),
        (UNKNOWN_TLV, "unknown TLV"),
        (BAD_TLV_LENGTH, "bad TLV length"),
        (MALFORMED_VALUE, "malformed TLV value"),
        (HOLD_EXPIRED, "hello hold time expired"),
        (SHUTDOWN, "shutdown"),
        (UNKNOWN_FEC, "unknown FEC"),
        (NO_ROUTE, "no route"),
        (NO_HELLO, "no hello"),
        (KEEPALIVE_EXPIRED, "keepalive time expired"),
        (MISSING_PARAMETERS, "missing parameters"),
        (BAD_KEEPALIVE, "bad keepalive time"),
        (WRONG_C_BIT, "wrong C-bit"),
        (PW_STATUS, "pseudowire status"),
        (UNKNOWN_TAI, "unknown attachment identifier"),
        (VCCV_TYPE_ERROR, "VCCV type error"),
    ];
    names
        .iter()
        .find(|(known, _)| is(code, *known))
        .map_or(format!("status {:#x}", code << 2 >> 2), |(_, name)| (*name).into())
}
