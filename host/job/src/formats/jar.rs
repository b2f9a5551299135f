//! The main class in a jar's manifest.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::Path;

use super::text::MAX_FILE_BYTES;

pub fn main_class(jar: &Path) -> io::Result<Option<String>> {
    let mut archive = zip::ZipArchive::new(BufReader::new(File::open(jar)?))?;
    let mut manifest = String::new();
    archive
        .by_name("META-INF/MANIFEST.MF")?
        .take(MAX_FILE_BYTES as u64)
        .read_to_string(&mut manifest)?;
    // A line that begins with a space continues the one before.
    let manifest = manifest.replace("\r\n", "\n").replace("\n ", "");
    let mut attributes = manifest
        .lines()
        .take_while(|line| !line.is_empty())
        .filter_map(|line| line.split_once(':'));
    Ok(attributes
        .find(|(name, _)| name.eq_ignore_ascii_case("Main-Class"))
        .map(|(_, class)| class.trim().to_owned()))
}
