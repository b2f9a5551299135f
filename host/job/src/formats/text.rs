//! The one place where a small file's bytes are read and become text.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use firesteel_core::{Error, Result};

/// The most that is read from a conf file, a template or a credential.
pub const MAX_FILE_BYTES: usize = 4 << 20;

pub fn too_large(name: impl std::fmt::Display) -> Error {
    Error::new(format!(
        "{name} is larger than the limit of {} MiB",
        MAX_FILE_BYTES >> 20
    ))
    .fix("check that this is the right file, and pass bulky data with --files")
}

pub fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| {
            Error::new(format!("cannot read {}: {error}", path.display()))
                .fix("name a readable file on this machine")
        })?;
    if bytes.len() > MAX_FILE_BYTES {
        Err(too_large(path.display()))
    } else {
        Ok(bytes)
    }
}

pub fn read(path: &Path) -> Result<String> {
    decode(&read_bytes(path)?, &path.display().to_string())
}

/// Reads UTF-8, UTF-16 or UTF-32. A legacy code page cannot be told from another, so it is refused.
pub fn decode(bytes: &[u8], name: &str) -> Result<String> {
    let invalid = |line: Option<usize>| {
        let line = line
            .map(|line| format!(", line {line},"))
            .unwrap_or_default();
        Error::new(format!("{name}{line} is not UTF-8 or UTF-16 text"))
            .fix("save the file as UTF-8")
    };
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xFE, 0xFF, ..] => utf32(bytes, u32::from_be_bytes),
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes),
        _ => match str::from_utf8(bytes) {
            Ok(text) => Some(text.to_owned()),
            Err(error) => {
                return Err(invalid(Some(
                    bytes[..error.valid_up_to()]
                        .split(|byte| *byte == b'\n')
                        .count(),
                )));
            }
        },
    };
    let text = text
        .filter(|text| !text.contains('\0'))
        .ok_or_else(|| invalid(None))?;
    Ok(text
        .trim_start_matches('\u{FEFF}')
        .trim_end_matches('\u{1A}')
        .to_owned())
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (units, []) = bytes.as_chunks() else {
        return None;
    };
    char::decode_utf16(units.iter().copied().map(unit))
        .collect::<Result<_, _>>()
        .ok()
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Option<String> {
    let (units, []) = bytes.as_chunks() else {
        return None;
    };
    units
        .iter()
        .map(|bytes| char::from_u32(unit(*bytes)))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_encoding_reads_alike() {
        for text in ["\u{FEFF}a: Zürich 😀", "a: Zürich 😀"] {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes, "f").unwrap(), "a: Zürich 😀");
            }
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert!(
            decode(b"a 1\nb Z\xFCrich\n", "job.conf")
                .unwrap_err()
                .message
                .starts_with("job.conf, line 2,")
        );
    }

    #[test]
    fn an_endless_file_is_refused() {
        assert!(
            read(Path::new("/dev/zero"))
                .unwrap_err()
                .message
                .contains("limit of 4 MiB")
        );
    }
}
