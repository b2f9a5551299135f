//! Writes a map output. Each file appears by a rename, and the index comes last.

use std::io::{self, BufWriter, Write};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;

use firesteel_core::shuffle::{MapOutput, MapWriter};
use firesteel_core::{Error, Result};
use tempfile::NamedTempFile;

use crate::checksum::Algorithm;
use crate::layout::Layout;
use crate::output::Files;

const COPY_BYTES: usize = 256 << 10;

/// A run of bytes in the spool that belong to one partition.
struct Extent {
    partition: u32,
    offset: u64,
    length: u64,
}

pub struct Writer {
    files: Files,
    /// The batches as they came, which is the data file if they came in order.
    spool: BufWriter<NamedTempFile>,
    extents: Vec<Extent>,
    lengths: Vec<u64>,
    checksums: Vec<u32>,
}

/// A temporary file in the directory of `path`.
fn beside(path: &Path) -> io::Result<NamedTempFile> {
    let directory = path.parent().unwrap_or(path);
    std::fs::create_dir_all(directory)?;
    tempfile::Builder::new()
        .prefix("temp_shuffle_")
        .permissions(PermissionsExt::from_mode(0o666))
        .tempfile_in(directory)
}

fn write_numbers(path: &Path, numbers: impl Iterator<Item = u64>) -> io::Result<()> {
    let mut file = beside(path)?;
    file.write_all(&numbers.flat_map(u64::to_be_bytes).collect::<Vec<u8>>())?;
    file.persist(path)?;
    Ok(())
}

impl Writer {
    pub fn new(layout: &Layout, output: &MapOutput, algorithm: Option<Algorithm>) -> Result<Self> {
        let files = layout.files(output.shuffle.id, output.attempt.id, algorithm);
        let partitions = output.shuffle.partitions as usize;
        Ok(Self {
            spool: BufWriter::with_capacity(32 << 10, beside(&files.data)?),
            files,
            extents: Vec::new(),
            lengths: vec![0; partitions],
            checksums: vec![algorithm.map_or(0, Algorithm::initial); partitions],
        })
    }
}

impl MapWriter for Writer {
    fn write(&mut self, partition: u32, batch: &[u8]) -> Result<()> {
        let length = batch.len() as u64;
        let Some(total) = self.lengths.get_mut(partition as usize) else {
            return Err(Error::new(format!("there is no partition {partition}")));
        };
        *total += length;
        if let Some((algorithm, _)) = self.files.checksums {
            self.checksums[partition as usize] =
                algorithm.extend(self.checksums[partition as usize], batch);
        }
        match self.extents.last_mut() {
            Some(last) if last.partition == partition => last.length += length,
            last => {
                let offset = last.map_or(0, |last| last.offset + last.length);
                self.extents.push(Extent {
                    partition,
                    offset,
                    length,
                });
            }
        }
        Ok(self.spool.write_all(batch)?)
    }

    fn commit(mut self: Box<Self>) -> Result<Vec<u64>> {
        if self.extents.is_empty() {
            // Spark leaves only an index of zeros.
            write_numbers(
                &self.files.index,
                std::iter::repeat_n(0, self.lengths.len() + 1),
            )?;
            return Ok(self.lengths);
        }
        let mut data = self
            .spool
            .into_inner()
            .map_err(io::IntoInnerError::into_error)?;
        if !self.extents.is_sorted_by_key(|extent| extent.partition) {
            self.extents.sort_by_key(|extent| extent.partition);
            data = gather(&data, &self.extents)?;
        }
        data.persist(&self.files.data).map_err(io::Error::from)?;
        if let Some((_, path)) = &self.files.checksums {
            write_numbers(
                path,
                self.checksums.iter().map(|checksum| u64::from(*checksum)),
            )?;
        }
        let ends = self.lengths.iter().scan(0, |end, length| {
            *end += length;
            Some(*end)
        });
        write_numbers(&self.files.index, [0].into_iter().chain(ends))?;
        Ok(self.lengths)
    }
}

/// Copies the extents, in the order given, to a new temporary file.
fn gather(spool: &NamedTempFile, extents: &[Extent]) -> io::Result<NamedTempFile> {
    let mut gathered = BufWriter::new(beside(spool.path())?);
    let mut buffer = vec![0; COPY_BYTES];
    for Extent { offset, length, .. } in extents {
        for start in (0..*length).step_by(buffer.len()) {
            let piece = &mut buffer[..(length - start).min(COPY_BYTES as u64) as usize];
            spool.as_file().read_exact_at(piece, offset + start)?;
            gathered.write_all(piece)?;
        }
    }
    gathered
        .into_inner()
        .map_err(io::IntoInnerError::into_error)
}
