//! Why and how a handler process ends.

/// Why a handler process ends.
#[derive(Clone, Debug)]
pub struct TerminationReason {
    /// The reason for the Worker's status, if the handler is at fault. Such a handler is restarted with a backoff.
    pub fault: Option<&'static str>,
    /// The text that completes "the handler …". It is `None` if the handler exited by itself, and its exit status is
    /// all that is known.
    pub cause: Option<String>,
}

impl TerminationReason {
    /// The agent stops a handler that is not at fault.
    pub fn planned(cause: impl Into<String>) -> Self {
        Self { fault: None, cause: Some(cause.into()) }
    }

    /// The agent stops a handler that is at fault.
    pub fn faulty(fault: &'static str, cause: impl Into<String>) -> Self {
        Self { fault: Some(fault), cause: Some(cause.into()) }
    }

    /// The handler has exited by itself.
    pub fn exited(fault: &'static str) -> Self {
        Self { fault: Some(fault), cause: None }
    }
}

/// How a handler process ended.
pub struct Termination {
    /// The explanation for users. It quotes no output of any step, so any run may be shown it.
    pub message: String,
    /// Whether the handler exited by itself, in which case a step's last line of output may explain why.
    pub exited_by_itself: bool,
}
