//! The conf keys that more than one of firesteel's crates reads. They are outside the ABI promise.

pub const ALLOCATOR: &str = "spark.kubernetes.allocation.pods.allocator";
/// Spark has no key for a limit above the request, so only firesteel's allocators read this one.
pub const EXECUTOR_MEMORY_LIMIT: &str = "spark.firesteel.executor.memoryLimit";
pub const SHUFFLE_IO: &str = "spark.shuffle.sort.io.plugin.class";
pub const UPLOAD_PATH: &str = "spark.kubernetes.file.upload.path";
