//! The main class in a jar's manifest.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::Path;

use super::text::MAX_FILE_BYTES;

pub(crate) fn main_class(jar: &Path) -> io::Result<Option<String>> {
    // A line that begins with a space continues the one before.
    let manifest = read_manifest(jar)?.replace("\r\n", "\n").replace("\n ", "");
    let main_section = manifest.lines().take_while(|line| !line.is_empty());
    let mut attributes = main_section.filter_map(|line| line.split_once(':'));
    let found = attributes.find(|(name, _)| name.eq_ignore_ascii_case("Main-Class"));
    Ok(found.map(|(_, class)| class.trim().to_owned()))
}

fn read_manifest(jar: &Path) -> io::Result<String> {
    let mut archive = zip::ZipArchive::new(BufReader::new(File::open(jar)?))?;
    let entry = archive.by_name("META-INF/MANIFEST.MF")?;
    let mut manifest = String::new();
    entry
        .take(MAX_FILE_BYTES as u64)
        .read_to_string(&mut manifest)?;
    Ok(manifest)
}
