//! Typed access to a job's Spark conf.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Bound;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::units::{parse_bytes, parse_duration};
use crate::{Error, Result, SizeUnit};

/// A job's `spark.*` keys. Typed getters give `None` for an unset key, and an error that names
/// the key for a bad value.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Conf(BTreeMap<String, String>);

impl Conf {
    /// The value as written.
    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key).map(String::as_str)
    }

    /// The value, or an error that asks for it.
    pub fn require(&self, key: &str) -> Result<&str> {
        self.get(key)
            .ok_or_else(|| Error::at(key, "is not set").fix(format!("add --conf {key}=VALUE")))
    }

    /// `true` or `false`, in any case.
    pub fn flag(&self, key: &str) -> Result<Option<bool>> {
        self.typed(key, "true or false", |text| {
            text.to_ascii_lowercase().parse().ok()
        })
    }

    /// A whole number that is not negative.
    pub fn count(&self, key: &str) -> Result<Option<u32>> {
        self.typed(key, "a whole number from 0 to 2147483647", |text| {
            text.parse::<i32>().ok()?.try_into().ok()
        })
    }

    /// A decimal number.
    pub fn number(&self, key: &str) -> Result<Option<f64>> {
        self.typed(key, "a number such as 0.25", |text| {
            text.parse().ok().filter(|n: &f64| n.is_finite())
        })
    }

    /// A size such as `512m` or `4g`, in bytes.
    pub fn bytes(&self, key: &str, bare: SizeUnit) -> Result<Option<u64>> {
        let wanted = "a whole number with k, m, g or t, such as 2560m";
        self.typed(key, wanted, |text| parse_bytes(text, bare))
    }

    /// A time such as `500ms` or `2min`. A bare number counts in units of `bare`.
    pub fn duration(&self, key: &str, bare: Duration) -> Result<Option<Duration>> {
        let wanted = "a whole number with ms, s, min, h or d, such as 90s";
        self.typed(key, wanted, |text| parse_duration(text, bare))
    }

    /// The comma-separated entries, trimmed, without empty ones.
    pub fn list(&self, key: &str) -> Vec<&str> {
        self.get(key)
            .unwrap_or_default()
            .split(',')
            .map(str::trim)
            .filter(|entry| !entry.is_empty())
            .collect()
    }

    /// The keys that begin with `prefix`, in order and with the prefix removed, and their values.
    pub fn with_prefix<'a>(&'a self, prefix: &str) -> Vec<(&'a str, &'a str)> {
        self.0
            .range::<str, _>((Bound::Included(prefix), Bound::Unbounded))
            .map_while(|(key, value)| Some((key.strip_prefix(prefix)?, value.as_str())))
            .collect()
    }

    /// Every key and value, in key order.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0
            .iter()
            .map(|(key, value)| (key.as_str(), value.as_str()))
    }

    /// Sets a key.
    pub fn set(&mut self, key: impl Into<String>, value: impl Into<String>) {
        self.0.insert(key.into(), value.into());
    }

    /// Unsets a key, and returns the value that it had.
    pub fn remove(&mut self, key: &str) -> Option<String> {
        self.0.remove(key)
    }

    fn typed<T>(
        &self,
        key: &str,
        wanted: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let Some(text) = self.get(key) else {
            return Ok(None);
        };
        match parse(text.trim()) {
            Some(value) => Ok(Some(value)),
            None => Err(Error::at(key, format!("{text:?} is not a valid value"))
                .fix(format!("use {wanted}"))),
        }
    }
}

impl<K: Into<String>, V: Into<String>> FromIterator<(K, V)> for Conf {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(pairs: I) -> Self {
        let pairs = pairs.into_iter();
        let owned = pairs.map(|(key, value)| (key.into(), value.into()));
        Self(owned.collect())
    }
}

/// Shows keys only, because values may be credentials.
impl fmt::Debug for Conf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_value_names_its_key_and_the_form_that_works() {
        let conf = Conf::from_iter([("spark.driver.memory", "2.5g")]);
        let error = conf
            .bytes("spark.driver.memory", SizeUnit::MiB)
            .unwrap_err();
        assert_eq!(error.key.as_deref(), Some("spark.driver.memory"));
        assert!(error.fix.unwrap().contains("2560m"));
    }

    #[test]
    fn a_prefix_selects_only_its_own_keys() {
        let conf = Conf::from_iter([("a.b", "0"), ("a.b.c", "1"), ("a.b.d", "2"), ("a.bc", "3")]);
        assert_eq!(conf.with_prefix("a.b."), [("c", "1"), ("d", "2")]);
    }

    #[test]
    fn debug_output_holds_no_value() {
        assert_eq!(
            format!("{:?}", Conf::from_iter([("spark.token", "hunter2")])),
            r#"{"spark.token"}"#
        );
    }
}
