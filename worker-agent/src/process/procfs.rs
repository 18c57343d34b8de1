//! Reads information about processes from Linux's `/proc` and cgroup files. On other systems the results are empty.

use std::fs;

/// A point in time as `/proc` measures it, in hundredths of a second since boot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Uptime(u64);

impl Uptime {
    pub fn now() -> Self {
        #[cfg(target_os = "linux")]
        if let Ok(uptime) = nix::time::ClockId::CLOCK_BOOTTIME.now() {
            return Self((std::time::Duration::from(uptime).as_millis() / 10) as u64);
        }
        Self(0)
    }
}

/// The fields of `/proc/<pid>/stat` that the agent uses.
#[derive(Debug, PartialEq)]
pub struct Process {
    pub pid: i32,
    parent: i32,
    pub started: Uptime,
    pub resident_pages: u64,
    is_dead: bool,
}

/// Returns the live descendants of the process `ancestor`.
pub fn descendants(ancestor: i32) -> Vec<Process> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let mut others: Vec<_> = entries
        .filter(|entry| entry.file_name().as_encoded_bytes().iter().all(u8::is_ascii_digit))
        .filter_map(|entry| fs::read(entry.path().join("stat")).ok())
        .filter_map(|stat| parse_stat(&String::from_utf8_lossy(&stat)))
        .collect();
    let mut found = Vec::new();
    let mut parents = vec![ancestor];
    while let Some(parent) = parents.pop() {
        for child in others.extract_if(.., |process| process.parent == parent) {
            parents.push(child.pid);
            found.push(child);
        }
    }
    found.retain(|process| !process.is_dead);
    found
}

fn parse_stat(stat: &str) -> Option<Process> {
    // The process chooses the name that follows its id, and that name may contain spaces and parentheses.
    let (pid, _) = stat.split_once(' ')?;
    let fields: Vec<_> = stat.rsplit_once(") ")?.1.split(' ').collect();
    Some(Process {
        pid: pid.parse().ok()?,
        parent: fields.get(1)?.parse().ok()?,
        started: Uptime(fields.get(19)?.parse().ok()?),
        resident_pages: fields.get(21)?.parse().ok()?,
        // A process whose first thread has ended shows as a zombie while its other threads go on.
        is_dead: *fields.first()? == "Z" && *fields.get(17)? == "1",
    })
}

/// Returns a process's proportional set size: its resident memory, with each page divided among the processes that
/// share it.
pub fn proportional_bytes(pid: i32) -> Option<u64> {
    let totals = fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).ok()?;
    let size = totals.lines().find_map(|line| line.strip_prefix("Pss:"))?;
    size.trim().strip_suffix(" kB")?.parse::<u64>().ok().map(|kibibytes| kibibytes << 10)
}

/// Returns how many processes of this container the kernel's OOM killer has killed, under cgroup v2 or v1.
pub fn oom_kills() -> u64 {
    let files = ["/sys/fs/cgroup/memory.events", "/sys/fs/cgroup/memory/memory.oom_control"];
    let counters = files.iter().find_map(|file| fs::read_to_string(file).ok()).unwrap_or_default();
    counters.lines().find_map(|line| line.strip_prefix("oom_kill ")?.parse().ok()).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_process_cannot_hide_behind_its_name() {
        let stat = "42 (a) Z 1 (b) S 7 42 42 0 -1 0 0 0 0 0 0 0 0 0 20 0 1 0 9001 0 300";
        assert_eq!(
            parse_stat(stat),
            Some(Process { pid: 42, parent: 7, started: Uptime(9001), resident_pages: 300, is_dead: false })
        );
    }
}
