//! Why a transfer fails.

use std::{
    io,
    path::{Path, PathBuf},
};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The store is down or full. The text is a whole sentence. A transfer retries for as long as its monitor allows.
    #[error("{0}")]
    Held(String),
    #[error("its content is not in the artifact store of this namespace")]
    Missing,
    #[error("its content in the artifact store does not match its digest")]
    Corrupt,
    #[error("the transfer was stopped")]
    Stopped,
    /// What was asked for cannot be done, however often it is tried.
    #[error("{0}")]
    Invalid(String),
    #[error("{}: {cause}", path.display())]
    Disk { path: PathBuf, cause: io::Error },
    /// An error that concerns one file or artifact.
    #[error("{name}: {cause}")]
    About { name: String, cause: Box<Error> },
}

impl Error {
    /// Returns a function that names the file of an I/O error.
    pub fn at<E: Into<io::Error>>(path: &Path) -> impl FnOnce(E) -> Self {
        move |cause| Self::Disk { path: path.into(), cause: cause.into() }
    }

    /// Names what the error concerns, unless it concerns the store as a whole.
    pub fn about(self, name: impl ToString) -> Self {
        match self {
            Self::Held(_) | Self::Stopped => self,
            cause => Self::About { name: name.to_string(), cause: Box::new(cause) },
        }
    }

    /// Returns the error without the names around it.
    pub fn cause(&self) -> &Self {
        match self {
            Self::About { cause, .. } => cause.cause(),
            other => other,
        }
    }

    /// Returns whether stored content is gone or damaged, which no retry repairs.
    pub fn is_content_lost(&self) -> bool {
        matches!(self.cause(), Self::Missing | Self::Corrupt)
    }
}
