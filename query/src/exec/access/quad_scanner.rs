//! The quads that match any combination of bound positions, found through the directories where the predicate is free.

use std::ops::Range;

use foldhash::HashMap;
use tropism_storage::{Block, Quad, RunCursor, Side, TermId};

use crate::context::Context;
use crate::error::Result;
use crate::exec::distributed::peer_quads::PeerQuads;
use crate::peers::task::EndTerms;
use crate::rows::flow::Flow;
use crate::scope::{GraphAccess, Scope, subjects_in};

/// Bounds the blocks that one scanner's cursors keep alive.
const MAX_CURSORS: usize = 128;
/// The rows that are read between two looks at the deadline.
const ROWS_PER_CHECK: usize = 1 << 14;

pub(crate) struct QuadScanner<'a> {
    context: &'a Context<'a>,
    /// By predicate and order. `None` if the predicate has no table.
    cursors: HashMap<(TermId, Side), Option<RunCursor>>,
    /// By side, the directory from a term to its predicates.
    directories: [Option<RunCursor>; 2],
    /// The rows read since the deadline was last looked at.
    unchecked: usize,
}

impl<'a> QuadScanner<'a> {
    pub(crate) fn new(context: &'a Context<'a>) -> Self {
        Self { context, cursors: HashMap::default(), directories: [None, None], unchecked: 0 }
    }

    /// Visits the matching quads. [`TermId::NONE`] leaves a position free.
    pub(crate) fn each(
        &mut self,
        ends: [TermId; 2],
        predicate: TermId,
        graphs: GraphAccess<'_>,
        visit: &mut impl FnMut(Quad) -> Flow,
    ) -> Flow {
        let snapshot = self.context.snapshot;
        let [subject, object] = ends;
        let predicate = Some(predicate).filter(|predicate| !predicate.is_none());
        // In a few small graphs, looking up their subjects beats scanning tables that hold every graph.
        if subject.is_none() && !matches!(graphs.scope(), Scope::One(TermId::NONE) | Scope::All | Scope::AllNamed) {
            let rows = match predicate.and_then(|predicate| snapshot.table(predicate)) {
                Some(table) if object.is_none() => table.rows(),
                Some(table) => table.by(Side::Object).count(object)?,
                None => snapshot.quads(),
            };
            if let Some(pairs) = subjects_in(snapshot, graphs.scope(), predicate, rows / 4)? {
                return pairs
                    .into_iter()
                    .try_for_each(|(predicate, subject)| self.in_table([subject, object], predicate, graphs, visit));
            }
        }
        // With a free predicate, the directory of a bound end says which tables to look in.
        let predicates = match predicate {
            Some(predicate) => return self.in_table(ends, predicate, graphs, visit),
            None if !subject.is_none() => self.predicates_of(Side::Subject, subject)?,
            None if !object.is_none() => self.predicates_of(Side::Object, object)?,
            None => snapshot.tables().map(|(predicate, _)| predicate).collect(),
        };
        predicates.into_iter().try_for_each(|predicate| self.in_table(ends, predicate, graphs, visit))
    }

    fn predicates_of(&mut self, side: Side, term: TermId) -> Result<Vec<TermId>> {
        let open = || self.context.snapshot.terms_on(side).cursor();
        Ok(self.directories[side as usize].get_or_insert_with(open).values(term)?)
    }

    /// As [`Self::each`] with just one end bound, where nothing reads the other. One quad may stand for many, and comes
    /// with their number.
    pub(crate) fn count_each(
        &mut self,
        side: Side,
        term: TermId,
        predicate: TermId,
        graphs: GraphAccess<'_>,
        visit: &mut impl FnMut(Quad, u64) -> Flow,
    ) -> Flow {
        let ends = Side::BOTH.map(|end| if end == side { term } else { TermId::NONE });
        let predicates = if predicate.is_none() { self.predicates_of(side, term)? } else { vec![predicate] };
        for predicate in predicates {
            let Some(cursor) = Self::cursor(&mut self.cursors, self.context, predicate, side) else { continue };
            // The rows of a table in several graphs must be looked at.
            let Some(graph) = cursor.run().sole_graph() else {
                self.each(ends, predicate, graphs, &mut |quad| visit(quad, 1))?;
                continue;
            };
            let count = if graphs.scope().contains(graph) { cursor.count(term)? } else { 0 };
            if count > 0 {
                visit(Quad { predicate, subject: ends[0], object: ends[1], graph }, count)?;
            }
        }
        Ok(())
    }

    /// `None` if the predicate has no table.
    fn cursor<'c>(
        cursors: &'c mut HashMap<(TermId, Side), Option<RunCursor>>,
        context: &Context<'_>,
        predicate: TermId,
        side: Side,
    ) -> Option<&'c mut RunCursor> {
        if cursors.len() > MAX_CURSORS {
            cursors.clear();
        }
        let open = || Some(context.snapshot.table(predicate)?.by(side).cursor());
        cursors.entry((predicate, side)).or_insert_with(open).as_mut()
    }

    /// Visits the quads of one subject, or of all, on every node.
    pub(crate) fn each_everywhere(
        &mut self,
        subject: TermId,
        predicate: TermId,
        graphs: GraphAccess<'_>,
        visit: &mut impl FnMut(Quad) -> Flow,
    ) -> Flow {
        self.each([subject, TermId::NONE], predicate, graphs, visit)?;
        let keys =
            (!subject.is_none()).then_some(EndTerms { side: Side::Subject, terms: std::slice::from_ref(&subject) });
        PeerQuads { keys, predicate, graphs, is_test: false }.each(self.context, visit)
    }

    /// As [`Self::each`], for one predicate.
    fn in_table(
        &mut self,
        ends: [TermId; 2],
        predicate: TermId,
        graphs: GraphAccess<'_>,
        visit: &mut impl FnMut(Quad) -> Flow,
    ) -> Flow {
        // The table is read in the order of a bound end, and by subject if both or neither are bound.
        let side = if ends[0].is_none() && !ends[1].is_none() { Side::Object } else { Side::Subject };
        let key = ends[side as usize];
        let value = ends[side.other() as usize];
        let Some(cursor) = Self::cursor(&mut self.cursors, self.context, predicate, side) else { return Ok(()) };
        if cursor.run().sole_graph().is_some_and(|graph| !graphs.scope().contains(graph)) {
            return Ok(());
        }
        let mut previous = [TermId::NONE; 2];
        let mut read = |block: &Block, key: TermId, rows: Range<usize>| {
            self.unchecked += rows.len() + 1;
            if self.unchecked > ROWS_PER_CHECK {
                self.unchecked = 0;
                self.context.check()?;
            }
            for row in rows {
                let value = block.values()[row];
                let graph = block.graphs().at(row);
                if !graphs.scope().contains(graph) {
                    continue;
                }
                // The rows of one triple in several graphs are adjacent.
                let is_repeat = previous == [key, value];
                previous = [key, value];
                if !is_repeat || matches!(graphs, GraphAccess::Each(_)) {
                    let (subject, object) = if side == Side::Subject { (key, value) } else { (value, key) };
                    visit(Quad { predicate, subject, object, graph })?;
                }
            }
            Flow::Ok(())
        };
        // Neither end is bound, so the whole table is scanned.
        if key.is_none() {
            for index in 0..cursor.run().blocks() {
                let block = cursor.run().block(index)?;
                block.keys().iter().enumerate().try_for_each(|(at, key)| read(&block, *key, block.rows_at(at)))?;
            }
            return Ok(());
        }
        for index in if value.is_none() { cursor.blocks_of(key) } else { cursor.run().blocks_of_pair(key, value) } {
            let block = cursor.block(index)?;
            read(block, key, if value.is_none() { block.rows_of(key) } else { block.rows_of_pair(key, value) })?;
        }
        Ok(())
    }
}
