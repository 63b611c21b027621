//! SPARQL Update.
//!
//! A request is one transaction. Its `operations` run in order, each on the transaction's own snapshot, and so each
//! sees the ones before it. A `WHERE` pattern is planned and run like any query, to its end, before anything is
//! written.

mod data;
mod modify;
mod operations;
pub(crate) mod transact;

use spargebra::GraphUpdateOperation as UpdateOp;
use tropism_storage::{ChangeCounts, Store};

use crate::error::{Error, Result};
use crate::limits::Limits;
use crate::options::Options;
use crate::syntax::stack::Stack;
use crate::syntax::{self, ParsedUpdate};
use operations::Updater;
use transact::Transact;

/// A SPARQL update request: any number of operations, which take effect together or not at all.
pub struct Update {
    parts: Vec<spargebra::Update>,
    stack: Stack,
}

impl Update {
    /// Parses an update, with `base` for its relative IRIs.
    pub fn parse(text: &str, base: Option<&str>) -> Result<Self> {
        Self::parse_within(text, base, &Limits::default())
    }

    /// As [`Self::parse`], with other limits than the usual ones.
    pub fn parse_within(text: &str, base: Option<&str>, limits: &Limits) -> Result<Self> {
        syntax::parse_update(text, base, limits).map(|ParsedUpdate { parts, stack }| Self { parts, stack })
    }

    /// Runs the request as one transaction. It is durable when this returns.
    pub fn run(&self, store: &Store, options: &Options) -> Result<ChangeCounts> {
        self.run_in(Box::new(store.begin_unless(|| options.cancellation.check())?), options)
    }

    /// Runs the request in a transaction, and commits that.
    pub fn run_in(&self, transaction: Box<dyn Transact + '_>, options: &Options) -> Result<ChangeCounts> {
        let mut operations = self.parts.iter().flat_map(|part| &part.operations);
        if options.dataset.is_some()
            && operations.any(|operation| matches!(operation, UpdateOp::DeleteInsert { using: Some(_), .. }))
        {
            return Err(Error::Invalid("a request with USING or WITH cannot also be given a dataset".into()));
        }
        // Derived tables follow committed versions, and a transaction's may never become one.
        let options = &Options { derived: None, ..options.clone() };
        self.stack.run(|| {
            let mut updater = Updater::new(transaction, options);
            for part in &self.parts {
                let mut operations = part.operations.iter();
                while let Some(operation) = operations.next() {
                    options.cancellation.check()?;
                    updater.apply(operation, &mut operations, part.base_iri.as_ref())?;
                }
            }
            options.cancellation.check()?;
            updater.commit()
        })
    }
}

/// Dropping the algebra recurses as deep as building it did.
impl Drop for Update {
    fn drop(&mut self) {
        self.stack.run(|| self.parts.clear());
    }
}
