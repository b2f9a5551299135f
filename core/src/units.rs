//! Sizes and durations as Spark's conf spells them.

use std::time::Duration;

/// The unit of a size that is written as a bare number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SizeUnit {
    /// As in `spark.memory.offHeap.size`.
    Bytes,
    /// As in `spark.shuffle.file.buffer`.
    KiB,
    /// As in `spark.executor.memory`.
    MiB,
}

fn number_and_suffix(text: &str) -> Option<(u64, String)> {
    let text = text.trim();
    let suffix_start = text.find(|c: char| !c.is_ascii_digit());
    let (digits, suffix) = text.split_at(suffix_start.unwrap_or(text.len()));
    Some((digits.parse().ok()?, suffix.to_ascii_lowercase()))
}

/// Every suffix is binary: `1m`, `1mb` and `1MiB` are one size.
pub(crate) fn parse_bytes(text: &str, bare: SizeUnit) -> Option<u64> {
    let (number, suffix) = number_and_suffix(text)?;
    let power = match (suffix.as_str(), bare) {
        ("", SizeUnit::Bytes) | ("b", _) => 0,
        ("", SizeUnit::KiB) => 1,
        ("", SizeUnit::MiB) => 2,
        _ => match suffix.split_at_checked(1)? {
            (letter, "" | "b" | "i" | "ib") => "kmgtp".find(letter)? as u32 + 1,
            _ => return None,
        },
    };
    // Spark holds sizes in a signed 64-bit number.
    number
        .checked_mul(1024u64.pow(power))
        .filter(|bytes| i64::try_from(*bytes).is_ok())
}

pub(crate) fn parse_duration(text: &str, bare: Duration) -> Option<Duration> {
    let (number, suffix) = number_and_suffix(text)?;
    let unit = match suffix.as_str() {
        "" => bare,
        "us" => Duration::from_micros(1),
        "ms" => Duration::from_millis(1),
        "s" => Duration::from_secs(1),
        "m" | "min" => Duration::from_secs(60),
        "h" => Duration::from_secs(3600),
        "d" => Duration::from_secs(86_400),
        _ => return None,
    };
    // Saturates as Spark does, at about 292 years, which is safe to add to any clock.
    let nanos = unit
        .as_nanos()
        .saturating_mul(number.into())
        .min(i64::MAX as u128);
    Some(Duration::from_nanos(nanos as u64))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            ..ProptestConfig::default()
        })]

        #[test]
        fn every_spelling_of_a_size_is_the_same_power_of_1024(
            number in 0u64..8000,
            power in 1usize..=5,
            tail in "(|b|B|i|iB)",
            upper: bool,
            pad in " {0,2}",
        ) {
            let letters = if upper { "KMGTP" } else { "kmgtp" };
            let letter = &letters[power - 1..power];
            let text = format!("{pad}{number}{letter}{tail}{pad}");
            prop_assert_eq!(parse_bytes(&text, SizeUnit::MiB), Some(number << (10 * power)));
        }

        #[test]
        fn a_size_with_anything_else_in_it_is_refused(
            number in 0u64..8000,
            junk in "[-.,_ eé%][0-9]{1,2}[gm]?",
        ) {
            for bare in [SizeUnit::Bytes, SizeUnit::MiB] {
                prop_assert_eq!(parse_bytes(&format!("{number}{junk}"), bare), None);
            }
        }
    }

    #[test]
    fn bare_numbers_take_the_key_s_unit() {
        assert_eq!(parse_bytes("3", SizeUnit::Bytes), Some(3));
        assert_eq!(parse_bytes("3", SizeUnit::KiB), Some(3 << 10));
        assert_eq!(parse_bytes("3", SizeUnit::MiB), Some(3 << 20));
        assert_eq!(parse_bytes("3b", SizeUnit::MiB), Some(3));
        assert_eq!(
            parse_duration("3", Duration::from_secs(1)),
            Some(Duration::from_secs(3))
        );
        assert_eq!(
            parse_duration("2MIN", Duration::ZERO),
            Some(Duration::from_secs(120))
        );
    }

    #[test]
    fn overflow_is_refused_or_saturates() {
        assert_eq!(parse_bytes("8192p", SizeUnit::MiB), None);
        assert_eq!(
            parse_duration("999999999999d", Duration::ZERO),
            Some(Duration::from_nanos(i64::MAX as u64))
        );
    }
}
