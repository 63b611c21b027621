//! This node's own tables and templates, for its clients and for the other nodes.

use std::sync::Arc;

use tropism_adapt::{Adaptation, TableExcerpt};
use tropism_client::{Error, ErrorKind, QueryTemplate, Table, TableSample};

use super::describe;
use super::overview::Question;
use crate::errors::from_storage;

pub(super) fn from_adaptation(error: tropism_adapt::Error) -> Error {
    match error {
        tropism_adapt::Error::Storage(error) => from_storage(error),
        tropism_adapt::Error::NoTable(_) | tropism_adapt::Error::Off => Error::new(ErrorKind::Invalid, error),
    }
}

#[derive(Clone)]
pub(super) struct OwnListing {
    pub adaptation: Arc<Adaptation>,
    pub is_on: bool,
}

impl OwnListing {
    pub(super) fn tables(&self) -> Result<Vec<Table>, Error> {
        let tables = self.adaptation.tables().map_err(from_adaptation)?;
        Ok(tables.into_iter().map(|info| describe::table(info, self.is_on)).collect())
    }

    pub(super) fn table(&self, id: u64) -> Result<TableSample, Error> {
        let TableExcerpt { table, columns, rows } = self.adaptation.table(id).map_err(from_adaptation)?;
        let mut sample = TableSample::default();
        sample.table = describe::table(table, self.is_on);
        sample.columns = columns;
        sample.rows = rows;
        Ok(sample)
    }

    pub(super) fn templates(&self) -> Vec<QueryTemplate> {
        self.adaptation.templates().into_iter().map(describe::template).collect()
    }

    pub(super) fn pin_table(&self, id: u64, is_pinned: bool) -> Result<(), Error> {
        self.adaptation.pin(id, is_pinned).map_err(from_adaptation)
    }

    pub(super) fn drop_table(&self, id: u64) -> Result<(), Error> {
        self.adaptation.drop_table(id).map_err(from_adaptation)
    }

    /// Answers another node. It may block.
    pub(super) fn answer(&self, question: Question) -> serde_json::Result<Vec<u8>> {
        match question {
            Question::Tables => serde_json::to_vec(&self.tables()),
            Question::Templates => serde_json::to_vec(&Ok::<_, Error>(self.templates())),
            Question::Table { id } => serde_json::to_vec(&self.table(id)),
            Question::Pin { id, is_pinned } => serde_json::to_vec(&self.pin_table(id, is_pinned)),
            Question::Drop { id } => serde_json::to_vec(&self.drop_table(id)),
        }
    }
}
