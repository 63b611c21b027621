//! The format of a backup: N-Quads between some comments, in one checksummed zstd frame.
//!
//! It holds no ids and no shards, so it suits a cluster of any size, and other RDF tools can read it.

use std::io::{self, BufRead, BufReader, Read, Write};

use oxrdf::NamedOrBlankNode;
use oxrdfio::RdfFormat;
use tropism_client::{Error, ErrorKind};
use tropism_query::{Options, export};
use tropism_storage::term::encode;
use tropism_storage::{Document, LoadOptions, Operation, Snapshot, Target, TermView, load};

use crate::errors::from_storage;

const START: &str = "# tropism backup ";
const FORMAT: &str = "1";
/// N-Quads cannot say that a graph exists and is empty.
const GRAPH: &str = "# graph ";
const QUADS: &str = "# quads";
const LEVEL: i32 = 3;
const LONGEST_COMMENT: u64 = 16 << 20;

fn end(quads: u64) -> String {
    format!("# end of {quads} quads\n")
}

/// Passes bytes through, and notes how many lines they have and how they end.
struct Watched<T> {
    inner: T,
    lines: u64,
    tail: Vec<u8>,
}

impl<T> Watched<T> {
    fn new(inner: T) -> Self {
        Self { inner, lines: 0, tail: Vec::new() }
    }
}

impl<W: Write> Write for Watched<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.inner.write(bytes)?;
        self.lines += bytes[..written].iter().filter(|byte| **byte == b'\n').count() as u64;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<R: Read> Read for Watched<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.inner.read(buffer)?;
        let kept = 64;
        self.tail.extend_from_slice(&buffer[read.saturating_sub(kept)..read]);
        self.tail.drain(..self.tail.len().saturating_sub(kept));
        Ok(read)
    }
}

pub(crate) fn write(snapshot: &Snapshot, options: &Options, out: &mut dyn Write) -> tropism_query::Result<()> {
    let mut packed = zstd::Encoder::new(out, LEVEL)?;
    let mut reader = snapshot.term_reader();
    packed.include_checksum(true)?;
    writeln!(packed, "{START}{FORMAT}\n# version {}", snapshot.version())?;
    for graph in snapshot.graph_names()? {
        // In a cluster, this also lists the graphs whose quads are all on other nodes.
        if snapshot.graph_size(graph)? == Some(0) {
            writeln!(packed, "{GRAPH}{}", TermView::of(reader.get(graph)?).to_term())?;
        }
    }
    writeln!(packed, "{QUADS}")?;
    let mut counted = Watched::new(&mut packed);
    export(snapshot, options, None, RdfFormat::NQuads, &mut counted)?;
    let last = end(counted.lines);
    packed.write_all(last.as_bytes())?;
    Ok(packed.finish().map(drop)?)
}

/// Adds all of a backup to an empty `target`, or fails.
pub(crate) fn restore(
    content: impl Read + Send,
    target: &mut dyn Target,
    options: &LoadOptions<'_>,
) -> Result<(), Error> {
    let unfit = |problem: &dyn std::fmt::Display| {
        Error::new(ErrorKind::Invalid, format!("this is not a whole Tropism backup: {problem}"))
    };
    let mut text = BufReader::new(zstd::Decoder::new(content).map_err(|error| unfit(&error))?);
    let mut comment = || {
        let mut line = String::new();
        text.by_ref().take(LONGEST_COMMENT).read_line(&mut line).map_err(|error| unfit(&error))?;
        line.strip_suffix('\n')
            .filter(|line| line.starts_with('#'))
            .map(str::to_owned)
            .ok_or_else(|| unfit(&"it lacks a backup's heading"))
    };
    match comment()?.strip_prefix(START) {
        Some(FORMAT) => {}
        Some(later) => {
            return Err(Error::new(
                ErrorKind::Invalid,
                format!("this backup has format {later}, which takes a later release"),
            ));
        }
        None => return Err(unfit(&"it lacks a backup's heading")),
    }
    let mut graphs = Vec::new();
    while let Some(line) = Some(comment()?).filter(|line| line != QUADS) {
        if let Some(name) = line.strip_prefix(GRAPH) {
            let name = name.parse::<oxrdf::Term>().ok().and_then(|term| NamedOrBlankNode::try_from(term).ok());
            graphs.push(encode(&name.ok_or_else(|| unfit(&"a graph's name is unreadable"))?));
        }
    }
    let graphs = target.intern(&Vec::from_iter(graphs.iter().map(String::as_str))).map_err(from_storage)?;
    target.apply(Operation::Create(graphs)).map_err(from_storage)?;

    let mut rest = Watched::new(text);
    let document =
        Document { format: Some(RdfFormat::NQuads), is_verbatim: true, ..Document::new("the backup", &mut rest) };
    let report = load(target, [Ok(document)].into_iter(), options).map_err(from_storage)?;
    match rest.tail.ends_with(end(report.added).as_bytes()) {
        true => Ok(()),
        false => Err(unfit(&format_args!("its last line does not count the {} quads before it", report.added))),
    }
}
