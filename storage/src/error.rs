//! What can go wrong in storage.

use std::path::{Path, PathBuf};
use std::{fmt, io};

/// The result of a storage operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A storage failure. It is boxed so that a `Result` stays one word wider than its value in hot loops.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(Box<ErrorKind>);

/// The cause of an [`Error`].
#[derive(Debug, thiserror::Error)]
pub enum ErrorKind {
    /// Another process holds the store.
    #[error("the store at {} is open in another process; reach it with --server URL instead of --data", .0.display())]
    Locked(PathBuf),
    /// The folder holds other files and no store.
    #[error("{} is not a Tropism store and is not empty; choose a new or empty folder", .0.display())]
    NotAStore(PathBuf),
    /// The store was to be opened, not created, and there is none.
    #[error("there is no store at {}; `tropism load` and `tropism serve` create one", .0.display())]
    Missing(PathBuf),
    /// The store was written in a format that this release does not know.
    #[error("the store at {} has format {found}, and this release reads format {known}; upgrade Tropism", path.display())]
    UnknownFormat {
        /// The store's folder.
        path: PathBuf,
        /// The format that the store declares.
        found: u32,
        /// The newest format that this release reads.
        known: u32,
    },
    /// A setting or an argument is out of range.
    #[error("{0}")]
    InvalidOption(String),
    /// The operating system refused a file operation.
    #[error("cannot {action}: {cause}")]
    Io {
        /// What was being done, and to which file.
        action: String,
        /// What the operating system said.
        cause: io::Error,
    },
    /// Stored bytes are not what was written.
    #[error("the store is damaged: {0}")]
    Damaged(String),
    /// Blocks that were not yet committed went with a failed write to their volume.
    #[error("blocks that were being written are lost: {0}")]
    Lost(String),
    /// The write's caller gave it up.
    #[error("the request was cancelled")]
    Cancelled,
    /// A document to load passes one of the [`crate::InputLimits`].
    #[error("{0}")]
    TooLarge(String),
    /// The cluster cannot do this now, and has done nothing of it.
    #[error("{0}")]
    Unavailable(String),
    /// A write was handed to the disk or to the cluster's leader, and its outcome cannot be learned now.
    #[error("the write may or may not have been committed: {0}")]
    InDoubt(String),
    /// A document to load is not valid RDF.
    #[error(transparent)]
    Syntax(SyntaxError),
    /// A document to load cannot be read as given.
    #[error("{document}: {problem}")]
    Input {
        /// The document's name.
        document: String,
        /// What is wrong, and what settles it.
        problem: String,
    },
}

/// A place in a document, and what is wrong there.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{document}, line {line}, column {column}: {message}")]
pub struct SyntaxError {
    /// The document's name.
    pub document: String,
    /// Counted from 1.
    pub line: u64,
    /// Counted from 1, in characters.
    pub column: u64,
    /// The parser's complaint.
    pub message: String,
}

impl Error {
    /// The cause.
    pub fn kind(&self) -> &ErrorKind {
        &self.0
    }

    /// Whether the fault is in a document that was to be loaded.
    pub fn is_about_input(&self) -> bool {
        matches!(*self.0, ErrorKind::Syntax(_) | ErrorKind::Input { .. } | ErrorKind::TooLarge(_))
    }

    /// Whether a block cannot be had again.
    pub fn is_unreadable(&self) -> bool {
        matches!(*self.0, ErrorKind::Damaged(_) | ErrorKind::Lost(_))
    }

    /// Whether the disk refused a write, so that another try may succeed.
    pub fn is_about_disk(&self) -> bool {
        matches!(*self.0, ErrorKind::Io { .. } | ErrorKind::InDoubt(_) | ErrorKind::Lost(_))
    }

    /// An [`ErrorKind::Unavailable`].
    pub fn unavailable(cause: impl fmt::Display) -> Self {
        ErrorKind::Unavailable(cause.to_string()).into()
    }

    /// Whether it is an [`ErrorKind::Unavailable`], so that another try may succeed.
    pub fn is_unavailable(&self) -> bool {
        matches!(*self.0, ErrorKind::Unavailable(_))
    }

    pub(crate) fn damaged(what: impl fmt::Display) -> Self {
        ErrorKind::Damaged(what.to_string()).into()
    }

    pub(crate) fn input(document: &str, problem: impl fmt::Display) -> Self {
        ErrorKind::Input { document: document.to_owned(), problem: problem.to_string() }.into()
    }

    /// For `map_err`: a failure to `verb` the file at `path`.
    pub fn io<'a>(verb: &'a str, path: &'a Path) -> impl Fn(io::Error) -> Self + Copy + 'a {
        move |cause| ErrorKind::Io { action: format!("{verb} {}", path.display()), cause }.into()
    }
}

impl From<ErrorKind> for Error {
    fn from(kind: ErrorKind) -> Self {
        Self(Box::new(kind))
    }
}

impl From<SyntaxError> for Error {
    fn from(error: SyntaxError) -> Self {
        ErrorKind::Syntax(error).into()
    }
}

/// Fails with [`ErrorKind::Damaged`] unless something that must be true of stored data `holds`.
pub(crate) fn require(holds: bool, fault: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::damaged(fault)) }
}
