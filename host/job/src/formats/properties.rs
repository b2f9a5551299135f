//! The `java.util.Properties` format of `spark-defaults.conf` and `spark.properties`.

use std::fmt::Write;

use firesteel_core::{Conf, Error, Result};

const BLANKS: [char; 3] = [' ', '\t', '\u{C}'];

#[derive(Debug, PartialEq)]
pub struct Entry {
    pub key: String,
    pub value: String,
    pub line: usize,
}

pub fn parse(text: &str, name: &str) -> Result<Vec<Entry>> {
    let text = text.replace("\r\n", "\n");
    let mut lines = text
        .split(['\n', '\r'])
        .map(|line| line.trim_start_matches(BLANKS))
        .zip(1..);
    let mut entries = Vec::new();
    while let Some((first, line)) = lines.next() {
        if first.is_empty() || first.starts_with(['#', '!']) {
            continue;
        }
        let (mut whole, mut part) = (String::new(), first);
        while part.bytes().rev().take_while(|byte| *byte == b'\\').count() % 2 == 1 {
            whole.push_str(&part[..part.len() - 1]);
            part = lines.next().map_or("", |(next, _)| next);
        }
        whole.push_str(part);
        let (key, value) = split(&whole);
        let (key, value) = unescape(key).zip(unescape(value)).ok_or_else(|| {
            Error::new(format!(
                "{name}, line {line}: \\u is not followed by a character's four hex digits"
            ))
            .fix("write a backslash as \\\\")
        })?;
        entries.push(Entry { key, value, line });
    }
    Ok(entries)
}

fn split(line: &str) -> (&str, &str) {
    let mut escaped = false;
    let end = line.find(|c| {
        let ends_key = !escaped && (c == '=' || c == ':' || BLANKS.contains(&c));
        escaped = !escaped && c == '\\';
        ends_key
    });
    let (key, rest) = line.split_at(end.unwrap_or(line.len()));
    let rest = rest.trim_start_matches(BLANKS);
    (
        key,
        rest.strip_prefix(['=', ':'])
            .unwrap_or(rest)
            .trim_start_matches(BLANKS),
    )
}

fn unescape(text: &str) -> Option<String> {
    // UTF-16, because two `\u` escapes may be the halves of one character.
    let mut units = Vec::new();
    let mut chars = text.chars();
    while let Some(c) = chars.next() {
        let c = match (c, if c == '\\' { chars.next() } else { None }) {
            (_, Some('u')) => {
                units.push((0..4).try_fold(0, |unit, _| {
                    Some(unit * 16 + chars.next()?.to_digit(16)? as u16)
                })?);
                continue;
            }
            (_, Some('t')) => '\t',
            (_, Some('n')) => '\n',
            (_, Some('r')) => '\r',
            (_, Some('f')) => '\u{C}',
            (_, Some(plain)) | (plain, None) => plain,
        };
        units.extend_from_slice(c.encode_utf16(&mut [0; 2]));
    }
    String::from_utf16(&units).ok()
}

pub fn write(conf: &Conf) -> String {
    let mut text = String::new();
    for (key, value) in conf.iter() {
        escape(key, true, &mut text);
        text.push('=');
        escape(value, false, &mut text);
        text.push('\n');
    }
    text
}

fn escape(text: &str, is_key: bool, out: &mut String) {
    for (index, c) in text.char_indices() {
        let _ = match c {
            '\t' => out.write_str("\\t"),
            '\n' => out.write_str("\\n"),
            '\r' => out.write_str("\\r"),
            '\u{C}' => out.write_str("\\f"),
            '\\' | '=' | ':' | '#' | '!' => write!(out, "\\{c}"),
            ' ' if is_key || index == 0 => out.write_str("\\ "),
            _ => out.write_char(c),
        };
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn pairs(text: &str) -> Vec<(String, String, usize)> {
        parse(text, "f")
            .unwrap()
            .into_iter()
            .map(|entry| (entry.key, entry.value, entry.line))
            .collect()
    }

    #[test]
    fn separators_comments_and_continuations() {
        let text = "# c \\\r\n a = 1\rb:2\n\nc  x \\\n   # y\nd\\ e\ne==\\u00e9\\ud83d\\ude00\\\\\nf last\\";
        let expected = [
            ("a", "1", 2),
            ("b", "2", 3),
            ("c", "x # y", 5),
            ("d e", "", 7),
            ("e", "=é😀\\", 8),
            ("f", "last", 9),
        ];
        assert_eq!(
            pairs(text),
            expected.map(|(key, value, line)| (key.into(), value.into(), line))
        );
    }

    #[test]
    fn a_windows_path_that_looks_like_an_escape_names_its_line() {
        assert!(
            parse("a 1\nb C:\\users", "job.conf")
                .unwrap_err()
                .message
                .starts_with("job.conf, line 2")
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), ..ProptestConfig::default() })]

        #[test]
        fn any_text_survives_writing_and_reading(
            map in prop::collection::btree_map("(?s)([ =:#!\\\\\\r\\n\\tu]|.){1,12}", "(?s)([ =:#!\\\\\\r\\n\\tu]|.){0,20}", 0..6),
        ) {
            let conf = Conf::from_iter(map);
            let read = pairs(&write(&conf)).into_iter().map(|(key, value, _)| (key, value));
            prop_assert_eq!(Conf::from_iter(read), conf);
        }
    }
}
