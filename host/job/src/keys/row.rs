//! What the table says of one key.

use crate::Since;

/// One key, or one family of keys.
pub(super) struct Row {
    /// The whole key, or the prefix of a [`Kind::Family`].
    pub key: &'static str,
    pub kind: Kind,
    pub status: Status,
    /// The first Spark that reads the key.
    pub since: Since,
}

/// The values that a key takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// Any text, left exactly as it is written.
    Verbatim,
    /// The keys that begin with the row's and end in a name of the user's choice. Their values
    /// are left as they are written.
    Family,
    /// Any text. From here on, `${…}` references in the value are resolved.
    Text,
    /// `true` or `false`.
    Flag,
    /// A whole number from 0.
    Count,
    /// A whole number from 1.
    Positive,
    /// A decimal number that is not negative.
    Factor,
    /// A time such as `90s`.
    Time,
    /// A size such as `512m`.
    Size,
    /// A size above zero that the JVM takes as its `-Xmx`.
    Heap,
    /// A Kubernetes quantity such as `500m`.
    Cpu,
    OneOf(&'static [&'static str]),
}

/// Who acts on a key, as the reference shows it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Status {
    Handled,
    ByAllocators,
    Passed,
    Own {
        default: &'static str,
        meaning: &'static str,
    },
    Obsolete {
        fix: &'static str,
    },
}

/// A key of Spark's that firesteel acts on.
pub(super) const fn handled(key: &'static str, kind: Kind) -> Row {
    Row::new(key, kind, Status::Handled)
}

/// A key of Spark's that firesteel's allocators act on, even under a Spark that is too old for it.
pub(super) const fn by_allocators(key: &'static str, kind: Kind) -> Row {
    Row::new(key, kind, Status::ByAllocators)
}

/// A key that only Spark acts on.
pub(super) const fn passed(key: &'static str, kind: Kind) -> Row {
    Row::new(key, kind, Status::Passed)
}

/// A key of firesteel's own, with its default and its meaning for the reference.
pub(super) const fn own(
    key: &'static str,
    kind: Kind,
    default: &'static str,
    meaning: &'static str,
) -> Row {
    Row::new(key, kind, Status::Own { default, meaning })
}

/// A key that no supported Spark reads, and what to do about it.
pub(super) const fn obsolete(key: &'static str, fix: &'static str) -> Row {
    Row::new(key, Kind::Verbatim, Status::Obsolete { fix })
}

impl Row {
    const fn new(key: &'static str, kind: Kind, status: Status) -> Self {
        Self {
            key,
            kind,
            status,
            since: Since::ALWAYS,
        }
    }

    /// Marks a key that older Sparks ignore.
    pub const fn since(self, since: Since) -> Self {
        Self { since, ..self }
    }

    /// Whether the value has its references resolved and its type checked.
    pub fn is_typed(&self) -> bool {
        !matches!(self.kind, Kind::Verbatim | Kind::Family)
    }
}
