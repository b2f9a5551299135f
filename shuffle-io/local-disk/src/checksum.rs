//! The checksums that Spark keeps for each partition.

use firesteel_core::{Conf, Error, Result, keys};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Adler32,
    Crc32,
    Crc32c,
}

const NAMES: [(Algorithm, &str); 3] = [
    (Algorithm::Adler32, "ADLER32"),
    (Algorithm::Crc32, "CRC32"),
    (Algorithm::Crc32c, "CRC32C"),
];

impl Algorithm {
    /// `None` if the job keeps no checksums.
    pub fn of(conf: &Conf) -> Result<Option<Self>> {
        const KEY: &str = "spark.shuffle.checksum.algorithm";
        let named = Self::named(&conf.get(KEY).unwrap_or("ADLER32").to_ascii_uppercase());
        let named = named.ok_or_else(|| {
            Error::at(KEY, "is not an algorithm of Spark's").fix("use ADLER32, CRC32 or CRC32C")
        })?;
        Ok((conf.flag(keys::SHUFFLE_CHECKSUM)? != Some(false)).then_some(named))
    }

    pub fn named(name: &str) -> Option<Self> {
        NAMES
            .iter()
            .find(|(_, known)| *known == name)
            .map(|(algorithm, _)| *algorithm)
    }

    pub fn name(self) -> &'static str {
        NAMES[self as usize].1
    }

    /// The checksum of no bytes.
    pub fn initial(self) -> u32 {
        u32::from(self == Self::Adler32)
    }

    pub fn extend(self, checksum: u32, bytes: &[u8]) -> u32 {
        match self {
            Self::Adler32 => {
                let mut hasher = simd_adler32::Adler32::from_checksum(checksum);
                hasher.write(bytes);
                hasher.finish()
            }
            Self::Crc32 => {
                let mut hasher = crc32fast::Hasher::new_with_initial(checksum);
                hasher.update(bytes);
                hasher.finalize()
            }
            Self::Crc32c => crc32c::crc32c_append(checksum, bytes),
        }
    }
}
