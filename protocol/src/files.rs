//! What the operator and an agent tell each other about an attempt's files.
//!
//! ```text
//!            ┌─ Fetching ─▶ Fetched ─▶ Order::Start ─┐                 ┌─ Saving ─┐
//! Order::Run ┴───────────────────────────────────────┴▶ the step runs ─┴──────────┴▶ Report
//! ```
//!
//! An attempt takes the upper path, and gives up its slot and GPUs, when a transfer takes more than a moment.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Content, Reference, Token};

/// The part of a [`crate::Task`] that concerns files.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TaskFiles {
    /// Whether the input holds any reference.
    pub has_references: bool,
    /// The files that the arguments, `env` and the input's strings name by [`Reference::placeholder`].
    pub in_text: Vec<Reference>,
    /// What to store from the workspace when the step succeeds, by name.
    pub artifacts: BTreeMap<String, Declared>,
    pub persists_workspace: bool,
    /// The latest save of the workspace. An agent that does not have the workspace restores this.
    pub save: Option<Save>,
    /// The checkpoint that was stored with a save. It takes the place of [`crate::Task::checkpoint`].
    pub checkpoint: Option<Content>,
}

/// What a step declares as an artifact, relative to its workspace.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Declared {
    /// One file or directory, which must exist.
    Path(String),
    /// A glob, which gives a sorted list.
    Pattern(String),
}

/// A stored copy of a workspace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Save {
    /// Counts the captures of the workspace. Parallel steps can report out of order, and the highest is the latest.
    pub sequence: u64,
    pub listing: Content,
}

/// A request that tells the operator how far an attempt's transfers have come. It is repeated until it is answered.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TransferUpdate {
    pub token: Token,
    pub stage: TransferStage,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TransferStage {
    /// The attempt is downloading, and will not start without [`crate::Order::Start`].
    Fetching,
    /// The store holds the download back, so the attempt must not keep its slot.
    Held,
    Fetched,
    /// A checkpoint is stored, together with the workspace as it was then.
    Checkpointed {
        checkpoint: Content,
        save: Save,
    },
    /// The step has ended, and the attempt is uploading.
    Saving,
}

/// The part of a [`crate::Heartbeat`] that concerns files.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Transfers {
    /// The attempts that wait for [`crate::Order::Start`].
    pub awaiting_start: Vec<Token>,
    /// The attempts that the store holds back, each with the cause.
    pub held: Vec<(Token, String)>,
    /// The totals of the agent's session.
    pub bytes: TransferredBytes,
}

/// Bytes that were moved, and bytes that were spared because the other side had them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct TransferredBytes {
    pub uploaded: u64,
    pub downloaded: u64,
    pub spared_upload: u64,
    pub spared_download: u64,
}

impl TransferredBytes {
    /// Returns what has been added to `earlier`.
    pub fn since(self, earlier: Self) -> Self {
        Self {
            uploaded: self.uploaded.saturating_sub(earlier.uploaded),
            downloaded: self.downloaded.saturating_sub(earlier.downloaded),
            spared_upload: self.spared_upload.saturating_sub(earlier.spared_upload),
            spared_download: self.spared_download.saturating_sub(earlier.spared_download),
        }
    }
}
