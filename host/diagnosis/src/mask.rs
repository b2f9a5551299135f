//! Hides the credentials in text that others have written, such as a driver's log.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::LazyLock;

use firesteel_core::Conf;
use firesteel_job::objects::{items, text};
use firesteel_job::{HIDDEN, Secrets};
use regex_lite::Regex;
use serde_json::{Deserializer, Value};

use crate::log::is_structured;
use crate::pod::Pod;
use crate::words::mentions;

const STRING_REGEX: &str = "spark.redaction.string.regex";
/// Shorter values are words like "true", and hiding them everywhere would spoil innocent text.
const SHORTEST_SECRET: usize = 6;
const LONGEST_NAME: usize = 200;
/// What Scala and R put between a name and its value.
const ARROWS: [&str; 2] = ["-> ", "<- "];
/// What can come before the last `=` of an operator.
const OPERATOR_STARTS: [char; 3] = ['=', '!', ':'];
const QUOTES: [char; 3] = ['"', '\'', '\\'];

/// Credentials that are known by their form. The last group that matches is the part to hide.
static SHAPES: LazyLock<Option<Regex>> = LazyLock::new(|| {
    let shapes = [
        r"://[^/:@\s]*:([^/\s]+)@",
        r"(?:Bearer|[Aa]uthorization\W+(?:[Bb]earer|[Bb]asic|[Tt]oken)) +([\w.~+/=-]{8,})",
        r"eyJ[\w-]{8,}\.[\w-]{8,}\.[\w-]*",
        r"\bA[KS]IA[A-Z0-9]{16}\b",
        r"\b(?:gh[pousr]_|github_pat_|ya29\.)[\w.-]{20,}",
    ];
    Regex::new(&shapes.join("|")).ok()
});
/// Text without any of these has none of those shapes, which is much quicker to tell.
const SIGNS: &[&str] = &[
    "@",
    "Bearer",
    "uthorization",
    "eyJ",
    "AKIA",
    "ASIA",
    "ghp_",
    "gho_",
    "ghu_",
    "ghs_",
    "ghr_",
    "github_pat_",
    "ya29.",
];

pub struct Mask {
    secrets: Secrets,
    /// The job's own credentials, the longest first.
    values: Vec<String>,
    /// The job's `spark.redaction.string.regex`.
    string_regex: Option<Regex>,
}

impl Mask {
    /// For the job with this conf and this driver, whose variables and arguments may hold more.
    pub fn of(conf: &Conf, driver: Pod<'_>) -> Self {
        let string_regex = conf.get(STRING_REGEX);
        let mut mask = Self {
            secrets: Secrets::of(conf),
            values: Vec::new(),
            string_regex: string_regex.and_then(|pattern| Regex::new(pattern).ok()),
        };
        for (key, value) in conf.iter() {
            mask.learn(key, value);
        }
        let container = driver.spark_container();
        for variable in items(&container["env"]) {
            mask.learn(text(&variable["name"]), text(&variable["value"]));
        }
        let arguments: Vec<&str> = items(&container["args"]).iter().map(text).collect();
        mask.learn("", &arguments.join(" "));
        mask.values.retain(|value| value.len() >= SHORTEST_SECRET);
        mask.values.sort_by_key(|value| Reverse(value.len()));
        mask
    }

    fn learn(&mut self, name: &str, value: &str) {
        if self.secrets.includes(name) {
            // A log is masked line by line.
            let lines = value.lines().map(|line| line.trim().to_owned());
            self.values.extend(lines);
        }
        for span in self.credentials_in(value) {
            self.values.push(value[span].to_owned());
        }
    }

    pub fn text(&self, text: &str) -> String {
        let mut spans = self.credentials_in(text);
        for value in &self.values {
            let found = text.match_indices(value.as_str());
            spans.extend(found.map(|(start, _)| start..start + value.len()));
        }
        if let Some(regex) = &self.string_regex {
            spans.extend(regex.find_iter(text).map(|found| found.range()));
        }
        spans.retain(|span| !span.is_empty());
        spans.sort_by_key(|span| span.start);

        let mut masked = String::new();
        let mut done = 0;
        for span in spans {
            if span.start >= done {
                masked += &text[done..span.start];
                masked += HIDDEN;
            }
            done = done.max(span.end);
        }
        masked + &text[done..]
    }

    /// A line of a log. One of Spark's JSON records is still JSON afterwards.
    pub fn line(&self, line: &str) -> String {
        let of_record = is_structured(line).then(|| self.strings_in(line));
        of_record.flatten().unwrap_or_else(|| self.text(line))
    }

    /// Masks each string of a JSON text by itself. `None` if one is malformed.
    fn strings_in(&self, json: &str) -> Option<String> {
        let mut masked = String::new();
        let mut previous = String::new();
        let mut rest = json;
        while let Some(start) = rest.find('"') {
            let (between, from_quote) = rest.split_at(start);
            let mut strings = Deserializer::from_str(from_quote).into_iter::<String>();
            let string = strings.next()?.ok()?;
            let (literal, after) = from_quote.split_at(strings.byte_offset());
            let shown = if between.trim() == ":" && self.is_secret(&previous) {
                HIDDEN.to_owned()
            } else {
                self.text(&string)
            };
            masked += between;
            if shown == string {
                masked += literal;
            } else {
                masked += &Value::from(shown).to_string();
            }
            previous = string;
            rest = after;
        }
        Some(masked + rest)
    }

    fn credentials_in(&self, text: &str) -> Vec<Range<usize>> {
        let separators = text.match_indices(['=', ':', ' ', ',']);
        let mut spans: Vec<Range<usize>> = separators
            .filter_map(|(at, separator)| self.secret_after(text, at, separator))
            .collect();
        if let Some(shapes) = SHAPES.as_ref()
            && mentions(text, SIGNS)
        {
            let hidden = shapes.captures_iter(text).filter_map(|groups| {
                let last = groups.iter().flatten().last();
                last.map(|group| group.range())
            });
            spans.extend(hidden);
        }
        spans
    }

    /// The value in `NAME=VALUE`, `"NAME": "VALUE"`, `NAME -> VALUE` or `--NAME VALUE`, if the name
    /// is a secret's.
    fn secret_after(&self, text: &str, at: usize, separator: &str) -> Option<Range<usize>> {
        if separator == "," {
            return self.secret_in_pair(text, at);
        }
        let before = &text[..at];
        let rest = &text[at + 1..];
        if separator == "=" && before.ends_with(OPERATOR_STARTS) {
            return self.secret_after_operator(text, at);
        }
        let begins_operator = before.ends_with(' ')
            && rest.starts_with('=')
            && rest.trim_start_matches('=').starts_with(' ');
        if separator == "=" && begins_operator {
            return None;
        }
        let mut arrows = ARROWS.iter().filter(|_| separator == " ");
        let after_arrow = arrows.find_map(|arrow| rest.strip_prefix(arrow));
        let rest = after_arrow.unwrap_or(rest);
        let name = match separator {
            "=" => last_name(before.trim_end_matches([' ', ']'])),
            ":" if rest.starts_with([' ', '"', '\'']) || rest.starts_with("\\\"") => {
                last_name(before)
            }
            " " if after_arrow.is_some() => last_name(before),
            " " => Some(last_name(before)?).filter(|name| name.starts_with("--")),
            _ => None,
        }?;
        if !self.is_secret(name) || (separator == ":" && is_class(name)) {
            return None;
        }
        // In `password= user=x` the password is empty.
        let is_spaced = separator != "=" || before.ends_with(' ');
        let value = if is_spaced {
            rest.trim_start_matches(' ')
        } else {
            rest
        };
        let start = text.len() - value.len();
        let typed = typed_value(value).filter(|_| separator == ":");
        let span = typed.unwrap_or_else(|| first_value(value));
        Some(start + span.start..start + span.end)
    }

    /// The value in `NAME == "VALUE"`, and after `!=` or `:=`. Without quotes it is a variable.
    fn secret_after_operator(&self, text: &str, last_sign: usize) -> Option<Range<usize>> {
        let before = text[..last_sign].trim_end_matches(OPERATOR_STARTS);
        let name = last_name(before.trim_end_matches([' ', ']']))?;
        let value = text[last_sign + 1..].trim_start_matches(' ');
        let span = quoted(value).filter(|_| self.is_secret(name))?;
        let start = text.len() - value.len();
        Some(start + span.start..start + span.end)
    }

    /// The value in `"NAME", "VALUE"`, as in a call, or in `(NAME,VALUE)`, as Scala prints a pair.
    fn secret_in_pair(&self, text: &str, comma: usize) -> Option<Range<usize>> {
        let before = &text[..comma];
        let name = last_name(before)?;
        let opening = before.trim_end_matches(QUOTES).strip_suffix(name)?;
        let rest = &text[comma + 1..];
        let value = rest.trim_start_matches(' ');
        let span = if opening.ends_with(QUOTES) && before.ends_with(QUOTES) {
            // Before a colon it is the name of the next field.
            let is_value = |span: &Range<usize>| {
                let following = value[span.end..].trim_start_matches(QUOTES);
                !following.starts_with(':')
            };
            quoted(value).filter(is_value)?
        } else if opening.ends_with('(') && !rest.starts_with(' ') {
            let word = &value[first_value(value)];
            quoted(value).unwrap_or(0..word.trim_end_matches([')', ',']).len())
        } else {
            return None;
        };
        let start = text.len() - value.len();
        self.is_secret(name)
            .then(|| start + span.start..start + span.end)
    }

    fn is_secret(&self, name: &str) -> bool {
        let lower = name.to_ascii_lowercase();
        matches!(lower.as_str(), "sig" | "pwd")
            || lower.ends_with("signature")
            || self.secrets.includes(name)
    }
}

/// The name that `text` ends with, which may be in quotes.
fn last_name(text: &str) -> Option<&str> {
    let text = text.trim_end_matches(QUOTES);
    let is_in_name = |byte: &u8| byte.is_ascii_alphanumeric() || b"._-".contains(byte);
    let length = text.bytes().rev().take(LONGEST_NAME).take_while(is_in_name);
    let name = &text[text.len() - length.count()..];
    (!name.is_empty()).then_some(name)
}

/// A logger or an exception, such as `HadoopDelegationTokenManager`, comes before a colon too.
fn is_class(name: &str) -> bool {
    const FIELDS: [&str; 5] = ["Key", "KeyId", "Password", "Secret", "Token"];
    let last = name.rsplit('.').next().unwrap_or(name);
    let is_camel_case = last.starts_with(char::is_uppercase) && last.contains(char::is_lowercase);
    is_camel_case && !FIELDS.iter().any(|ending| last.ends_with(ending))
}

/// Where all of `TYPE = "VALUE"` is, if `text` begins with it.
/// What looks like a type may be the secret.
fn typed_value(text: &str) -> Option<Range<usize>> {
    let (kind, value) = text.split_once(' ')?;
    let value = value
        .strip_prefix("= ")
        .filter(|_| !kind.starts_with(QUOTES))?;
    let inside = quoted(value)?;
    let closing_quote_end = inside.end + inside.start;
    Some(0..text.len() - value.len() + closing_quote_end)
}

/// Where the inside of the quotes is that `text` begins with.
fn quoted(text: &str) -> Option<Range<usize>> {
    ["\"", "'", "\\\""].into_iter().find_map(|quote| {
        let length = text.strip_prefix(quote)?.find(quote)?;
        Some(quote.len()..quote.len() + length)
    })
}

/// Where the value is that `text` begins with, inside its quotes if it has any.
fn first_value(text: &str) -> Range<usize> {
    let ends_it = |c: char| c.is_whitespace() || c == '&' || c == ';';
    quoted(text).unwrap_or_else(|| 0..text.find(ends_it).unwrap_or(text.len()))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn mask() -> Mask {
        let conf = Conf::from_iter([
            ("spark.hadoop.fs.s3a.secret.key", "wJalr/K7MDENG"),
            ("spark.driver.extraJavaOptions", "-Ddb.password=in-options"),
            ("spark.redaction.regex", "(?i)pin$"),
            (STRING_REGEX, r"\d{4}-\d{4}-\d{4}"),
        ]);
        let variables = json!([{"name": "API_TOKEN", "value": "in-variable"}]);
        let spark = json!({"env": variables, "args": ["driver", "--password", "in-arguments"]});
        Mask::of(&conf, Pod(&json!({"spec": {"containers": [spark]}})))
    }

    #[test]
    fn credentials_are_hidden_in_every_form() {
        let mask = mask();
        for (line, shown) in [
            ("bad key wJalr/K7MDENG.", "bad key *."),
            ("in-options in-variable in-arguments", "* * *"),
            ("jdbc:x://me:p@ss@db/a?ssl=1", "jdbc:x://me:*@db/a?ssl=1"),
            (
                "https://a/b?sv=1&sig=x%2B&se=2",
                "https://a/b?sv=1&sig=*&se=2",
            ),
            ("?X-Amz-Signature=0a1b&a=b", "?X-Amz-Signature=*&a=b"),
            ("Uid=me;Pwd=x;AccountKey=a/b==", "Uid=me;Pwd=*;AccountKey=*"),
            ("{'password': 'a b', 'u': 1}", "{'password': '*', 'u': 1}"),
            (r#"{"SecretAccessKey":"x"}"#, r#"{"SecretAccessKey":"*"}"#),
            ("client_secret = 'x'", "client_secret = '*'"),
            ("password: x y", "password: * y"),
            ("if password == 'x y':", "if password == '*':"),
            ("e['TOKEN'] != 'x'", "e['TOKEN'] != '*'"),
            (r#"$"secret" === "x""#, r#"$"secret" === "*""#),
            ("(token := 'x')", "(token := '*')"),
            ("password: str = 'x y' # a", "password: * # a"),
            ("password: x;user = 'me'", "password: *"),
            (r#"{"token": "a = 'b' c"}"#, r#"{"token": "*"}"#),
            ("password ==x", "password =*"),
            ("password==x a=b", "password=* a=b"),
            (r#".option("password", "x")"#, r#".option("password", "*")"#),
            ("[('a.secret.key', 'x y')]", "[('a.secret.key', '*')]"),
            ("['--token','x','-v']", "['--token','*','-v']"),
            ("(a.password,x) (a.user,me)", "(a.password,*) (a.user,me)"),
            ("Map(password -> x )", "Map(password -> * )"),
            (r#"Map("token" -> "x")"#, r#"Map("token" -> "*")"#),
            ("password <- 'x'", "password <- '*'"),
            ("environ['A_SECRET'] = 'x'", "environ['A_SECRET'] = '*'"),
            (r#"{\"password\":\"x\"}"#, r#"{\"password\":\"*\"}"#),
            ("run --token x --user me", "run --token * --user me"),
            (
                "Authorization: Basic dXNlcjpwdw==",
                "Authorization: Basic *",
            ),
            ("sent Bearer abcdefgh1", "sent Bearer *"),
            ("got eyJhbGciOiJub25lIn0.eyJzdWIiOiIxIn0.c2ln", "got *"),
            ("card.PIN=12 of 1111-2222-3333", "card.PIN=* of *"),
        ] {
            assert_eq!(mask.text(line), shown.replace('*', HIDDEN));
        }
    }

    #[test]
    fn innocent_text_stays() {
        let mask = mask();
        for line in [
            "INFO HadoopDelegationTokenManager: Attempting to login",
            r#"{"kind":"token","name":"a"}"#,
            "if token == None or user != 'me':",
            r#"print("bad token", "a") or login(token, user)"#,
            r#"failed for volume "db-secret" : secret "db" not found"#,
            r#"User "system:serviceaccount:token-jobs:default" cannot get"#,
            "spark://CoarseGrainedScheduler@driver.svc:7078 password= é",
        ] {
            assert_eq!(mask.text(line), line);
        }
    }

    #[test]
    fn a_json_record_keeps_its_fields() {
        let mask = mask();
        for (fields, shown) in [
            (r#""msg":"sent token=abc""#, r#""msg":"sent token=*""#),
            (r#""msg":"token=a\n\tat b""#, r#""msg":"token=*\n\tat b""#),
            (r#""msg":"no token=""#, r#""msg":"no token=""#),
            (r#""msg":"{\"pwd\":\"x\"}""#, r#""msg":"{\"pwd\":\"*\"}""#),
            (r#""context":{"pwd":"x"}"#, r#""context":{"pwd":"*"}"#),
        ] {
            let record = |fields: &str| format!("{{\"ts\":\"1\",{fields},\"logger\":\"X\"}}\n");
            let shown = record(shown).replace('*', HIDDEN);
            assert_eq!(mask.line(&record(fields)), shown);
        }
        let cut_short = r#"{"ts":"1","msg":"token=abc"#;
        assert_eq!(mask.line(cut_short), cut_short.replace("abc", HIDDEN));
    }
}
