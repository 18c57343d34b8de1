//! The errors of expressions. Users read them after the path of the field.

use limpet_protocol::MAX_TASK_BYTES;

use super::{MAX_DEPTH, MAX_LENGTH};
use crate::text::clip;

/// Why an expression cannot be compiled or evaluated.
#[derive(Debug, thiserror::Error)]
pub enum ExpressionError {
    #[error("a ${{ is never closed; write $${{ for a literal ${{")]
    Unclosed,
    #[error("an expression may be at most {MAX_LENGTH} characters long")]
    TooLong,
    /// A problem within the expression, which the message quotes.
    #[error("${{{}}}: {problem}", clip(text, 200))]
    Invalid { text: String, problem: Problem },
}

/// What is wrong within an expression. A `hint` is empty, or suggests a similar name.
#[derive(Debug, thiserror::Error)]
pub enum Problem {
    /// A syntax or evaluation error, in the words of the CEL library.
    #[error("{0}")]
    Cel(String),
    #[error("this is not valid CEL")]
    LibraryPanicked,
    #[error("an expression may be at most {MAX_DEPTH} levels deep")]
    TooDeepToParse,
    #[error("the expression is nested too deeply")]
    TooDeepToCheck,
    #[error("write an object as {{'key': value}}")]
    StructLiteral,
    #[error("a hyphen means minus; write params['{0}']")]
    HyphenInParam(String),
    #[error("item is defined only in a step with forEach")]
    ItemWithoutForEach,
    #[error("{name} is not defined here: use {}, or write $${{ for a literal ${{", defined.join(", "))]
    UnknownVariable { name: String, defined: Vec<&'static str> },
    #[error("no step is named {name}; write steps['{full_name}']")]
    PartialStepName { name: String, full_name: String },
    #[error("no step is named {name}{hint}")]
    UnknownStep { name: String, hint: String },
    #[error("step {step} declares no artifact {name:?}{hint}")]
    UnknownArtifact { step: String, name: String, hint: String },
    #[error("step {0} is not a dependency of this step; add it to dependsOn")]
    NotADependency(String),
    #[error("there is no field {name:?}{hint}")]
    MissingField { name: String, hint: String },
    #[error("the estimated cost exceeds the limit of 100,000 loop iterations or 64Mi; do this work in a step")]
    TooCostly,
    #[error("the total size of the values exceeds the limit of {MAX_TASK_BYTES} bytes")]
    TooLarge,
    #[error("a large value cannot be loaded from the artifact store: {0}")]
    NotLoaded(String),
    /// With the result in the library's notation.
    #[error("the result {0} cannot be represented as JSON")]
    NotJson(String),
}

impl Problem {
    /// Returns the error for this problem in the expression `text`.
    pub fn within(self, text: &str) -> ExpressionError {
        ExpressionError::Invalid { text: text.into(), problem: self }
    }
}
