//! The reasons why a worker cannot take a piece of work. Both scheduling and status messages use them.

use std::fmt;

use limpet_crds::{Reason, format_bytes};

use super::availability::Availability;
use crate::plan::{Amounts, Needs};

/// Why a worker cannot take a piece of work. The text completes a sentence that begins with the worker's name.
#[derive(Debug, PartialEq)]
pub enum Obstacle<'a> {
    OtherPool,
    Unavailable(Availability<'a>),
    Draining,
    RestartDue,
    /// It must first go back to the node of its hard runs.
    OffPinnedNode,
    Stateless,
    NoCommands,
    NoHttp,
    NoTask(&'a str),
    Label {
        key: &'a str,
        wanted: &'a str,
        has: Option<&'a str>,
    },
    TooSmall {
        has: Amounts,
        wanted: Amounts,
    },
    Gpu {
        fact: &'static str,
        has: Option<String>,
        wanted: String,
    },
    /// Its agent is of a release that has no artifact store.
    OldAgent,
    NoSlot,
    /// It is moving as many steps' files as it may. With the cause, if the store holds them back.
    Transferring(Option<&'a str>),
    /// It is running a suspect.
    Isolating,
    /// The step is a suspect, and the worker is not empty.
    NotAlone,
    /// It has reached its `maxRuns`.
    HardRunLimit(u32),
    /// It has reached its `cache.runs`.
    SoftRunLimit(u32),
    InUse {
        free: Amounts,
        wanted: Amounts,
    },
    GpusInUse {
        free: usize,
        needs: &'a Needs,
    },
}

/// A kind of capacity of which steps take different amounts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resource {
    Gpu,
    Memory,
    Cpu,
}

impl Resource {
    pub fn is_used_by(self, needs: &Needs) -> bool {
        match self {
            Self::Gpu => needs.devices() > 0,
            Self::Memory => needs.amounts.memory > 0,
            Self::Cpu => needs.amounts.cpu_millis > 0,
        }
    }
}

impl Obstacle<'_> {
    pub(super) fn too_few_gpus(has: u32, wanted: u32) -> Self {
        Self::Gpu { fact: "count", has: Some(has.to_string()), wanted: wanted.to_string() }
    }

    /// Returns whether the obstacle goes away when other runs make progress.
    pub fn is_capacity(&self) -> bool {
        matches!(
            self,
            Self::NoSlot
                | Self::Transferring(_)
                | Self::RestartDue
                | Self::HardRunLimit(_)
                | Self::SoftRunLimit(_)
                | Self::Isolating
                | Self::NotAlone
                | Self::InUse { .. }
                | Self::GpusInUse { .. }
        )
    }

    /// Returns the reason for a step that waits for an obstacle of capacity to go away.
    pub fn capacity_reason(&self) -> Reason {
        if let Self::Transferring(Some(_)) = self {
            Reason::WaitingForArtifactStore
        } else {
            Reason::WaitingForCapacity
        }
    }

    /// Returns the resource of which other runs hold too much, if that is the obstacle.
    pub fn exhausted_resource(&self) -> Option<Resource> {
        match self {
            Self::GpusInUse { .. } => Some(Resource::Gpu),
            Self::InUse { free, wanted } if free.memory < wanted.memory => Some(Resource::Memory),
            Self::InUse { .. } => Some(Resource::Cpu),
            _ => None,
        }
    }
}

impl fmt::Display for Obstacle<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OtherPool => f.write_str("is in another pool"),
            Self::Unavailable(availability) => availability.fmt(f),
            Self::Draining => f.write_str("is draining"),
            Self::RestartDue => f.write_str("is due to restart its handler (restartAfter)"),
            Self::OffPinnedNode => f.write_str("is not on its pinned node"),
            Self::Stateless => f.write_str("wipes its state after every step, and a sticky run needs state: keep"),
            Self::NoCommands => f.write_str("does not allow commands"),
            Self::NoHttp => f.write_str("has no handler with http"),
            Self::GpusInUse { needs, .. } if needs.gpu_count == 0 => {
                write!(f, "has no GPU with {} of memory free", format_bytes(needs.gpu_memory))
            }
            Self::GpusInUse { free, needs } => write!(f, "has GPU count {free} free, needs {}", needs.gpu_count),
            Self::NoTask(task) => write!(f, "does not serve the task {task}"),
            Self::Label { key, wanted, has: None } => write!(f, "lacks the label {key}={wanted}"),
            Self::Label { key, wanted, has: Some(has) } => write!(f, "has the label {key}={has}, not {key}={wanted}"),
            Self::TooSmall { has, wanted } => {
                let (name, has, wanted) = shortfall(*has, *wanted);
                write!(f, "has {name} {has}, needs {wanted}")
            }
            Self::Gpu { fact, has: Some(has), wanted } => write!(f, "has GPU {fact} {has}, needs {wanted}"),
            Self::Gpu { fact, has: None, wanted } => write!(f, "has unknown GPU {fact}, needs {wanted}"),
            Self::OldAgent => f.write_str("has an older agent, which cannot move files"),
            Self::Transferring(None) => f.write_str("is busy moving the files of other steps"),
            Self::Transferring(Some(cause)) => write!(f, "cannot move files, because {cause}"),
            Self::NoSlot => f.write_str("has no free slot"),
            Self::Isolating => f.write_str("runs one step at a time, to find the one that uses up its memory"),
            Self::NotAlone => f.write_str("must first end its other steps, since this one may have used up its memory"),
            Self::HardRunLimit(limit) => write!(f, "is at its limit of hard runs (maxRuns: {limit})"),
            Self::SoftRunLimit(limit) => write!(f, "is at its limit of soft runs (cache.runs: {limit})"),
            Self::InUse { free, wanted } => {
                let (name, free, wanted) = shortfall(*free, *wanted);
                write!(f, "has {name} {free} free, needs {wanted}")
            }
        }
    }
}

/// Returns the name of a resource that falls short, with both amounts as text. Memory is named before CPU.
fn shortfall(has: Amounts, wanted: Amounts) -> (&'static str, String, String) {
    let cores = |millis: u64| (millis as f64 / 1000.0).to_string();
    if has.memory < wanted.memory {
        ("memory", format_bytes(has.memory), format_bytes(wanted.memory))
    } else {
        ("cpu", cores(has.cpu_millis), cores(wanted.cpu_millis))
    }
}

/// Fails with the obstacle unless the condition holds.
pub(super) fn require<'a>(condition: bool, obstacle: impl FnOnce() -> Obstacle<'a>) -> Result<(), Obstacle<'a>> {
    if condition { Ok(()) } else { Err(obstacle()) }
}
