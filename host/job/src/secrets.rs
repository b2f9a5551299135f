//! Tells which values may be credentials, so that they are not printed.

use std::sync::LazyLock;

use firesteel_core::Conf;
use regex_lite::Regex;

pub const HIDDEN: &str = "<redacted>";
const WORDS: &str = r"secret|passw(?:or)?d|token|credential|(?:access|account|private|encryption|api)[._-]?key|\.sas\.";

pub struct Secrets {
    /// The job's `spark.redaction.regex`, which adds to our words.
    own: Option<Regex>,
}

impl Secrets {
    pub fn of(conf: &Conf) -> Self {
        Self {
            own: conf
                .get("spark.redaction.regex")
                .and_then(|pattern| Regex::new(pattern).ok()),
        }
    }

    /// Whether a key's or a variable's value may be a credential, and not just the name or place of one.
    pub fn includes(&self, name: &str) -> bool {
        static NAME: LazyLock<Option<Regex>> = LazyLock::new(|| Regex::new(WORDS).ok());
        const POINTERS: [&str; 7] = [
            ".secrets.",
            ".secretkeyref.",
            ".pullsecrets",
            ".tokensecret.",
            ".label.",
            ".volumes.",
            ".provider",
        ];
        let lower = name.to_ascii_lowercase();
        let only_points =
            POINTERS.iter().any(|part| lower.contains(part)) || lower.ends_with("file");
        let matches = |pattern: &Option<Regex>, text| {
            pattern
                .as_ref()
                .is_some_and(|pattern| pattern.is_match(text))
        };
        (matches(&NAME, &lower) && !only_points) || matches(&self.own, name)
    }

    /// Hides a secret's value, and the credentials inside any other, as in JVM options and URLs.
    pub fn mask(&self, name: &str, value: &str) -> String {
        static INSIDE: LazyLock<Option<Regex>> = LazyLock::new(|| {
            Regex::new(&format!(
                r#"(?i)((?:{WORDS}|[?&]sig|signature)[\w.-]*=)(?:"[^"]*"|'[^']*'|[^\s&;]+)|(://[^/:@\s]*:)[^/@\s]+(@)"#
            ))
            .ok()
        });
        match INSIDE.as_ref().filter(|_| !self.includes(name)) {
            Some(inside) => inside
                .replace_all(value, format!("${{1}}${{2}}{HIDDEN}${{3}}"))
                .into_owned(),
            None => HIDDEN.to_owned(),
        }
    }
}

#[test]
fn credentials_are_hidden_wherever_they_stand() {
    let secrets = Secrets::of(&Conf::from_iter([("spark.redaction.regex", "(?i)pin$")]));
    for (name, value, shown) in [
        ("spark.sql.catalog.x.credential", "id:pw", "*"),
        ("spark.executorEnv.AWS_ACCESS_KEY_ID", "pw", "*"),
        ("spark.hadoop.fs.azure.sas.box", "pw", "*"),
        ("spark.card.PIN", "1234", "*"),
        (
            "spark.driver.extraJavaOptions",
            "-Ddb.password='p w' -Da=b",
            "-Ddb.password=* -Da=b",
        ),
        (
            "spark.url",
            "jdbc:x://u:pw@db/a?password=pw&ssl=true",
            "jdbc:x://u:*@db/a?password=*&ssl=true",
        ),
        ("spark.kubernetes.driver.secrets.db", "/db", "/db"),
        ("spark.hadoop.fs.s3a.aws.credentials.provider", "a.B", "a.B"),
    ] {
        assert_eq!(secrets.mask(name, value), shown.replace('*', HIDDEN));
    }
}
