//! One version of the store.

use std::sync::Arc;

use rayon::prelude::*;
use rpds::RedBlackTreeMapSync;

use crate::bitmap::id_set::IdSet;
use crate::cancel::CancelToken;
use crate::dictionary::reader::TermReader;
use crate::dictionary::remote_terms::RemoteTerms;
use crate::dictionary::scan::TermScan;
use crate::dictionary::term_dictionary::Dictionary;
use crate::disk::scratch::ScratchFile;
use crate::error::Result;
use crate::pages::page_store::PageStore;
use crate::run::sorted_run::Run;
use crate::table::directory::{Directory, graph_size};
use crate::table::predicate_table::Table;
use crate::table::side::Side;
use crate::term::id::TermId;
use crate::term::shards::Shards;
use crate::version::Version;
use crate::wal::receipt::{Receipt, ReceiptTable};

/// An unchanging view of the store. Holding one keeps its blocks on disk, and holds up no writer.
#[derive(Clone)]
pub struct Snapshot {
    pub(crate) pages: Arc<PageStore>,
    pub(crate) version: Version,
    pub(crate) quads: u64,
    pub(crate) dictionary: Dictionary,
    /// By predicate. No table is empty. The map is persistent, so a commit does not pay for the tables it leaves alone.
    pub(crate) tables: RedBlackTreeMapSync<TermId, Arc<Table>>,
    /// Indexed by [`Directory`].
    pub(crate) directories: [Arc<Run>; Directory::COUNT],
    /// A cluster keeps its own, so a member's stay as they were.
    pub(crate) receipts: ReceiptTable,
    /// A store's own snapshots have none.
    pub aliases: Aliases,
}

/// Tables that stand beside the data, each under a [`TermId::alias`]. Only a reader that names one finds it.
#[derive(Clone, Default)]
pub struct Aliases {
    tables: RedBlackTreeMapSync<TermId, Arc<Table>>,
}

impl Aliases {
    /// Adds a table, which may be empty.
    pub fn insert(&mut self, alias: TermId, table: Arc<Table>) {
        self.tables.insert_mut(alias, table);
    }

    /// Whether it has a table for `alias`, even an empty one.
    pub fn has(&self, alias: TermId) -> bool {
        self.tables.contains_key(&alias)
    }
}

impl Snapshot {
    pub(crate) fn empty(pages: &Arc<PageStore>, shards: usize, held: Shards) -> Self {
        Self {
            pages: Arc::clone(pages),
            version: Version::default(),
            quads: 0,
            dictionary: Dictionary::new(pages, shards, held),
            tables: RedBlackTreeMapSync::new_sync(),
            directories: std::array::from_fn(|_| Run::empty(pages)),
            receipts: ReceiptTable::default(),
            aliases: Aliases::default(),
        }
    }

    /// The same view under another number.
    pub fn numbered(self, version: Version) -> Self {
        Self { version, ..self }
    }

    /// A view of the same store that holds no shard.
    pub fn emptied(&self) -> Self {
        Self::empty(&self.pages, self.shards(), Shards::NONE)
    }

    /// The last commit that this view includes.
    pub fn version(&self) -> Version {
        self.version
    }

    /// How many quads there are.
    pub fn quads(&self) -> u64 {
        self.quads
    }

    /// What the latest keyed writes did, oldest first.
    pub fn receipts(&self) -> Vec<Receipt> {
        self.receipts.list()
    }

    /// How many terms the dictionary holds.
    pub fn terms(&self) -> u64 {
        self.dictionary.term_counts().sum()
    }

    /// How many shards the store was created with.
    pub fn shards(&self) -> usize {
        self.dictionary.shards()
    }

    /// The shards whose quads and terms it has. It knows of every graph, unless it holds no shard.
    pub fn held(&self) -> Shards {
        self.dictionary.held
    }

    /// The same, with a way to the terms of the other shards.
    pub fn with_remote_terms(mut self, remote: Arc<dyn RemoteTerms>) -> Self {
        self.dictionary.remote = Some(remote);
        self
    }

    /// The number of the shard of an encoded term that is not inline.
    pub fn shard_of(&self, term: &str) -> usize {
        self.dictionary.hash(term).shard
    }

    /// The id of an encoded term, if it is inline or in the dictionary.
    pub fn id_of(&self, term: &str) -> Result<Option<TermId>> {
        match TermId::inline(term) {
            None if self.dictionary.holds(term) => self.dictionary.find(term),
            // The term's shard is on another node.
            None => Ok(self.ids_of(&[term])?.pop().flatten()),
            inline => Ok(inline),
        }
    }

    /// As [`Self::id_of`], with one question to the other nodes for all of their terms.
    pub fn ids_of(&self, terms: &[&str]) -> Result<Vec<Option<TermId>>> {
        self.dictionary.find_all(terms)
    }

    /// The terms around an id of a held shard, as [`RemoteTerms::pages`] returns them.
    pub fn term_page(&self, id: TermId) -> Result<Vec<u8>> {
        self.dictionary.page(id)
    }

    /// A reader that turns ids into terms.
    pub fn term_reader(&self) -> TermReader<'_> {
        TermReader::new(&self.dictionary)
    }

    /// Whether the block cache has room for all terms, so that they may be read in any order.
    pub fn caches_all_terms(&self) -> bool {
        self.dictionary.decoded_bytes() <= self.pages.cache.budget()
    }

    /// A temporary file in the store's folder.
    pub fn scratch_file(&self) -> Result<ScratchFile> {
        ScratchFile::create(self.pages.folder.scratch(), self.pages.folder.disk.clone())
    }

    /// How many blocks the dictionary has.
    pub fn term_blocks(&self) -> usize {
        self.dictionary.blocks()
    }

    /// A scan of the dictionary's terms that are `among` a set, or of all. There is none if some are on other nodes.
    pub fn term_scan<'a>(&'a self, among: Option<&'a IdSet>) -> Option<TermScan<'a>> {
        (self.held() == Shards::ALL).then(|| self.dictionary.scan(among))
    }

    /// The table of a predicate or an alias, if it has any row.
    pub fn table(&self, predicate: TermId) -> Option<&Arc<Table>> {
        match predicate.as_alias() {
            None => self.tables.get(&predicate),
            Some(_) => self.aliases.tables.get(&predicate).filter(|table| table.rows() > 0),
        }
    }

    /// Every predicate with its table.
    pub fn tables(&self) -> impl ExactSizeIterator<Item = (TermId, &Arc<Table>)> {
        self.tables.iter().map(|(predicate, table)| (*predicate, table))
    }

    /// Rows whose key is a term on `side` of some quad, and whose value is that quad's predicate.
    pub fn terms_on(&self, side: Side) -> &Arc<Run> {
        &self.directories[Directory::OF_SIDE[side as usize] as usize]
    }

    /// Rows whose key is a named graph, whose value is a predicate used there, and whose graph column holds a subject
    /// of that predicate there.
    pub fn graph_contents(&self) -> &Arc<Run> {
        &self.directories[Directory::GraphContents as usize]
    }

    /// One row per named graph, empty ones too. Its key is the graph, and the bits of its value count the quads.
    pub fn named_graphs(&self) -> &Arc<Run> {
        &self.directories[Directory::GraphSizes as usize]
    }

    /// Every named graph.
    pub fn graph_names(&self) -> Result<Vec<TermId>> {
        let mut names = Vec::new();
        self.named_graphs().for_each(|row| {
            names.push(row.key);
            Ok(())
        })?;
        Ok(names)
    }

    /// How many quads a named graph has, if it exists.
    pub fn graph_size(&self, graph: TermId) -> Result<Option<u64>> {
        graph_size(self.named_graphs(), graph)
    }

    /// The id of the named graph with this encoded name, if it exists.
    pub fn graph_named(&self, name: &str) -> Result<Option<TermId>> {
        let Some(graph) = self.id_of(name)? else { return Ok(None) };
        Ok(self.graph_size(graph)?.map(|_| graph))
    }

    /// Writes every patch and resident block to pages. The content stays the same.
    pub(crate) fn write(&mut self, cancel: &CancelToken) -> Result<()> {
        self.dictionary.write(false)?;
        // Tables are independent of each other, so they are written in parallel.
        let patched: Vec<_> = self.tables().filter(|(_, table)| !table.is_written()).collect();
        let write =
            |(predicate, table): (TermId, &Arc<Table>)| Ok((predicate, Arc::new(table.written(&self.pages, cancel)?)));
        for (predicate, table) in patched.into_par_iter().map(write).collect::<Result<Vec<_>>>()? {
            self.tables.insert_mut(predicate, table);
        }
        for directory in &mut self.directories {
            *directory = directory.written_unless(cancel)?;
        }
        Ok(())
    }
}
