//! The `java.util.Properties` format of `spark-defaults.conf` and `spark.properties`.

use std::str::Chars;

use firesteel_core::{Conf, Error, Result};

const BLANKS: [char; 3] = [' ', '\t', '\u{C}'];

/// One property.
#[derive(Debug, PartialEq)]
pub struct Entry {
    /// With its escapes resolved.
    pub key: String,
    /// With its escapes resolved, and any blanks at its end kept.
    pub value: String,
    /// The line on which it begins, from 1.
    pub(crate) line: usize,
}

/// The properties in the file's order. `name` is what to call the file in an error.
pub fn parse(text: &str, name: &str) -> Result<Vec<Entry>> {
    let text = text.replace("\r\n", "\n");
    let lines = text.split(['\n', '\r']);
    let mut lines = lines.map(|line| line.trim_start_matches(BLANKS)).zip(1..);
    let mut entries = Vec::new();
    while let Some((first, line)) = lines.next() {
        if first.is_empty() || first.starts_with(['#', '!']) {
            continue;
        }
        let mut whole = String::new();
        let mut part = first;
        while let Some(continued) = strip_continuation(part) {
            whole.push_str(continued);
            part = lines.next().map_or("", |(next, _)| next);
        }
        whole.push_str(part);
        let (key, value) = split(&whole);
        let (Some(key), Some(value)) = (unescape(key), unescape(value)) else {
            let cause = r"\u is not followed by a character's four hex digits";
            let error = Error::new(format!("{name}, line {line}: {cause}"));
            return Err(error.fix(r"write a backslash as \\"));
        };
        entries.push(Entry { key, value, line });
    }
    Ok(entries)
}

/// The line without its last backslash, if that is not itself escaped and so continues the line.
fn strip_continuation(line: &str) -> Option<&str> {
    let backslashes = line.len() - line.trim_end_matches('\\').len();
    (backslashes % 2 == 1).then(|| &line[..line.len() - 1])
}

/// The key and the value, both still escaped.
fn split(line: &str) -> (&str, &str) {
    let mut is_escaped = false;
    let key_end = line.find(|c| {
        let ends_key = !is_escaped && (c == '=' || c == ':' || BLANKS.contains(&c));
        is_escaped = !is_escaped && c == '\\';
        ends_key
    });
    let (key, rest) = line.split_at(key_end.unwrap_or(line.len()));
    let rest = rest.trim_start_matches(BLANKS);
    let value = rest.strip_prefix(['=', ':']).unwrap_or(rest);
    (key, value.trim_start_matches(BLANKS))
}

fn unescape(text: &str) -> Option<String> {
    // UTF-16, because two `\u` escapes may be the halves of one character.
    let mut units = Vec::new();
    let mut chars = text.chars();
    while let Some(c) = chars.next() {
        let escaped = if c == '\\' { chars.next() } else { None };
        let meant = match escaped {
            Some('u') => {
                units.push(four_hex_digits(&mut chars)?);
                continue;
            }
            Some('t') => '\t',
            Some('n') => '\n',
            Some('r') => '\r',
            Some('f') => '\u{C}',
            Some(other) => other,
            None => c,
        };
        units.extend_from_slice(meant.encode_utf16(&mut [0; 2]));
    }
    String::from_utf16(&units).ok()
}

fn four_hex_digits(chars: &mut Chars<'_>) -> Option<u16> {
    let mut unit = 0;
    for _ in 0..4 {
        unit = unit * 16 + chars.next()?.to_digit(16)? as u16;
    }
    Some(unit)
}

/// One line for each key, which [`parse`] and the JVM read back unchanged.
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
        match c {
            '\t' => out.push_str("\\t"),
            '\n' => out.push_str("\\n"),
            '\r' => out.push_str("\\r"),
            '\u{C}' => out.push_str("\\f"),
            '\\' | '=' | ':' | '#' | '!' => out.extend(['\\', c]),
            ' ' if is_key || index == 0 => out.push_str("\\ "),
            _ => out.push(c),
        }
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
        let text = concat!(
            "# c \\\r\n a = 1\rb:2\n\n",
            "c  x \\\n   # y\n",
            "d\\ e\n",
            "e==\\u00e9\\ud83d\\ude00\\\\\n",
            "f last\\",
        );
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
        let error = parse("a 1\nb C:\\users", "job.conf").unwrap_err();
        assert!(error.message.starts_with("job.conf, line 2"));
    }

    /// Any characters, and often those that have to be escaped.
    const KEY: &str = r"(?s)([ =:#!\\\r\n\tu]|.){1,12}";
    const VALUE: &str = r"(?s)([ =:#!\\\r\n\tu]|.){0,20}";

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(4),
            ..ProptestConfig::default()
        })]

        #[test]
        fn any_text_survives_writing_and_reading(
            map in prop::collection::btree_map(KEY, VALUE, 0..6),
        ) {
            let conf = Conf::from_iter(map);
            let read = pairs(&write(&conf)).into_iter().map(|(key, value, _)| (key, value));
            prop_assert_eq!(Conf::from_iter(read), conf);
        }
    }
}
