//! Adds keys to a view, in the order of its agenda.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tropism_query::{End, Evaluated, Evaluation, Lineage, LinkEnd, Options, Result, StoredRows, Subquery, SubqueryKey};
use tropism_storage::{Snapshot, TermId, TermView};

use super::agenda::{MAX_KEYS, Prospect, Task};
use super::definition::View;
use super::table::{Parameter, StoredKey, ViewTable};
use crate::kind::Growth;

/// A key is given up after this long.
const LONGEST_FILL: Duration = Duration::from_secs(60);
/// One key may take a part in this many of what a table may.
const PARTS_FOR_A_KEY: u64 = 4;
/// A constant that can take more terms than this is filled only as it is asked for.
const MOST_PROSPECTS: u64 = 4 * MAX_KEYS as u64;
/// So is one whose table has more rows, which would have to be read.
const MOST_ROWS: u64 = 1 << 26;
/// The terms of so many of a key's rows are read ahead.
const READ_ROWS: usize = 4096;

/// The table after one turn.
pub(super) fn fill(view: &View, table: &ViewTable, growth: &Growth<'_>) -> ViewTable {
    let mut filler = Filler { view, table: table.clone(), growth };
    while let Some(task) = { table.agenda.lock().next_task() } {
        let started = Instant::now();
        let was_prospect = matches!(task, Task::Prospect(_));
        // A key that cannot be filled is evaluated by its queries, which report the cause if it lasts.
        if let Err(error) = filler.perform(task).and_then(|()| filler.find_prospects()) {
            tracing::debug!("a view lacks a key: {error}");
        }
        table.agenda.lock().count_task(was_prospect, started.elapsed().as_secs_f64());
        if Instant::now() >= growth.until {
            break;
        }
    }
    filler.table
}

struct Filler<'a> {
    view: &'a View,
    table: ViewTable,
    growth: &'a Growth<'a>,
}

impl Filler<'_> {
    fn perform(&mut self, task: Task) -> Result<()> {
        let is_prospect = matches!(task, Task::Prospect(_));
        let subquery = match task {
            Task::Wanted(source) => Some(Arc::new(Subquery::of(&source, self.growth.plans)?)),
            Task::Refill { key, subquery } => self.table.get(&key).is_none().then_some(subquery),
            Task::Prospect(term) => self.subquery_for(term)?.map(Arc::new),
        };
        let Some(subquery) = subquery else { return Ok(()) };
        // Where one key does not fit, guessing at more would waste their time too.
        if !self.add(subquery)? && is_prospect {
            self.table.agenda.lock().prospects = Some(Vec::new());
        }
        Ok(())
    }

    /// Evaluates a subquery, and returns whether its rows could be kept.
    fn add(&mut self, subquery: Arc<Subquery>) -> Result<bool> {
        let Growth { snapshot, options, room, .. } = *self.growth;
        let options = Options { cancellation: options.cancellation.within(LONGEST_FILL), ..options.clone() };
        let form = &self.view.form;
        let first_lineage =
            if self.table.lineage.is_none() { subquery.lineage(snapshot, &options, form)? } else { None };
        let Some(lineage) = first_lineage.as_ref().or(self.table.lineage.as_deref()) else { return Ok(false) };
        let most_bytes = (room.for_a_table() / PARTS_FOR_A_KEY) as usize;
        let evaluation = Evaluation { form, partition: None, counts_rows: lineage.aggregates.is_some(), most_bytes };
        let started = Instant::now();
        let Some(Evaluated { key, rows, work }) = subquery.evaluate(snapshot, &options, evaluation)? else {
            return Ok(false);
        };
        let stored = StoredKey { rows: rows.map(Arc::new), subquery, seconds: started.elapsed().as_secs_f64(), work };
        if let Some(lineage) = first_lineage {
            self.table.begin(lineage, &key);
        }
        self.table.agenda.lock().is_new(&key.operands);
        let is_whole = stored.rows.is_some();
        let fits = self.table.get(&key).is_some() || self.make_room(&key, &stored);
        if fits {
            stored.rows.iter().try_for_each(|rows| read_terms(rows, snapshot))?;
            self.table.insert(key, stored);
            self.table.since = snapshot.version();
        }
        Ok(fits && is_whole)
    }

    /// In a view that is full, a key takes the place of one that is larger and quicker to evaluate for its size.
    fn make_room(&mut self, key: &SubqueryKey, stored: &StoredKey) -> bool {
        let bytes = stored.bytes(key);
        if self.table.len() < MAX_KEYS && self.growth.room.take(self.table.bytes(), bytes) {
            return true;
        }
        let worth = |key, stored: &StoredKey| stored.seconds / stored.bytes(key) as f64;
        let larger = self.table.iter().filter(|(key, other)| other.bytes(key) >= bytes);
        let least = larger.map(|(key, other)| (key, worth(key, other))).min_by(|(_, a), (_, b)| a.total_cmp(b));
        let victim = least.filter(|(_, least)| *least < worth(key, stored)).map(|(key, _)| key.clone());
        victim.inspect(|victim| self.table.remove(victim)).is_some()
    }

    /// The one parameter that differs among the keys, if there is just one.
    fn varying(&self) -> Option<&Parameter> {
        let mut varying = self.table.parameters.iter().filter(|parameter| parameter.constant.is_none());
        varying.next().filter(|_| varying.next().is_none())
    }

    /// The subquery of a key that is there, with `term` for the parameter that varies. `None` if that key is there too.
    fn subquery_for(&self, term: TermId) -> Result<Option<Subquery>> {
        let Some((parameter, (key, stored))) = self.varying().zip(self.table.iter().next()) else { return Ok(None) };
        let mut new_key = key.clone();
        parameter.positions.iter().for_each(|position| new_key.terms[*position] = term);
        let mut reader = self.growth.snapshot.term_reader();
        let old = reader.find(parameter.term_in(key))?.map(str::to_owned);
        let Some((old, new)) = old.zip(reader.find(term)?) else { return Ok(None) };
        // No query can name a blank node.
        let can_be_asked = !matches!(TermView::of(new), TermView::Blank(_) | TermView::Triple(_));
        Ok(stored.subquery.replacing(&old, new).filter(|_| can_be_asked && self.table.get(&new_key).is_none()))
    }

    /// Once it is known which parameter varies, lists the terms that the data has for it.
    fn find_prospects(&self) -> Result<()> {
        let Some((parameter, lineage)) = self.varying().zip(self.table.lineage.as_deref()) else { return Ok(()) };
        let snapshot = self.growth.snapshot;
        let terms_at = |end: &End| snapshot.table(end.predicate).map_or(0, |table| table.distinct(end.side));
        let Some(end) = ends_at(parameter, lineage).min_by_key(terms_at) else { return Ok(()) };
        let agenda = self.table.agenda.lock();
        // Many terms are not even listed until the view has had enough queries for a skewed few to be likely.
        let is_due = agenda.prospects.is_none() && agenda.is_likely(8.0 / terms_at(&end) as f64);
        drop(agenda);
        if is_due && terms_at(&end) <= MOST_PROSPECTS {
            self.table.agenda.lock().prospects = Some(prospects_at(end, snapshot)?);
        }
        Ok(())
    }
}

/// Brings the terms of the first rows into the cache, so that the key's first query does not wait for the disk.
fn read_terms(rows: &StoredRows, snapshot: &Snapshot) -> Result<()> {
    let mut reader = snapshot.term_reader();
    let cells = (0..rows.rows().min(READ_ROWS)).flat_map(|index| rows.row(index));
    for term in cells.filter(|term| term.is_in_dictionary() && snapshot.held().owns(**term)) {
        reader.find(*term)?;
    }
    Ok(())
}

/// The sides of tables that a parameter is matched with.
fn ends_at(parameter: &Parameter, lineage: &Lineage) -> impl Iterator<Item = End> {
    let mut own = parameter.ends();
    // The variable of a `VALUES` stands for it too.
    let aliases = lineage.links.iter().filter(|link| link.steps.is_empty() && own.contains(&link.ends[1]));
    own.extend(Vec::<LinkEnd>::from_iter(aliases.map(|link| link.ends[0])));
    lineage.links.iter().flat_map(move |link| {
        let first = link.steps.first().copied().filter(|_| own.contains(&link.ends[0]));
        let last = link.steps.last().map(|step| step.opposite()).filter(|_| own.contains(&link.ends[1]));
        first.into_iter().chain(last)
    })
}

/// The terms of an end, those with the most rows last. They are the slowest to evaluate, and the likeliest to be asked.
fn prospects_at(End { predicate, side }: End, snapshot: &Snapshot) -> Result<Vec<Prospect>> {
    let Some(table) = snapshot.table(predicate).filter(|table| table.rows() <= MOST_ROWS) else {
        return Ok(Vec::new());
    };
    let run = table.by(side);
    let mut counts = foldhash::HashMap::<TermId, u64>::default();
    for index in 0..run.blocks() {
        let block = run.block(index)?;
        let keys = Vec::from_iter(block.rows().map(|row| row.key));
        keys.chunk_by(TermId::eq).for_each(|same| *counts.entry(same[0]).or_default() += same.len() as u64);
    }
    let even_share = 1.0 / counts.len() as f64;
    let mut counts = Vec::from_iter(counts);
    counts.sort_unstable_by_key(|&(term, rows)| (Reverse(rows), term));
    let prospect =
        |(term, rows): (TermId, u64)| Prospect { term, share: even_share.max(rows as f64 / table.rows() as f64) };
    Ok(counts.into_iter().take(MAX_KEYS).rev().map(prospect).collect())
}
