//! The join by `=`: binds a variable to each term of a pattern's end whose key can equal the row's.
//!
//! An IRI, a blank node or a string equals only itself, and its id is the answer. For other values, and for a key that
//! is an expression, the end's distinct terms are hashed by their keys' values, once for all threads.

use std::sync::Arc;

use tropism_storage::{TermId, TermKind};

use crate::algebra::{Expr, VarOrTerm, VarSet};
use crate::context::Context;
use crate::error::Result;
use crate::exec::operator::Operator;
use crate::expr::evaluator::{Evaluator, ResultUse};
use crate::expr::row::TermEvaluator;
use crate::plan::{EqualityJoin, HashedTerm};
use crate::rows::batch::{Batch, Sink};
use crate::rows::extension::Extension;
use crate::rows::flow::Flow;
use crate::terms::TermDecoder;
use crate::value::equality_hash::{equality_hash, hashes_of_equals};

pub(crate) struct EquateExec<'a> {
    context: &'a Context<'a>,
    plan: &'a EqualityJoin<'a>,
    probe: Evaluator<'a>,
    reader: TermDecoder<'a>,
    hashed: Option<Arc<[HashedTerm]>>,
    live: &'a VarSet,
}

impl<'a> EquateExec<'a> {
    pub(crate) fn new(context: &'a Context<'a>, plan: &'a EqualityJoin<'a>, live: &'a VarSet) -> Self {
        let probe = Evaluator::new(context, plan.probe, ResultUse::Term);
        Self { context, plan, probe, reader: context.reader(), hashed: None, live }
    }

    /// Whether the only term whose key can equal this one is itself.
    fn is_its_own_match(&mut self, term: TermId) -> Result<bool> {
        let is_plain_key = matches!(self.plan.key, Expr::Var(_));
        Ok(is_plain_key
            && (self.plan.is_same_term || !matches!(self.reader.kind(term)?, TermKind::Typed | TermKind::Triple)))
    }

    /// The other terms, in the order of their hashes.
    fn hashed_terms(&mut self) -> Result<&[HashedTerm]> {
        let hashed = match self.hashed.take() {
            Some(hashed) => hashed,
            None => {
                let plan = self.plan;
                let mut shared = plan.hashed.lock();
                let hashed = shared.take().map_or_else(|| self.hash_terms(), Ok)?;
                Arc::clone(shared.insert(hashed))
            }
        };
        Ok(self.hashed.insert(hashed))
    }

    fn hash_terms(&mut self) -> Result<Arc<[HashedTerm]>> {
        let EqualityJoin { var, key, terms, .. } = self.plan;
        let mut evaluator = TermEvaluator::new(self.context, *var);
        let mut hashed = Vec::new();
        let mut previous = TermId::NONE;
        for index in 0..terms.blocks() {
            self.context.check()?;
            let before = hashed.len();
            for &term in terms.block(index)?.keys() {
                // A key whose rows fill a block is in the next one too.
                if std::mem::replace(&mut previous, term) != term && !self.is_its_own_match(term)? {
                    let hash = evaluator.with_value(key, term, equality_hash)?;
                    hashed.extend(hash.map(|hash| HashedTerm { hash, term }));
                }
            }
            self.context.memory.charge((hashed.len() - before) * size_of::<HashedTerm>())?;
        }
        hashed.sort_unstable();
        Ok(hashed.into())
    }
}

impl Operator for EquateExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        let mut output = Extension::new(&batch, [VarOrTerm::Var(self.plan.var)], self.live);
        // An error equals nothing.
        for (row, probe) in self.probe.evaluate(&batch)?.into_iter().enumerate().filter(|(_, probe)| !probe.is_none()) {
            if self.is_its_own_match(probe)? {
                output.push(row, [probe], 1, out)?;
                continue;
            }
            let hash = equality_hash(self.reader.value(probe)?);
            let hashed = self.hashed_terms()?;
            for hashes in hashes_of_equals(hash) {
                let from = hashed.partition_point(|other| other.hash < *hashes.start());
                for other in hashed[from..].iter().take_while(|other| hashes.contains(&other.hash)) {
                    output.push(row, [other.term], 1, out)?;
                }
            }
        }
        output.flush(out)
    }
}
