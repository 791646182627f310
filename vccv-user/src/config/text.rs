//! A file's bytes as text, however an editor saved them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::Error;

pub(super) const MAX_BYTES: u64 = 256 << 20;

pub fn read(path: &Path) -> Result<String, Error> {
    let too_large =
        || Error::in_file(path, format!("larger than the limit of {} MiB", MAX_BYTES >> 20));
    let unreadable =
        |error: std::io::Error| Error::in_file(path, format!("cannot read it: {error}"));
    let file = File::open(path).map_err(unreadable)?;
    if file.metadata().map_err(unreadable)?.len() > MAX_BYTES {
        return Err(too_large());
    }
    // A pipe or a device has no length to check beforehand.
    let mut bytes: Vec<u8> = Vec::new();
    if file.take(MAX_BYTES + 1).read_to_end(&mut bytes).map_err(unreadable)? as u64 > MAX_BYTES {
        return Err(too_large());
    }
    let text = decode(bytes).map_err(|message| Error::in_file(path, message))?;
    // A failed copy leaves such a file, and a reload of it would remove every session.
    if text.trim().is_empty() {
        return Err(Error::in_file(
            path,
            "it is empty; if no sessions are wanted, write version = 1".to_owned(),
        ));
    }
    Ok(text)
}

pub(super) fn decode(bytes: Vec<u8>) -> Result<String, String> {
    // A TOML file starts with an ASCII character, so a zero byte gives UTF-16 away.
    let mut text = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => {
            return Err("UTF-32 is not read; save it as UTF-8".into());
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(&bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(&bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes).map_err(|error| {
            let good = &error.as_bytes()[..error.utf8_error().valid_up_to()];
            let line = 1 + good.iter().filter(|&&b| b == b'\n').count();
            format!("line {line} is not UTF-8; save the file as UTF-8")
        })?,
    };
    if text.starts_with('\u{feff}') {
        text.remove(0);
    }
    if text.contains('\r') {
        text = text.replace("\r\n", "\n").replace('\r', "\n");
    }
    Ok(text)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd) = bytes.as_chunks::<2>();
    let text: Result<String, _> =
        char::decode_utf16(pairs.iter().map(|&pair| unit(pair))).collect();
    text.ok().filter(|_| odd.is_empty()).ok_or("damaged UTF-16; save it as UTF-8".into())
}
