//! Kubernetes resource quantities, with exact arithmetic.

use std::fmt;
use std::ops::{Add, Mul};
use std::str::FromStr;

use serde::{Serialize, Serializer};
use serde_json::Value;

use crate::{Error, Result};

const NANOS: u128 = 1_000_000_000;
const BINARY: [&str; 6] = ["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"];

/// An amount of CPU, memory or any other resource, such as `500m` or `1408Mi`. Never negative.
///
/// Kubernetes reads these differently from Spark: here `512m` is 0.512, and `1G` is 10⁹.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Quantity {
    nanos: u128,
}

impl Quantity {
    /// Reads a JSON string or number.
    pub fn from_json(value: &Value) -> Result<Self> {
        match value {
            Value::String(text) => text.parse(),
            other => other.to_string().parse(),
        }
    }

    /// Whether there is no fractional part.
    pub fn is_whole(self) -> bool {
        self.nanos.is_multiple_of(NANOS)
    }

    /// The least whole number that is no smaller, if one fits.
    pub fn round_up(self) -> Option<u64> {
        self.nanos.div_ceil(NANOS).try_into().ok()
    }

    fn parse(text: &str) -> Option<Self> {
        let text = text.strip_prefix('+').unwrap_or(text);
        let suffix_start = text.find(|c: char| !c.is_ascii_digit() && c != '.');
        let (number, suffix) = text.split_at(suffix_start.unwrap_or(text.len()));
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
        let (twos, tens) = exponents(suffix)?;
        let scaled = digits.checked_mul(1 << twos)?;
        // From units to nanos, and less one for each digit that stood after the point.
        let tens = tens + 9 - fraction.len() as i64;
        let scale = 10u128.checked_pow(tens.unsigned_abs().try_into().ok()?)?;
        // Kubernetes rounds up what is finer than it can hold.
        let nanos = if tens < 0 {
            scaled.div_ceil(scale)
        } else {
            scaled.checked_mul(scale)?
        };
        Some(Self { nanos })
    }
}

/// The powers of two and of ten that a suffix multiplies by.
fn exponents(suffix: &str) -> Option<(usize, i64)> {
    if let Some(index) = BINARY.iter().position(|known| *known == suffix) {
        return Some((10 * (index + 1), 0));
    }
    let tens: i32 = match suffix {
        "n" => -9,
        "u" => -6,
        "m" => -3,
        "" => 0,
        "k" => 3,
        "M" => 6,
        "G" => 9,
        "T" => 12,
        "P" => 15,
        "E" => 18,
        _ => suffix.strip_prefix(['e', 'E'])?.parse().ok()?,
    };
    Some((0, tens.into()))
}

impl FromStr for Quantity {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text.trim()).ok_or_else(|| {
            Error::new(format!("{text:?} is not a Kubernetes quantity"))
                .fix("write it like 2, 0.5, 500m, 512Mi or 10Gi")
        })
    }
}

impl From<u64> for Quantity {
    fn from(whole: u64) -> Self {
        Self {
            nanos: u128::from(whole) * NANOS,
        }
    }
}

impl Add for Quantity {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            nanos: self.nanos.saturating_add(other.nanos),
        }
    }
}

impl Mul<u32> for Quantity {
    type Output = Self;

    fn mul(self, times: u32) -> Self {
        Self {
            nanos: self.nanos.saturating_mul(times.into()),
        }
    }
}

/// Exact, in `Mi` where that is possible, since that is how Spark sizes pods.
impl fmt::Display for Quantity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.nanos == 0 {
            return f.write_str("0");
        }
        for (unit, suffix) in [(NANOS << 20, "Mi"), (NANOS, ""), (NANOS / 1000, "m")] {
            if self.nanos.is_multiple_of(unit) {
                return write!(f, "{}{suffix}", self.nanos / unit);
            }
        }
        write!(f, "{}n", self.nanos)
    }
}

impl Serialize for Quantity {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn spellings() {
        for (text, shown) in [
            ("0", "0"),
            ("0.5", "500m"),
            (".5", "500m"),
            ("2.", "2"),
            ("+3500m", "3500m"),
            ("1.5Gi", "1536Mi"),
            ("1G", "1000000000"),
            ("1e3", "1000"),
            ("1E-3", "1m"),
            ("1E", "1000000000000000000"),
            ("0.0000000001", "1n"),
        ] {
            assert_eq!(
                text.parse::<Quantity>().unwrap().to_string(),
                shown,
                "{text}"
            );
        }
        for text in [
            "", ".", "Gi", "4g", "1K", "1GB", "-1", "1.2.3", "1 Gi", "1e99",
        ] {
            assert!(text.parse::<Quantity>().is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(2),
            ..ProptestConfig::default()
        })]

        #[test]
        fn printing_loses_nothing(
            text in "[0-9]{1,6}(\\.[0-9]{1,4})?(|n|u|m|k|M|G|Ki|Mi|Gi|Ti)",
        ) {
            let quantity: Quantity = text.parse().unwrap();
            prop_assert_eq!(quantity.to_string().parse::<Quantity>().unwrap(), quantity);
        }
    }
}
