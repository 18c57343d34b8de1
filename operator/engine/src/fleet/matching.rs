//! Why a worker cannot take a piece of work. Placement and the messages in a status ask the same questions here.

use std::fmt;

use limpet_crds::{GpuSharing, Quantity, format_bytes};

use super::{Presence, Scarce, Worker, WorkerFacts};
use crate::plan::{Amounts, Needs};

/// Reads as the rest of a sentence that begins with the worker's name.
#[derive(Debug, PartialEq)]
pub enum Obstacle<'a> {
    OtherPool,
    Absent(Presence<'a>),
    Draining,
    RestartDue,
    /// It must first go back to the node of its hard runs.
    OffItsNode,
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
    NoSlot,
    /// It runs a suspect step.
    Isolating,
    /// The step is a suspect, and the worker is not empty.
    NotAlone,
    NoPinRoom(u32),
    NoCacheRoom(u32),
    InUse {
        free: Amounts,
        wanted: Amounts,
    },
    GpusInUse {
        free: usize,
        needs: &'a Needs,
    },
}

impl Obstacle<'_> {
    /// Whether it passes as soon as other runs get on.
    pub fn is_capacity(&self) -> bool {
        matches!(self, Self::NoSlot | Self::RestartDue | Self::NoPinRoom(_) | Self::NoCacheRoom(_))
            || matches!(self, Self::Isolating | Self::NotAlone)
            || self.scarce().is_some()
    }

    /// The resource that other runs are using too much of.
    pub fn scarce(&self) -> Option<Scarce> {
        match self {
            Self::GpusInUse { .. } => Some(Scarce::Gpu),
            Self::InUse { free, wanted } if free.memory < wanted.memory => Some(Scarce::Memory),
            Self::InUse { .. } => Some(Scarce::Cpu),
            _ => None,
        }
    }
}

impl fmt::Display for Obstacle<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OtherPool => f.write_str("is in another pool"),
            Self::Absent(presence) => presence.fmt(f),
            Self::Draining => f.write_str("is draining"),
            Self::RestartDue => f.write_str("is due to restart its handler (restartAfter)"),
            Self::OffItsNode => f.write_str("is not on its pinned node"),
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
                let (name, has, wanted) = shortest(*has, *wanted);
                write!(f, "has {name} {has}, needs {wanted}")
            }
            Self::Gpu { fact, has: Some(has), wanted } => write!(f, "has GPU {fact} {has}, needs {wanted}"),
            Self::Gpu { fact, has: None, wanted } => write!(f, "has unknown GPU {fact}, needs {wanted}"),
            Self::NoSlot => f.write_str("has no free slot"),
            Self::Isolating => f.write_str("runs one step at a time, to find the one that uses up its memory"),
            Self::NotAlone => f.write_str("must first end its other steps, since this one may have used up its memory"),
            Self::NoPinRoom(limit) => write!(f, "is at its limit of hard runs (maxRuns: {limit})"),
            Self::NoCacheRoom(limit) => write!(f, "is at its limit of soft runs (cache.runs: {limit})"),
            Self::InUse { free, wanted } => {
                let (name, free, wanted) = shortest(*free, *wanted);
                write!(f, "has {name} {free} free, needs {wanted}")
            }
        }
    }
}

/// The scarcest kind of capacity that falls short, with both amounts.
fn shortest(has: Amounts, wanted: Amounts) -> (&'static str, String, String) {
    let cores = |millis: u64| (millis as f64 / 1000.0).to_string();
    if has.memory < wanted.memory {
        ("memory", format_bytes(has.memory), format_bytes(wanted.memory))
    } else {
        ("cpu", cores(has.cpu_millis), cores(wanted.cpu_millis))
    }
}

pub(super) fn require<'a>(holds: bool, otherwise: impl FnOnce() -> Obstacle<'a>) -> Result<(), Obstacle<'a>> {
    if holds { Ok(()) } else { Err(otherwise()) }
}

impl Worker {
    /// Whether it is present and the right kind of worker, however busy it is.
    pub fn matches<'a>(&'a self, needs: &'a Needs) -> Result<(), Obstacle<'a>> {
        self.facts.is_of_kind(needs)?;
        // Labels and capacity are complete only once it has a node.
        require(self.facts.node.is_some(), || Obstacle::Absent(self.presence()))?;
        self.facts.is_equipped(needs)?;
        require(self.presence() == Presence::Ready, || Obstacle::Absent(self.presence()))?;
        // Several shares may be the same card.
        let seen = self.visible_gpus().unwrap_or(u32::MAX);
        require(seen >= needs.devices(), || Obstacle::Gpu {
            fact: "count",
            has: Some(seen.to_string()),
            wanted: needs.devices().to_string(),
        })?;
        let serves = |task| self.agent.as_ref().is_some_and(|agent| agent.tasks.contains(task));
        needs.tasks.iter().try_for_each(|task| require(serves(task), || Obstacle::NoTask(task)))
    }
}

impl WorkerFacts {
    /// Whether its pool's spec allows such work.
    pub fn is_of_kind(&self, needs: &Needs) -> Result<(), Obstacle<'static>> {
        require(needs.pool.as_ref().is_none_or(|pool| *pool == self.pool), || Obstacle::OtherPool)?;
        require(self.keeps_state || !needs.state, || Obstacle::Stateless)?;
        require(self.allows_commands || !needs.commands, || Obstacle::NoCommands)?;
        require(self.serves_http || !needs.http, || Obstacle::NoHttp)
    }

    /// Whether its labels, capacity and GPUs will do.
    pub fn is_equipped<'a>(&'a self, needs: &'a Needs) -> Result<(), Obstacle<'a>> {
        for (key, wanted) in &needs.labels {
            let has = self.labels.get(key).map(String::as_str);
            require(has == Some(wanted), || Obstacle::Label { key, wanted, has })?;
        }
        let (has, wanted) = (self.gpu.as_ref().map_or(0, |gpu| gpu.count), needs.devices());
        require(has >= wanted, || Obstacle::Gpu {
            fact: "count",
            has: Some(has.to_string()),
            wanted: wanted.to_string(),
        })?;
        let (has, wanted) = (self.capacity, needs.amounts);
        require(wanted.fits(has), || Obstacle::TooSmall { has, wanted })?;
        self.matches_gpu(needs)
    }

    fn matches_gpu(&self, needs: &Needs) -> Result<(), Obstacle<'static>> {
        let gpu = self.gpu.as_ref();
        let check = |fact, has: Option<&str>, suits: &dyn Fn(&str) -> bool, wanted: &dyn Fn() -> String| {
            require(has.is_some_and(suits), || Obstacle::Gpu { fact, has: has.map(Into::into), wanted: wanted() })
        };
        if let Some(vendor) = &needs.gpu_vendor {
            check("vendor", gpu.map(|gpu| gpu.vendor.as_str()), &|has| has == vendor, &|| vendor.clone())?;
        }
        for models in &needs.gpu_models {
            let suits = |product: &str| models.iter().any(|model| is_model(product, model));
            check("model", gpu.and_then(|gpu| gpu.product.as_deref()), &suits, &|| models.join(" or "))?;
        }
        if needs.gpu_memory > 0 {
            let is_whole =
                gpu.is_some_and(|gpu| matches!(gpu.sharing, Some(GpuSharing::None | GpuSharing::TimeSlicing)));
            let size = |bytes| if is_whole { as_sold(bytes) } else { bytes };
            let suits = |has: &str| Quantity::new(has).units().is_ok_and(|has| size(has) >= needs.gpu_memory);
            check("memory", gpu.and_then(|gpu| gpu.memory.as_deref()), &suits, &|| format_bytes(needs.gpu_memory))?;
        }
        if needs.compute_capability > 0 {
            let suits = |has: &str| Quantity::new(has).thousandths().is_ok_and(|has| has >= needs.compute_capability);
            let wanted = || format!("{:.1}", needs.compute_capability as f64 / 1000.0);
            check("compute capability", gpu.and_then(|gpu| gpu.compute_capability.as_deref()), &suits, &wanted)?;
        }
        if needs.unshared_gpu {
            let suits = |has: &str| has != GpuSharing::TimeSlicing.as_str() && has != GpuSharing::Mps.as_str();
            check("sharing", gpu.and_then(|gpu| gpu.sharing).map(GpuSharing::as_str), &suits, &|| "none".into())?;
        }
        Ok(())
    }
}

/// Error correction takes up to a sixteenth of a GDDR card, so a T4 that is sold as 16 GB has 15Gi, and an L4 has 23.
fn as_sold(bytes: u64) -> u64 {
    [16_u64 << 30, 24 << 30, 48 << 30]
        .into_iter()
        .find(|sold| (sold - sold / 16..*sold).contains(&bytes))
        .unwrap_or(bytes)
}

/// Whether the words of `model` all appear in `product`. Whole words keep an A10 from passing for an A100.
fn is_model(product: &str, model: &str) -> bool {
    fn words(text: &str) -> impl Iterator<Item = &str> {
        text.split(['-', '_', ' ']).filter(|word| !word.is_empty())
    }
    words(model).next().is_some()
        && words(model).all(|wanted| words(product).any(|has| has.eq_ignore_ascii_case(wanted)))
}
