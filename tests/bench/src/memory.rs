//! Reads how much memory processes use.

use std::{
    fs,
    path::{Path, PathBuf},
};

/// Returns the command line and resident memory, in MiB, of each process whose environment contains `marker`.
pub fn processes_with_env(marker: &str) -> Vec<(String, f64)> {
    memory_of_processes(marker, "VmRSS:")
}

/// The same, with the most memory that each has had.
pub fn peak_memory_of_processes(marker: &str) -> Vec<(String, f64)> {
    memory_of_processes(marker, "VmHWM:")
}

fn memory_of_processes(marker: &str, field: &str) -> Vec<(String, f64)> {
    let process = |directory: PathBuf| {
        let text =
            |name| fs::read(directory.join(name)).ok().map(|bytes| String::from_utf8_lossy(&bytes).replace('\0', " "));
        if !text("environ")?.contains(marker) {
            return None;
        }
        Some((text("cmdline")?, status_mib(&directory, field)?))
    };
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(|entry| process(entry.path())).collect()
}

/// Returns the resident memory (VmRSS), in MiB, of the process with this directory under `/proc`.
pub fn resident_mib(process: &Path) -> Option<f64> {
    status_mib(process, "VmRSS:")
}

fn status_mib(process: &Path, field: &str) -> Option<f64> {
    let status = fs::read_to_string(process.join("status")).ok()?;
    let kib: f64 = status.lines().find_map(|line| line.strip_prefix(field))?.split_whitespace().next()?.parse().ok()?;
    Some(kib / 1024.0)
}
