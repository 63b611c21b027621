//! `tropism load`.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, anyhow, bail};
use indicatif::{ProgressBar, ProgressStyle};
use tropism_client::{Client, Document, LoadProgress};

use super::{Access, file_url};
use crate::cli::Load;
use crate::display::{count, printable};

const PIECE_BYTES: u64 = 1 << 20;
/// The skipped lines after these are only counted.
const SHOWN_REJECTS: u64 = 5;
const RDF_EXTENSIONS: [&str; 10] = ["nt", "nq", "ttl", "n3", "trig", "rdf", "rdfs", "owl", "xml", "jsonld"];
const COMPRESSED_EXTENSIONS: [&str; 6] = ["gz", "gzip", "bz2", "xz", "zst", "zstd"];

pub(super) async fn run(arguments: Load) -> Result<()> {
    let mut files = Vec::new();
    let mut passed_over = Vec::new();
    for input in &arguments.inputs {
        let found = files.len();
        collect(input, &mut files, &mut passed_over, &mut HashSet::new())?;
        if files.len() == found {
            bail!("{} holds no RDF files; name a file itself to load it whatever its extension", input.display());
        }
    }
    if let Some(first) = passed_over.first() {
        eprintln!(
            "Passing over {} files whose names are not those of RDF files, such as {}",
            passed_over.len(),
            first.display()
        );
    }
    if let Some(rejects) = arguments.rejects.as_ref().and_then(|path| path.canonicalize().ok())
        && files.iter().any(|file| file.canonicalize().is_ok_and(|file| file == rejects))
    {
        bail!("{} is to be loaded, so --rejects cannot overwrite it", rejects.display());
    }
    arguments.target.with_client(Access::Write, async |client| send(client, &files, &arguments).await).await
}

/// Adds the path itself, or the RDF files under a folder in the order of their names.
fn collect(
    path: &Path,
    files: &mut Vec<PathBuf>,
    passed_over: &mut Vec<PathBuf>,
    visited: &mut HashSet<PathBuf>,
) -> Result<()> {
    let unreadable = || format!("cannot read {}", path.display());
    if path == "-" || !path.metadata().with_context(unreadable)?.is_dir() {
        files.push(path.to_owned());
        return Ok(());
    } else if !visited.insert(path.canonicalize().with_context(unreadable)?) {
        // A link leads back to it.
        return Ok(());
    }
    let mut entries =
        std::fs::read_dir(path).and_then(Iterator::collect::<io::Result<Vec<_>>>).with_context(unreadable)?;
    entries.sort_by_key(std::fs::DirEntry::file_name);
    for entry in entries {
        let name = entry.file_name().to_string_lossy().to_lowercase();
        let extension = name.split('.').skip(1).filter(|part| !COMPRESSED_EXTENSIONS.contains(part)).last();
        if name.starts_with('.') {
            continue;
        } else if entry.path().is_dir() || extension.is_some_and(|extension| RDF_EXTENSIONS.contains(&extension)) {
            collect(&entry.path(), files, passed_over, visited)?;
        } else {
            passed_over.push(entry.path());
        }
    }
    Ok(())
}

async fn send(client: &Client, files: &[PathBuf], arguments: &Load) -> Result<()> {
    let started = Instant::now();
    let mut watcher = Watcher::new(files, arguments.rejects.as_deref())?;
    let mut load = client.load(arguments.lenient).await?;
    for path in files {
        let is_piped = path == Path::new("-");
        let mut document = Document::named(if is_piped { "standard input".into() } else { path.display().to_string() });
        document.base = arguments.base.clone().or_else(|| file_url(path).filter(|_| !is_piped));
        document.format = arguments.format.clone();
        document.graph = arguments.graph.clone();
        document.encoding = arguments.encoding.clone();
        watcher.note(load.document(document).await?)?;
        watcher.send(path, &mut open(path)?, &mut load).await?;
    }
    let added = watcher.commit(load).await?;
    let mut out = io::stdout();
    let seconds = started.elapsed().as_secs_f64();
    writeln!(out, "Added {} quads from {} statements in {seconds:.1} s", count(added), count(watcher.read))?;
    if watcher.skipped > 0 {
        writeln!(
            out,
            "Skipped {} bad {}",
            count(watcher.skipped),
            if watcher.skipped == 1 { "line" } else { "lines" }
        )?;
    }
    Ok(())
}

pub(super) fn open(path: &Path) -> Result<Box<dyn Read>> {
    if path == "-" {
        return Ok(Box::new(io::stdin()));
    }
    Ok(Box::new(File::open(path).with_context(|| format!("cannot read {}", path.display()))?))
}

/// It is no longer an I/O error, so that a closed pipe here is not taken for a closed standard output.
fn unwritten(cause: io::Error) -> anyhow::Error {
    anyhow!("cannot write the skipped lines: {cause}")
}

/// Shows a load's progress on a terminal, and keeps its skipped lines.
pub(super) struct Watcher {
    bar: ProgressBar,
    rejects: Box<dyn Write>,
    read: u64,
    skipped: u64,
}

impl Watcher {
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
            if reader
                .take(PIECE_BYTES)
                .read_to_end(&mut piece)
                .with_context(|| format!("cannot read {}", path.display()))?
                == 0
            {
                return Ok(());
            }
            self.bar.inc(piece.len() as u64);
            self.note(load.write(piece).await?)?;
        }
    }

    pub(super) async fn commit(&mut self, load: tropism_client::Load) -> Result<u64> {
        let mut noted = Ok(());
        let added =
            load.commit(|progress| noted = std::mem::replace(&mut noted, Ok(())).and(self.note(progress))).await?;
        self.bar.finish_and_clear();
        noted.and_then(|()| self.rejects.flush().map_err(unwritten)).context("the load is committed").map(|()| added)
    }

    fn note(&mut self, progress: LoadProgress) -> Result<()> {
        self.read = progress.read;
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

impl Drop for Watcher {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
