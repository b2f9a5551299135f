//! firesteel with real programs around it. `cargo xtask e2e` runs these.

mod s3;
