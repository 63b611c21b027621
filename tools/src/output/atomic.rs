//! A file or a folder that appears only once it is complete.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use tempfile::TempDir;

/// It is written inside a folder whose name ends in `.partial`, which dropping this removes.
pub(crate) struct AtomicOutput {
    path: PathBuf,
    draft: TempDir,
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn sync_all(path: &Path) -> std::io::Result<()> {
    if path.is_dir() {
        path.read_dir()?.try_for_each(|entry| sync_all(&entry?.path()))?;
    }
    File::open(path)?.sync_all()
}

fn check_free(path: &Path) -> Result<()> {
    if path.symlink_metadata().is_ok() {
        bail!("{} already exists, and is left as it is; name a new path", path.display());
    }
    Ok(())
}

impl AtomicOutput {
    pub(crate) fn new(path: &Path) -> Result<Self> {
        check_free(path)?;
        // A rename is atomic only within one file system, so the draft is beside its destination.
        let draft = tempfile::Builder::new().prefix(".tropism-").suffix(".partial").tempdir_in(folder_of(path));
        Ok(Self { path: path.to_owned(), draft: draft.with_context(|| format!("cannot create {}", path.display()))? })
    }

    /// Where to write.
    pub(crate) fn draft(&self) -> PathBuf {
        self.draft.path().join("unfinished")
    }

    /// Makes it durable under its own name.
    pub(crate) fn finish(self) -> Result<()> {
        let failed = || format!("cannot write {}", self.path.display());
        sync_all(&self.draft()).with_context(failed)?;
        // Something may have taken the name meanwhile, and the rename would replace it.
        check_free(&self.path)?;
        std::fs::rename(self.draft(), &self.path)
            .and_then(|()| File::open(folder_of(&self.path))?.sync_all())
            .with_context(failed)
    }
}
