//! Tables, shapes and decisions as an operator sees them.

use std::sync::atomic::Ordering::Relaxed;

use tropism_query::{Branch, End, Exchanged, GraphScope, Group, Holds, Node, Pattern, Star, Triple, Usage};
use tropism_storage::{Result, Row, Side, Snapshot, TermId, TermReader, TermView};

use crate::entry::Entry;
use crate::history::Event;
use crate::redistribute::{Holding, route_key};
use crate::table::{Content, Definition};

const SAMPLE_ROWS: usize = 5;
const SAMPLE_VALUES: usize = 3;
/// Stands for a term that has left the store since a shape or a table named it.
const SWEPT: &str = "<tropism:deleted>";

/// What a table is a table of.
#[derive(Clone, Debug)]
pub struct DefinitionInfo {
    /// `extvp`, `group` or `replica`.
    pub kind: &'static str,
    /// The IRI of each pattern's predicate, with the reduced one or the key's first.
    pub predicates: Vec<String>,
    /// For ExtVP: `SS`, `SO`, `OS` or `OO`.
    pub correlation: Option<&'static str>,
    /// A query whose projected variables are what the table holds.
    pub sparql: String,
}

/// A derived table.
#[derive(Clone, Debug)]
pub struct TableInfo {
    /// Its number, which it keeps when it is built again.
    pub id: u64,
    /// What it is a table of.
    pub definition: DefinitionInfo,
    /// `bitmap` or `copy` for ExtVP. `wpt`, `iwpt`, `jwpt` or `pair` for a group. `edge` for a replica.
    pub form: &'static str,
    /// Whether queries can read it, at most after a patch.
    pub is_ready: bool,
    /// Whether the advisor must keep it.
    pub is_pinned: bool,
    /// The rows that a semi-join keeps, or a group's pairs of key and centre.
    pub rows: u64,
    /// Their share of the first predicate's rows, or for a group with no key of its terms.
    pub selectivity: f64,
    /// Its size on disk.
    pub bytes: u64,
    /// How many plans have read it.
    pub hits: u64,
    /// Its hits times the saving measured for each. `None` before the first measurement.
    pub saved_seconds: Option<f64>,
    /// Why it was built.
    pub reason: String,
    /// For a replica, its place in the cluster.
    pub replica: Option<ReplicaInfo>,
}

/// One edge of a redistribution tree, on all nodes.
#[derive(Clone, Debug)]
pub struct ReplicaInfo {
    /// The shape that it was built for, as SPARQL.
    pub tree: String,
    /// The variable of that shape which is its core.
    pub core: String,
    /// The nodes that have it.
    pub nodes: Vec<NodeInfo>,
    /// About how many bytes of exchange it has saved.
    pub saved_bytes: u64,
}

/// One node's part of a replica.
#[derive(Clone, Copy, Debug)]
pub struct NodeInfo {
    /// The node's id.
    pub node: u64,
    /// Its rows.
    pub rows: u64,
    /// Their size on disk.
    pub bytes: u64,
    /// How many plans have read them.
    pub hits: u64,
}

/// A shape that has repeated.
#[derive(Clone, Debug)]
pub struct ShapeInfo {
    /// With `$1`, `$2` and so on for the constants that vary.
    pub sparql: String,
    /// Its recent queries, each counting half as much with every half-life.
    pub queries: f64,
    /// Their time, likewise.
    pub seconds: f64,
    /// The derived tables in its last plan.
    pub tables: Vec<u64>,
    /// For a shape of the cluster's heat map, what each recent query spent on exchange.
    pub exchanged: Option<Exchanged>,
}

/// One entry of the history.
#[derive(Clone, Debug)]
pub struct Decision {
    /// When it was made, in milliseconds since 1970.
    pub unix_millis: u64,
    /// `built`, `rebuilt`, `declined`, `evicted`, `dropped`, `pinned` or `unpinned`.
    pub action: &'static str,
    /// The table's id, unless it was declined.
    pub table: Option<u64>,
    /// What it is about.
    pub definition: DefinitionInfo,
    /// Why.
    pub reason: String,
}

/// One row of a group, with its terms as N-Triples writes them.
#[derive(Clone, Debug)]
pub struct GroupRow {
    /// The centre, and then the key if there is one.
    pub terms: Vec<String>,
    /// The values of each cell, and how many it has.
    pub cells: Vec<(Vec<String>, usize)>,
    /// The solutions that each choice of values stands for.
    pub matches: i64,
}

pub(crate) struct Describer<'a> {
    snapshot: &'a Snapshot,
    reader: TermReader<'a>,
}

fn variable_name(index: u32) -> String {
    char::from_u32('a' as u32 + index)
        .filter(char::is_ascii_lowercase)
        .map_or(format!("?v{index}"), |letter| format!("?{letter}"))
}

/// Adds a branch that hangs on the variable `near`.
fn add_branch(pattern: &mut Pattern, near: u32, branch: &Branch, usage: Usage) {
    let far = pattern.variables.len() as u32;
    pattern.variables.extend(branch.constant.is_none().then_some(usage));
    let mut ends = [Node::Variable(near), branch.constant.map_or(Node::Variable(far), Node::Constant)];
    ends.rotate_left(branch.end.side as usize);
    pattern.triples.push(Triple { predicate: branch.end.predicate, ends });
    branch.beyond.iter().for_each(|next| add_branch(pattern, far, next, Usage::Private));
}

/// The variable `?a` is the shared one, the centre or the core.
fn as_pattern(definition: &Definition) -> Pattern {
    let mut pattern = Pattern { triples: Vec::new(), variables: vec![Usage::Read], graphs: None };
    match definition {
        Definition::ExtVp(join) => {
            add_branch(&mut pattern, 0, &Branch::leaf(join.reduced), Usage::Read);
            add_branch(&mut pattern, 0, &join.by, Usage::Private);
        }
        Definition::Replica(edge) => {
            for (near, hop) in (0..).zip(edge.route()) {
                pattern.variables.fill(Usage::Private);
                pattern.variables.last_mut().into_iter().for_each(|usage| *usage = Usage::Read);
                add_branch(
                    &mut pattern,
                    near,
                    &Branch { constant: hop.constant, ..Branch::leaf(hop.end) },
                    Usage::Read,
                );
            }
        }
        Definition::Group(star) => {
            pattern.graphs = Some(star.graphs);
            star.key.into_iter().for_each(|key| add_branch(&mut pattern, 0, &Branch::leaf(key), Usage::Read));
            for column in &star.columns {
                add_branch(
                    &mut pattern,
                    0,
                    &column.branch,
                    if column.holds == Holds::Values { Usage::Read } else { Usage::Private },
                );
            }
        }
    }
    pattern
}

/// As PRoST and 3CStore name them.
fn group_form(star: &Star) -> &'static str {
    let sides: Vec<Side> =
        star.key.iter().chain(star.columns.iter().map(|column| &column.branch.end)).map(|end| end.side).collect();
    match sides.iter().filter(|side| **side == Side::Subject).count() {
        _ if sides.len() == 2 => "pair",
        0 => "iwpt",
        outgoing if outgoing == sides.len() => "wpt",
        _ => "jwpt",
    }
}

impl<'a> Describer<'a> {
    /// The snapshot must be taken after whatever is to be described, so that it has all of its terms.
    pub(crate) fn new(snapshot: &'a Snapshot) -> Self {
        Self { snapshot, reader: snapshot.term_reader() }
    }

    fn term(&mut self, term: TermId) -> Result<String> {
        let term = term.as_alias().map_or(term, |(predicate, _)| predicate);
        Ok(self.reader.find(term)?.map_or(SWEPT.into(), |term| TermView::of(term).to_term().to_string()))
    }

    pub(crate) fn sparql(&mut self, pattern: &Pattern) -> Result<String> {
        let mut lines = String::new();
        let mut lifted = 0;
        for Triple { predicate, ends } in &pattern.triples {
            let mut node = |node: Node| match node {
                Node::Variable(variable) => Ok(variable_name(variable)),
                Node::Constant(term) if !term.is_none() => self.term(term),
                Node::Constant(_) => {
                    lifted += 1;
                    Ok(format!("${lifted}"))
                }
            };
            lines += &format!("  {} {} {} .\n", node(ends[0])?, node(Node::Constant(*predicate))?, node(ends[1])?);
        }
        let named = |wanted: &[Usage]| {
            let variables = (0..).zip(&pattern.variables).filter(|(_, usage)| wanted.contains(usage));
            variables.map(|(variable, _)| variable_name(variable)).collect::<Vec<_>>().join(" ")
        };
        let selected = Some(named(&[Usage::Read, Usage::Given])).filter(|names| !names.is_empty());
        let from = match pattern.graphs {
            Some(GraphScope::One(graph)) if !graph.is_none() => format!(" FROM {}", self.term(graph)?),
            _ => String::new(),
        };
        let mut notes = Vec::from_iter((pattern.graphs == Some(GraphScope::All)).then(|| "over all graphs".to_owned()));
        notes.extend(
            Some(named(&[Usage::Given])).filter(|names| !names.is_empty()).map(|names| format!("given {names}")),
        );
        let note = if notes.is_empty() { String::new() } else { format!(" # {}", notes.join(", ")) };
        Ok(format!("SELECT {}{from} {{{note}\n{lines}}}", selected.as_deref().unwrap_or("(COUNT(*) AS ?count)")))
    }

    fn definition(&mut self, definition: &Definition) -> Result<DefinitionInfo> {
        let iris = definition
            .predicates()
            .into_iter()
            .map(|predicate| Ok(self.term(predicate)?.trim_matches(['<', '>']).to_owned()));
        let predicates = iris.collect::<Result<_>>()?;
        let (kind, correlation) = match definition {
            Definition::ExtVp(join) => ("extvp", Some(join.name())),
            Definition::Group(_) => ("group", None),
            Definition::Replica(_) => ("replica", None),
        };
        Ok(DefinitionInfo { kind, predicates, correlation, sparql: self.sparql(&as_pattern(definition))? })
    }

    fn replica(&mut self, entry: &Entry, holdings: &[(u64, Vec<Holding>)]) -> Result<Option<ReplicaInfo>> {
        let tree = entry.ledger.lock().tree.clone();
        let (Definition::Replica(edge), Some((pattern, core))) = (&entry.definition, tree) else { return Ok(None) };
        let route = route_key(&edge.route());
        let held =
            holdings.iter().filter_map(|(node, all)| Some((*node, all.iter().find(|holding| holding.route == route)?)));
        Ok(Some(ReplicaInfo {
            tree: self.sparql(&pattern)?,
            core: variable_name(core),
            saved_bytes: held.clone().map(|(_, holding)| holding.saved_bytes).sum::<f64>() as u64,
            nodes: held
                .map(|(node, &Holding { rows, bytes, hits, .. })| NodeInfo { node, rows, bytes, hits })
                .collect(),
        }))
    }

    /// `holdings` are each node's replicas.
    pub(crate) fn table(&mut self, entry: &Entry, holdings: &[(u64, Vec<Holding>)]) -> Result<TableInfo> {
        let state = entry.state();
        let content = entry.content();
        let ledger = entry.ledger.lock().clone();
        let rows_of = |end: End| self.snapshot.table(end.predicate).map(|table| table.rows());
        let (form, of) = match &content {
            Content::ExtVp(table) => {
                (if table.copy.is_some() { "copy" } else { "bitmap" }, rows_of(table.correlation.reduced))
            }
            Content::Replica(replica) => {
                ("edge", rows_of(replica.edge.hop.end).map(|own| (own as f64 / self.snapshot.held().share()) as u64))
            }
            Content::Group(group) => {
                let terms =
                    || group.star.anchor().and_then(|end| Some(self.snapshot.table(end.predicate)?.distinct(end.side)));
                (group_form(&group.star), group.star.key.map_or_else(terms, rows_of))
            }
        };
        Ok(TableInfo {
            id: entry.id,
            definition: self.definition(&entry.definition)?,
            form,
            is_ready: state.is_some(),
            is_pinned: ledger.is_pinned,
            rows: content.rows(),
            selectivity: of.map_or(0.0, |of| content.rows() as f64 / of as f64),
            bytes: entry.bytes(),
            hits: entry.hits.load(Relaxed),
            saved_seconds: ledger.is_measured.then(|| entry.saved(&ledger)),
            reason: ledger.reason,
            replica: self.replica(entry, holdings)?,
        })
    }

    /// A heading, and then a table's first rows. The heading names the variables of its SPARQL.
    pub(crate) fn sample(&mut self, content: &Content) -> Result<Vec<Vec<String>>> {
        let pattern = as_pattern(&content.definition());
        let read = (0..).zip(&pattern.variables).filter(|(_, usage)| **usage == Usage::Read);
        let mut rows = vec![read.map(|(variable, _)| variable_name(variable)).collect::<Vec<_>>()];
        match content {
            Content::ExtVp(table) => {
                let End { predicate, side } = table.correlation.reduced;
                let Some(base) = self.snapshot.table(predicate) else { return Ok(rows) };
                for term in table.terms.get()?.iter().take(SAMPLE_ROWS) {
                    let mut first = None;
                    base.by(side).any(term, |row| Ok(first.replace(row.value).is_none()))?;
                    if let Some(other) = first {
                        rows.push(vec![self.term(term)?, self.term(other)?]);
                    }
                }
            }
            Content::Replica(replica) => {
                let run = replica.table.by(replica.edge.hop.end.side);
                let columns = rows[0].len();
                let first = (run.blocks() > 0).then(|| run.block(0)).transpose()?;
                for row in first.iter().flat_map(|block| block.rows()).take(SAMPLE_ROWS) {
                    rows.push(
                        [row.key, row.value]
                            .into_iter()
                            .take(columns)
                            .map(|term| self.term(term))
                            .collect::<Result<_>>()?,
                    );
                }
            }
            Content::Group(group) => {
                rows[0].push("matches".into());
                let first = (group.rows.blocks() > 0).then(|| group.rows.block(0)).transpose()?;
                for row in first.iter().flat_map(|block| block.rows()).take(SAMPLE_ROWS) {
                    let GroupRow { mut terms, cells, matches } = self.group_row(group, row, SAMPLE_VALUES)?;
                    for (shown, all) in cells {
                        let more = all - shown.len();
                        terms.push(
                            shown.join(", ") + &if more > 0 { format!(" and {more} more") } else { String::new() },
                        );
                    }
                    terms.push(matches.to_string());
                    rows.push(terms);
                }
            }
        }
        Ok(rows)
    }

    /// Each cell has at most `most` of its values.
    pub(crate) fn group_row(&mut self, group: &Group, row: Row, most: usize) -> Result<GroupRow> {
        let mut terms = vec![self.term(row.value)?];
        let mut cells = Vec::new();
        terms.extend(group.star.key.map(|_| self.term(row.key)).transpose()?);
        for cell in &group.cells {
            let mut values = Vec::new();
            cell.each_of_pair(row.key, row.value, |row| values.push(row.graph))?;
            cells.push((values.iter().take(most).map(|value| self.term(*value)).collect::<Result<_>>()?, values.len()));
        }
        Ok(GroupRow { terms, cells, matches: row.graph.as_integer().unwrap_or(0) })
    }

    pub(crate) fn decision(&mut self, event: Event) -> Result<Decision> {
        let Event { unix_millis, action, table, definition, reason } = event;
        Ok(Decision { unix_millis, action: action.name(), table, definition: self.definition(&definition)?, reason })
    }
}
