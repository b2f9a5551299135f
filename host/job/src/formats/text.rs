//! The one place where a small file's bytes are read and become text.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use firesteel_core::{Error, Result};

/// The most that is read from a conf file, a template or a credential.
pub const MAX_FILE_BYTES: usize = 4 << 20;

/// The error for a file that is over [`MAX_FILE_BYTES`].
pub fn too_large(name: impl std::fmt::Display) -> Error {
    let mebibytes = MAX_FILE_BYTES >> 20;
    let message = format!("{name} is larger than the limit of {mebibytes} MiB");
    Error::new(message).fix("check that this is the right file, and pass bulky data with --files")
}

/// Reads a file of up to [`MAX_FILE_BYTES`].
pub fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let unreadable = |error| {
        let error = Error::new(format!("cannot read {}: {error}", path.display()));
        error.fix("name a readable file on this machine")
    };
    let file = File::open(path).map_err(unreadable)?;
    let mut limited = file.take(MAX_FILE_BYTES as u64 + 1);
    let mut bytes = Vec::new();
    limited.read_to_end(&mut bytes).map_err(unreadable)?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(too_large(path.display()));
    }
    Ok(bytes)
}

/// Reads a file of up to [`MAX_FILE_BYTES`], in any encoding that [`decode`] knows.
pub fn read(path: &Path) -> Result<String> {
    decode(&read_bytes(path)?, &path.display().to_string())
}

/// Reads UTF-8, UTF-16 or UTF-32. A legacy code page cannot be told from another, so it is refused.
pub fn decode(bytes: &[u8], name: &str) -> Result<String> {
    const BYTE_ORDER_MARK: char = '\u{FEFF}';
    const DOS_END_OF_FILE: char = '\u{1A}';
    let decoded = match bytes {
        [0xFF, 0xFE, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xFE, 0xFF, ..] => utf32(bytes, u32::from_be_bytes),
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes),
        _ => Some(utf8(bytes, name)?),
    };
    match decoded {
        Some(text) if !text.contains('\0') => {
            let text = text.trim_start_matches(BYTE_ORDER_MARK);
            Ok(text.trim_end_matches(DOS_END_OF_FILE).to_owned())
        }
        _ => Err(not_text(name)),
    }
}

fn not_text(place: &str) -> Error {
    Error::new(format!("{place} is not UTF-8 or UTF-16 text")).fix("save the file as UTF-8")
}

fn utf8(bytes: &[u8], name: &str) -> Result<String> {
    match str::from_utf8(bytes) {
        Ok(text) => Ok(text.to_owned()),
        Err(error) => {
            let valid = &bytes[..error.valid_up_to()];
            let line = valid.split(|byte| *byte == b'\n').count();
            Err(not_text(&format!("{name}, line {line},")))
        }
    }
}

fn utf16(bytes: &[u8], to_unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (chunks, []) = bytes.as_chunks() else {
        return None;
    };
    let units = chunks.iter().copied().map(to_unit);
    char::decode_utf16(units).map(Result::ok).collect()
}

fn utf32(bytes: &[u8], to_unit: fn([u8; 4]) -> u32) -> Option<String> {
    let (chunks, []) = bytes.as_chunks() else {
        return None;
    };
    let units = chunks.iter().copied().map(to_unit);
    units.map(char::from_u32).collect()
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
        let error = decode(b"a 1\nb Z\xFCrich\n", "job.conf").unwrap_err();
        assert!(error.message.starts_with("job.conf, line 2,"));
    }

    #[test]
    fn an_endless_file_is_refused() {
        let error = read(Path::new("/dev/zero")).unwrap_err();
        assert!(error.message.contains("limit of 4 MiB"));
    }
}
