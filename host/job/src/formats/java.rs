//! Text as the JVM writes and splits it.

/// As `Double.toString`, for a number that is not negative.
pub fn double(number: f64) -> String {
    let is_plain = number == 0.0 || (1e-3..1e7).contains(&number);
    let text = if is_plain {
        number.to_string()
    } else {
        format!("{number:E}")
    };
    let (digits, exponent) = text.split_at(text.find('E').unwrap_or(text.len()));
    let fraction = if digits.contains('.') { "" } else { ".0" };
    format!("{digits}{fraction}{exponent}")
}

/// Splits `extraJavaOptions` as Spark does: a backslash escapes only inside double quotes.
pub fn split_options(text: &str) -> Vec<String> {
    let mut words = Vec::new();
    // Absent between words. Quotes can make a word that is empty.
    let mut word: Option<String> = None;
    let mut quote = None;
    let mut chars = text.chars();
    while let Some(c) = chars.next() {
        match (quote, c) {
            (None, ' ' | '\t' | '\r' | '\n') => {
                if let Some(finished) = word.take() {
                    words.push(finished);
                }
            }
            (None, '"' | '\'') => {
                quote = Some(c);
                word.get_or_insert_default();
            }
            (Some(open), _) if c == open => quote = None,
            (Some('"'), '\\') => {
                let word = word.get_or_insert_default();
                if let Some(escaped) = chars.next() {
                    word.push(escaped);
                }
            }
            _ => word.get_or_insert_default().push(c),
        }
    }
    if let Some(last) = word {
        words.push(last);
    }
    words
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubles() {
        assert_eq!(
            [0.0, 0.1, 1.0, 0.0005, 1.5e7].map(double),
            ["0.0", "0.1", "1.0", "5.0E-4", "1.5E7"]
        );
    }

    #[test]
    fn options() {
        assert_eq!(
            split_options(r#" -Da="b c"  'd\e' "f\"g" h\i '' "#),
            ["-Da=b c", r"d\e", "f\"g", r"h\i", ""]
        );
    }
}
