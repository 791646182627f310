//! The `auth` table. No message here quotes a key.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use super::error::Problem;
use super::fields::Fields;
use super::values::{choice, hex_bytes, integer, path, string};
use crate::proto::auth::{AuthType, Key, Keys};

pub(super) const EXAMPLE: &str = r#"{ type = "meticulous-sha1", key_id = 1, key = "your secret" }"#;
pub(super) const SOURCES: [&str; 3] = ["key", "key_hex", "key_file"];

/// `None` for `type = "none"`, which overrides a profile's authentication.
pub(super) fn read(fields: &Fields<'_>, dir: &Path) -> Result<Option<Arc<Keys>>, Problem> {
    fields.allow(&[&["type", "key_id", "accept"], &SOURCES])?;
    let mut types: Vec<(&str, Option<AuthType>)> =
        AuthType::ALL.map(|kind| (kind.name(), Some(kind))).into();
    types.push(("none", None));
    let Some(kind) = fields.require("type", "\"meticulous-sha1\"", choice(&types))? else {
        let unused = [&["key_id", "accept"][..], &SOURCES].concat();
        return fields.refuse(&unused, "has no use with type = \"none\"; remove it").map(|()| None);
    };
    let mut keys = Keys { kind, send: key(fields, kind, dir)?, others: Vec::new() };
    for other in fields.tables("accept", r#"[{ key_id = 0, key = "old secret" }]"#)? {
        other.allow(&[&["key_id"], &SOURCES])?;
        let key = key(&other, kind, dir)?;
        if keys.others.iter().chain([&keys.send]).any(|known| known.id == key.id) {
            return Err(other.problem(
                "key_id",
                format!("key_id {} is used twice; give each key its own", key.id),
            ));
        }
        keys.others.push(key);
    }
    keys.others.sort_by_key(|key| key.id);
    Ok(Some(Arc::new(keys)))
}

fn key(fields: &Fields<'_>, kind: AuthType, dir: &Path) -> Result<Key, Problem> {
    let (id, (source, secret)) =
        (fields.require("key_id", "1", integer(0..=255))?, secret(fields, dir)?);
    let unusable = || {
        format!(
            "{source}: a {} key has 1 to {} bytes; change its length",
            kind.name(),
            kind.longest_key()
        )
    };
    Key::new(kind, id, secret).ok_or_else(|| fields.problem(source, unusable()))
}

/// The key that gives the secret, and the secret.
pub(super) fn secret(fields: &Fields<'_>, dir: &Path) -> Result<(&'static str, Vec<u8>), Problem> {
    let source = fields.one_of(&SOURCES)?.unwrap_or("key");
    let secret = match source {
        "key_hex" => fields.require(source, "\"0a0b\"", hex_bytes)?,
        "key_file" => {
            let path = dir.join(fields.require(source, "\"/etc/vccv/key\"", path)?);
            let mut bytes: Vec<u8> = Vec::new();
            let read = File::open(&path).and_then(|file| file.take(256).read_to_end(&mut bytes));
            read.map_err(|error| {
                fields.problem(source, format!("key_file: cannot read {}: {error}", path.display()))
            })?;
            // Editors end a file with a line break, and some start it with a byte-order mark.
            let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
            bytes.strip_suffix(b"\r\n").or(bytes.strip_suffix(b"\n")).unwrap_or(bytes).to_vec()
        }
        _ => fields.require(source, "\"your secret\"", string)?.into_bytes(),
    };
    Ok((source, secret))
}
