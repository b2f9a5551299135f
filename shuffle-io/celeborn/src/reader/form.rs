//! The two forms in which a worker serves a file. Either can fail while the other works.
//!
//! To serve a range of maps, a worker writes a sorted copy and deletes the original. That fails on
//! a full disk, and is given up after some minutes. A worker that restarts forgets that the
//! original is gone: it opens it all the same, and then hangs up in the middle of the first chunk.
//! Under TLS it answers with a failure instead.

use std::ops::Range;

use firesteel_core::shuffle::Selection;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// The reader drops the batches of the maps that it does not need.
    Whole,
    Sorted,
}

/// The maps that a reader needs.
#[derive(Clone)]
pub struct Maps {
    range: Range<i32>,
    /// The form that costs least.
    pub best_form: Form,
}

impl Maps {
    pub fn of(selection: &Selection) -> Self {
        let all = selection.shuffle.maps;
        let Range { start, end } = selection.maps;
        let are_all = start == 0 && end >= all;
        Self {
            range: start as i32..end.min(all) as i32,
            best_form: if are_all { Form::Whole } else { Form::Sorted },
        }
    }

    /// The range to ask a worker for. Any end but the greatest makes it sort the file.
    pub fn range(&self, form: Form) -> Range<i32> {
        match form {
            Form::Whole => 0..i32::MAX,
            Form::Sorted => self.range.clone(),
        }
    }
}
