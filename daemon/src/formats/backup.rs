//! The format of a backup: N-Quads between some comments, in one checksummed zstd frame.
//!
//! It holds no ids and no shards, so it suits a cluster of any size, and other RDF tools can read it.

use std::io::{self, BufRead, BufReader, Read, Write};

use oxrdf::NamedOrBlankNode;
use oxrdfio::RdfFormat;
use tropism_client::{Error, ErrorKind};
use tropism_query::{Options, export};
use tropism_storage::term::encode;
use tropism_storage::{InputDocument, LoadOptions, Operation, Snapshot, TermView, WriteTarget, load};

use crate::errors::from_storage;

const START: &str = "# tropism backup ";
const FORMAT: &str = "1";
/// N-Quads cannot say that a graph exists and is empty.
const GRAPH: &str = "# graph ";
const QUADS: &str = "# quads";
const ZSTD_LEVEL: i32 = 3;
/// Enough to hold the last line.
const TAIL_BYTES: usize = 64;
const MAX_COMMENT_BYTES: u64 = 16 << 20;

fn last_line(quads: u64) -> String {
    format!("# end of {quads} quads\n")
}

/// Counts the lines that are written through it.
struct LineCounter<W> {
    inner: W,
    lines: u64,
}

impl<W: Write> Write for LineCounter<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.inner.write(bytes)?;
        self.lines += bytes[..written].iter().filter(|byte| **byte == b'\n').count() as u64;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Keeps the last bytes that were read through it.
struct TailReader<R> {
    inner: R,
    tail: Vec<u8>,
}

impl<R: Read> Read for TailReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.inner.read(buffer)?;
        self.tail.extend_from_slice(&buffer[read.saturating_sub(TAIL_BYTES)..read]);
        self.tail.drain(..self.tail.len().saturating_sub(TAIL_BYTES));
        Ok(read)
    }
}

pub(crate) fn write(snapshot: &Snapshot, options: &Options, out: &mut dyn Write) -> tropism_query::Result<()> {
    let mut compressed = zstd::Encoder::new(out, ZSTD_LEVEL)?;
    let mut reader = snapshot.term_reader();
    compressed.include_checksum(true)?;
    writeln!(compressed, "{START}{FORMAT}\n# version {}", snapshot.version())?;
    for graph in snapshot.graph_names()? {
        // In a cluster, this also lists the graphs whose quads are all on other nodes.
        if snapshot.graph_size(graph)? == Some(0) {
            writeln!(compressed, "{GRAPH}{}", TermView::of(reader.get(graph)?).to_term())?;
        }
    }
    writeln!(compressed, "{QUADS}")?;
    let mut counted = LineCounter { inner: &mut compressed, lines: 0 };
    export(snapshot, options, None, RdfFormat::NQuads, &mut counted)?;
    let last = last_line(counted.lines);
    compressed.write_all(last.as_bytes())?;
    Ok(compressed.finish().map(drop)?)
}

/// Adds all of a backup to an empty `target`, or fails.
pub(crate) fn restore(
    content: impl Read + Send,
    target: &mut dyn WriteTarget,
    options: &LoadOptions<'_>,
) -> Result<(), Error> {
    let malformed = |problem: &dyn std::fmt::Display| {
        Error::new(ErrorKind::Invalid, format!("this is not a whole Tropism backup: {problem}"))
    };
    let mut text = BufReader::new(zstd::Decoder::new(content).map_err(|error| malformed(&error))?);
    let mut comment = || {
        let mut line = String::new();
        text.by_ref().take(MAX_COMMENT_BYTES).read_line(&mut line).map_err(|error| malformed(&error))?;
        line.strip_suffix('\n')
            .filter(|line| line.starts_with('#'))
            .map(str::to_owned)
            .ok_or_else(|| malformed(&"it lacks a backup's heading"))
    };
    match comment()?.strip_prefix(START) {
        Some(FORMAT) => {}
        Some(later) => {
            return Err(Error::new(
                ErrorKind::Invalid,
                format!("this backup has format {later}, which takes a later release"),
            ));
        }
        None => return Err(malformed(&"it lacks a backup's heading")),
    }
    // The rest of the heading lists the empty graphs.
    let mut graphs = Vec::new();
    loop {
        let line = comment()?;
        if line == QUADS {
            break;
        }
        if let Some(name) = line.strip_prefix(GRAPH) {
            let name = name.parse::<oxrdf::Term>().ok().and_then(|term| NamedOrBlankNode::try_from(term).ok());
            graphs.push(encode(&name.ok_or_else(|| malformed(&"a graph's name is unreadable"))?));
        }
    }
    let graphs = target.intern(&Vec::from_iter(graphs.iter().map(String::as_str))).map_err(from_storage)?;
    target.apply(Operation::Create(graphs)).map_err(from_storage)?;

    let mut rest = TailReader { inner: text, tail: Vec::new() };
    // A verbatim load keeps the labels of blank nodes, which may also name those graphs.
    let document = InputDocument {
        format: Some(RdfFormat::NQuads),
        is_verbatim: true,
        ..InputDocument::new("the backup", &mut rest)
    };
    let report = load(target, [Ok(document)].into_iter(), options).map_err(from_storage)?;
    // The parser skips the last line as a comment, so it is read from the bytes that went by.
    if !rest.tail.ends_with(last_line(report.added).as_bytes()) {
        return Err(malformed(&format_args!("its last line does not count the {} quads before it", report.added)));
    }
    Ok(())
}
