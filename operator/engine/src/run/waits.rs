//! Names and describes what a `sleep`, `waitFor` or `approval` step waits for.

use limpet_crds::{FieldError, Timestamp};

use super::Run;
use crate::{history::Unit, plan::Wait, text::clip};

const MAX_QUESTION_BYTES: usize = 500;

impl Run {
    /// Returns the key in `spec.signals` that answers the unit.
    ///
    /// It is the signal's name, followed by the index of each item or round that the unit is in, the outermost first.
    pub fn signal_key(&self, name: &str, unit: Unit) -> String {
        match self.frame(unit.frame).parent {
            Some(parent) => self.with_index(&self.signal_key(name, parent), unit),
            None => self.with_index(name, unit),
        }
    }

    /// Returns the status message of a wait that started at `since`. It completes "step NAME …".
    pub fn describe_wait(&self, unit: Unit, wait: &Wait, since: Timestamp) -> Result<String, FieldError> {
        Ok(match wait {
            Wait::Sleep(length) => format!("sleeps until {}", (since + *length).brief(since)),
            Wait::Approval(Some(question)) => {
                let question = self.in_scope(unit, &[], |scope| question.render_text(scope))?;
                format!("waits for {}: {}", self.describe_awaited(unit, wait), clip(&question, MAX_QUESTION_BYTES))
            }
            Wait::Approval(None) | Wait::Event { .. } | Wait::Signal(_) => {
                format!("waits for {}", self.describe_awaited(unit, wait))
            }
        })
    }

    /// Returns a phrase for what ends the wait, such as "the signal reply.1".
    pub fn describe_awaited(&self, unit: Unit, wait: &Wait) -> String {
        match wait {
            Wait::Sleep(_) => "the end of its sleep".into(),
            Wait::Event { name, .. } => format!("the event {name}"),
            Wait::Signal(name) => format!("the signal {}", self.signal_key(name, unit)),
            Wait::Approval(_) => format!("the approval {}", self.path(unit)),
        }
    }
}
