//! `tropism load`.

use std::collections::HashSet;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, bail};
use tropism_client::{Client, Document};

use super::upload::Uploader;
use crate::cli::arguments::LoadArgs;
use crate::connect::StoreAccess;
use crate::input::files::{file_url, open};
use crate::output::text::count;

const RDF_EXTENSIONS: [&str; 10] = ["nt", "nq", "ttl", "n3", "trig", "rdf", "rdfs", "owl", "xml", "jsonld"];
const COMPRESSED_EXTENSIONS: [&str; 6] = ["gz", "gzip", "bz2", "xz", "zst", "zstd"];

pub(super) async fn run(arguments: LoadArgs) -> Result<()> {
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
    arguments.target.with_client(StoreAccess::Write, async |client| send(client, &files, &arguments).await).await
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
        // The syntax of `data.nt.gz` is named by the last extension that is not a compression.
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

async fn send(client: &Client, files: &[PathBuf], arguments: &LoadArgs) -> Result<()> {
    let started = Instant::now();
    let mut uploader = Uploader::new(files, arguments.rejects.as_deref())?;
    let mut load = client.load(arguments.lenient).await?;
    for path in files {
        let is_piped = path == Path::new("-");
        let mut document = Document::named(if is_piped { "standard input".into() } else { path.display().to_string() });
        document.base = arguments.base.clone().or_else(|| file_url(path));
        document.format = arguments.format.clone();
        document.graph = arguments.graph.clone();
        document.encoding = arguments.encoding.clone();
        uploader.show_progress(load.document(document).await?)?;
        uploader.send(path, &mut open(path)?, &mut load).await?;
    }
    let added = uploader.commit(load).await?;
    let mut out = io::stdout();
    let seconds = started.elapsed().as_secs_f64();
    writeln!(out, "Added {} quads from {} statements in {seconds:.1} s", count(added), count(uploader.read))?;
    if uploader.skipped > 0 {
        writeln!(
            out,
            "Skipped {} bad {}",
            count(uploader.skipped),
            if uploader.skipped == 1 { "line" } else { "lines" }
        )?;
    }
    Ok(())
}
