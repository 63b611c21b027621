//! Sends files to a bulk load or a restore.

use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use indicatif::{ProgressBar, ProgressStyle};
use tropism_client::LoadProgress;

use crate::output::text::{count, printable};

const PIECE_BYTES: u64 = 1 << 20;
/// The skipped lines after these are only counted.
const SHOWN_REJECTS: u64 = 5;

/// It is no longer an I/O error, so that a closed pipe here is not taken for a closed standard output.
fn unwritten(cause: io::Error) -> anyhow::Error {
    anyhow!("cannot write the skipped lines: {cause}")
}

/// Shows a load's progress on a terminal, and keeps its skipped lines.
pub(super) struct Uploader {
    bar: ProgressBar,
    rejects: Box<dyn Write>,
    /// The statements that the node has parsed.
    pub read: u64,
    pub skipped: u64,
}

impl Uploader {
    pub(super) fn new(files: &[PathBuf], rejects: Option<&Path>) -> Result<Self> {
        let bytes = files.iter().filter_map(|file| file.metadata().ok()).map(|metadata| metadata.len()).sum();
        let bar =
            ProgressBar::new(bytes).with_style(ProgressStyle::with_template("{wide_bar} {percent:>3}% {msg:36}")?);
        let rejects: Box<dyn Write> = match rejects {
            Some(path) => Box::new(BufWriter::new(
                File::create(path).with_context(|| format!("cannot create {}", path.display()))?,
            )),
            None => Box::new(io::sink()),
        };
        Ok(Self { bar, rejects, read: 0, skipped: 0 })
    }

    /// Sends all that `reader` has of the file `path`.
    pub(super) async fn send(
        &mut self,
        path: &Path,
        reader: &mut dyn Read,
        load: &mut tropism_client::Load,
    ) -> Result<()> {
        // This is the program's main thread and none of the runtime's, so it may block.
        loop {
            let mut piece = Vec::with_capacity(PIECE_BYTES as usize);
            let read = reader.take(PIECE_BYTES).read_to_end(&mut piece);
            if read.with_context(|| format!("cannot read {}", path.display()))? == 0 {
                return Ok(());
            }
            self.bar.inc(piece.len() as u64);
            self.show_progress(load.write(piece).await?)?;
        }
    }

    pub(super) async fn commit(&mut self, load: tropism_client::Load) -> Result<u64> {
        // The commit goes on whatever happens to the skipped lines, and the first failure is reported after it.
        let mut shown = Ok(());
        let watch = |progress| {
            let outcome = self.show_progress(progress);
            if shown.is_ok() {
                shown = outcome;
            }
        };
        let added = load.commit(watch).await?;
        self.bar.finish_and_clear();
        shown.and_then(|()| self.rejects.flush().map_err(unwritten)).context("the load is committed")?;
        Ok(added)
    }

    pub(super) fn show_progress(&mut self, progress: LoadProgress) -> Result<()> {
        self.read = progress.read;
        // The bar fills twice: with the bytes that are sent, and then with the statements that are indexed.
        if progress.indexed == 0 {
            self.bar.set_message(format!("read {} statements", count(progress.read)));
        } else {
            self.bar.set_length(progress.read);
            self.bar.set_position(progress.indexed);
            self.bar.set_message(format!("indexed {} statements", count(progress.indexed)));
        }
        for line in progress.rejected {
            let reason = printable(&line.reason, false);
            self.skipped += 1;
            if self.skipped <= SHOWN_REJECTS {
                self.bar.suspend(|| eprintln!("Skipping {reason}"));
            }
            self.rejects
                .write_all(&[b"# ", reason.as_bytes(), b"\n", &line.text, b"\n"].concat())
                .map_err(unwritten)?;
        }
        Ok(())
    }
}

impl Drop for Uploader {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
