//! Wire formats, one a file. Parsers check lengths and never panic.

pub mod bfd;
pub mod capability;
pub mod ethernet;
pub mod fault;
pub mod fec;
pub mod icmp;
pub mod ip;
pub mod l2tp;
pub mod ldp;
pub mod lsp_ping;
pub mod mep_id;
pub mod mpls;
pub mod status;

/// Reads hex digits, with or without `0x` and separators.
pub fn unhex(text: &str) -> Option<Vec<u8>> {
    hex::decode(text.trim().to_lowercase().trim_start_matches("0x").replace([' ', ':', '-'], ""))
        .ok()
}

/// Takes `len` bytes off the front.
fn take<'a>(bytes: &mut &'a [u8], len: usize) -> Option<&'a [u8]> {
    bytes.split_off(..len)
}

fn array<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    take(bytes, N)?.try_into().ok()
}

fn u16_be(bytes: &mut &[u8]) -> Option<u16> {
    array(bytes).map(u16::from_be_bytes)
}

fn u32_be(bytes: &mut &[u8]) -> Option<u32> {
    array(bytes).map(u32::from_be_bytes)
}
