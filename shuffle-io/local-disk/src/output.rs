//! Reads a map output, and checks it on the way.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::checksum::Algorithm;

/// Spark's own limit for its fastest writer. It bounds the memory that a damaged index can take.
const MOST_PARTITIONS: u64 = 1 << 24;

pub struct Files {
    pub data: PathBuf,
    pub index: PathBuf,
    pub checksums: Option<(Algorithm, PathBuf)>,
}

fn fault(file: &Path, what: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("{}: {what}", file.display()))
}

/// A range of the big-endian numbers that fill a file, and how many it has in all.
fn numbers(path: &Path, range: impl FnOnce(u64) -> Range<u64>) -> io::Result<(Vec<u64>, u64)> {
    let read = || {
        let file = File::open(path)?;
        let length = file.metadata()?.len();
        let range = range(length / 8);
        if length % 8 != 0 || length / 8 > MOST_PARTITIONS + 1 || range.end > length / 8 {
            return Err(io::Error::other(format!("its length, {length}, is wrong")));
        }
        let mut bytes = vec![0; (range.end - range.start) as usize * 8];
        file.read_exact_at(&mut bytes, range.start * 8)?;
        let (chunks, _) = bytes.as_chunks();
        let numbers = chunks.iter().map(|number| u64::from_be_bytes(*number));
        Ok((numbers.collect(), length / 8))
    };
    read().map_err(|error| fault(path, error))
}

/// Whether an index is that of a map without records, which needs no other file.
pub fn is_empty(index: &Path) -> bool {
    numbers(index, |count| 0..count.max(2))
        .is_ok_and(|(offsets, _)| offsets.iter().all(|offset| *offset == 0))
}

/// Fails at the end of the first partition that does not match its checksum.
pub struct Reader {
    path: PathBuf,
    data: File,
    position: u64,
    first_partition: u64,
    offsets: Vec<u64>,
    checksums: Option<(Algorithm, Vec<u64>)>,
    /// The partition being read, counted from `first_partition`, and its checksum so far.
    current: usize,
    checksum: u32,
}

impl Reader {
    /// Without a range it reads every partition, and the index must account for the whole file.
    pub fn open(files: &Files, partitions: Option<Range<u32>>) -> io::Result<Self> {
        let range = partitions.map(|range| u64::from(range.start)..u64::from(range.end));
        let (offsets, count) = numbers(&files.index, |count| {
            range
                .as_ref()
                .map_or(0..count.max(1), |range| range.start..range.end + 1)
        })?;
        let data = File::open(&files.data).map_err(|error| fault(&files.data, error))?;
        let length = data.metadata()?.len();
        let first = offsets[0];
        let last = offsets[offsets.len() - 1];
        if !offsets.is_sorted() || (range.is_none() && first != 0) {
            return Err(fault(&files.index, "its offsets do not rise from 0"));
        }
        if last > length || (range.is_none() && last != length) {
            return Err(fault(
                &files.data,
                format!("it has {length} bytes, and its index says {last}"),
            ));
        }
        let range = range.unwrap_or(0..count - 1);
        // Spark writes no checksums for an output without records.
        let checksums = match &files.checksums {
            Some((algorithm, path)) if length > 0 => {
                let (checksums, total) = numbers(path, |_| range.clone())?;
                if total != count - 1 {
                    return Err(fault(
                        path,
                        format!("it has {total} checksums for {} partitions", count - 1),
                    ));
                }
                Some((*algorithm, checksums))
            }
            _ => None,
        };
        let checksum = checksums
            .as_ref()
            .map_or(0, |(algorithm, _)| algorithm.initial());
        Ok(Self {
            path: files.data.clone(),
            data,
            position: first,
            first_partition: range.start,
            offsets,
            checksums,
            current: 0,
            checksum,
        })
    }

    pub fn length(&self) -> u64 {
        self.offsets[self.offsets.len() - 1] - self.offsets[0]
    }

    fn check(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        let Some((algorithm, expected)) = &self.checksums else {
            return Ok(());
        };
        let mut position = self.position;
        while !bytes.is_empty() {
            let start = self.offsets[self.current];
            let end = self.offsets[self.current + 1];
            let (own, rest) = bytes.split_at(bytes.len().min((end - position) as usize));
            self.checksum = algorithm.extend(self.checksum, own);
            position += own.len() as u64;
            bytes = rest;
            if position == end {
                if start < end && u64::from(self.checksum) != expected[self.current] {
                    let partition = self.first_partition + self.current as u64;
                    return Err(fault(
                        &self.path,
                        format!(
                            "partition {partition} does not match its {} checksum",
                            algorithm.name()
                        ),
                    ));
                }
                self.current += 1;
                self.checksum = algorithm.initial();
            }
        }
        Ok(())
    }
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let left = self.offsets[self.offsets.len() - 1] - self.position;
        let count = buffer.len().min(left as usize);
        self.data
            .read_exact_at(&mut buffer[..count], self.position)
            .map_err(|error| fault(&self.path, error))?;
        self.check(&buffer[..count])?;
        self.position += count as u64;
        Ok(count)
    }
}

/// The same partitions of several outputs, with one open at a time.
pub struct Chain {
    outputs: std::vec::IntoIter<Files>,
    partitions: Range<u32>,
    current: Option<Reader>,
}

impl Chain {
    pub fn new(outputs: Vec<Files>, partitions: Range<u32>) -> Self {
        Self {
            outputs: outputs.into_iter(),
            partitions,
            current: None,
        }
    }
}

impl Read for Chain {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if let Some(reader) = &mut self.current {
                let count = reader.read(buffer)?;
                if count > 0 || buffer.is_empty() {
                    return Ok(count);
                }
            }
            let Some(files) = self.outputs.next() else {
                return Ok(0);
            };
            self.current = Some(Reader::open(&files, Some(self.partitions.clone()))?);
        }
    }
}
