//! `SERVICE`, as a bind join: the distinct bindings of many rows go to the endpoint in one `VALUES` clause.

use std::collections::BTreeMap;
use std::fmt::Write;

use oxrdf::{BlankNode, Term};
use sparesults::{QueryResultsFormat, QueryResultsParser, ReaderQueryResultsParserOutput};
use tropism_storage::term::encode;
use tropism_storage::{TermId, TermView};

use super::hash_join::JoinTable;
use super::operator::Operator;
use crate::algebra::{ServicePattern, ServiceVar, Var, VarSet};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::rows::batch::{Batch, Sink};
use crate::rows::flow::Flow;
use crate::rows::row_set::RowSet;

/// Endpoints limit the size of a query.
const BINDINGS_PER_REQUEST: usize = 256;
const ACCEPT: &str = "application/sparql-results+json, application/sparql-results+xml;q=0.9";

pub(crate) struct ServiceExec<'a> {
    pub context: &'a Context<'a>,
    pub service: &'a ServicePattern,
    pub live: &'a VarSet,
}

/// Rows share a request if they go to the same endpoint and send the same variables.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct RequestShape {
    endpoint: TermId,
    sent: Vec<Var>,
}

impl Operator for ServiceExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        let vars: Vec<Var> = self.service.vars().collect();
        for (RequestShape { endpoint, sent }, rows) in self.rows_by_shape(&batch)? {
            // The distinct bindings are numbered, and each request takes a range of the numbers, with their rows.
            let mut bindings = RowSet::new(sent.len());
            let mut terms = Vec::new();
            let mut requests: Vec<Vec<u32>> = Vec::new();
            for row in rows {
                batch.read_row(&sent, row as usize, &mut terms);
                let request = bindings.insert(&terms).number / BINDINGS_PER_REQUEST;
                requests.resize(requests.len().max(request + 1), Vec::new());
                requests[request].push(row);
            }
            for (request, rows) in requests.iter().enumerate() {
                let listed = (request * BINDINGS_PER_REQUEST..bindings.len()).take(BINDINGS_PER_REQUEST);
                match self.fetch(endpoint, &self.query(&sent, listed.map(|number| bindings.row(number)))?) {
                    Ok(answer) => {
                        // An endpoint may leave unbound even a variable that it was sent.
                        let is_key = |var: &&Var| !answer.column(**var).contains(&TermId::NONE);
                        let keys = sent.iter().filter(is_key).copied().collect();
                        JoinTable::new(self.context, answer, keys)?.join(&batch, rows, &vars, self.live, out)?;
                    }
                    // A silent failure is one solution that binds nothing, which joins with every row.
                    Err(Error::Remote { .. }) if self.service.silent => out(batch.gather(rows, self.live))?,
                    // A fetch that ran out of time reports the query's own deadline.
                    Err(error) => return Err(self.context.check().err().unwrap_or(error).into()),
                }
            }
        }
        Ok(())
    }
}

impl ServiceExec<'_> {
    fn rows_by_shape(&self, batch: &Batch) -> Result<BTreeMap<RequestShape, Vec<u32>>> {
        let mut shapes = BTreeMap::<_, Vec<u32>>::new();
        let mut reader = self.context.reader();
        for row in 0..batch.len() {
            let mut sent = Vec::new();
            for var in self.service.vars() {
                // `VALUES` cannot name a blank node, and a triple term may hold one.
                let term = batch.get(var, row);
                if !term.is_none() && !matches!(reader.view(term)?, TermView::Blank(_) | TermView::Triple(_)) {
                    sent.push(var);
                }
            }
            let endpoint = batch.resolve(self.service.endpoint, row);
            shapes.entry(RequestShape { endpoint, sent }).or_default().push(row as u32);
        }
        Ok(shapes)
    }

    /// The text of one request.
    fn query<'r>(&self, sent: &[Var], bindings: impl Iterator<Item = &'r [TermId]>) -> Result<String> {
        let mut text = format!("{}SELECT * WHERE {{", self.service.prologue);
        if !sent.is_empty() {
            let names = self.service.columns.iter().filter(|column| sent.contains(&column.var));
            let _ =
                write!(text, " VALUES ({} ) {{", names.map(|column| format!(" ?{}", column.name)).collect::<String>());
            let mut reader = self.context.reader();
            for row in bindings {
                let terms = row.iter().map(|term| Ok(reader.view(*term)?.to_term().to_string()));
                let _ = write!(text, " ({})", terms.collect::<Result<Vec<_>>>()?.join(" "));
            }
            text.push_str(" }");
        }
        Ok(format!("{text} {} }}", self.service.text))
    }

    /// Posts a query, and reads the whole answer.
    fn fetch(&self, endpoint: TermId, query: &str) -> Result<Batch> {
        let mut reader = self.context.reader();
        let url = match (!endpoint.is_none()).then(|| reader.view(endpoint)).transpose()? {
            Some(TermView::Iri(url)) => url,
            _ => {
                return Err(Error::Remote {
                    url: String::new(),
                    problem: "the SERVICE variable is not bound to an IRI".into(),
                });
            }
        };
        let failed = |problem: String| Error::Remote { url: url.to_owned(), problem };
        let fetched = self.context.options.fetch(url, ACCEPT, Some(query))?;
        let format = QueryResultsFormat::from_media_type(&fetched.media_type);
        let format = format
            .ok_or_else(|| failed(format!("it answered with {:?}, not with SPARQL results", fetched.media_type)))?;
        let parsed = QueryResultsParser::from_format(format)
            .for_reader(fetched.body)
            .map_err(|error| failed(error.to_string()))?;
        let ReaderQueryResultsParserOutput::Solutions(solutions) = parsed else {
            return Err(failed("it answered with a boolean".into()));
        };

        // A blank node's label means something only within one answer.
        let scope = fastrand::u64(..);
        let mut memory = self.context.memory.reservation();
        let mut columns = vec![Vec::new(); self.service.columns.len()];
        let mut len = 0;
        for solution in solutions {
            let solution = solution.map_err(|error| failed(error.to_string()))?;
            for (ServiceVar { name, .. }, column) in self.service.columns.iter().zip(&mut columns) {
                let term = solution.get(name.as_str()).map(|term| match term {
                    Term::BlankNode(node) => encode(&BlankNode::new_unchecked(format!("b{scope:x}_{}", node.as_str()))),
                    _ => encode(term),
                });
                column.push(term.map_or(Ok(TermId::NONE), |term| self.context.intern(&term))?);
            }
            len += 1;
            self.context.check()?;
            memory.resize(len * (columns.len() + 1) * size_of::<TermId>())?;
        }
        let mut answer = Batch::with_len(len);
        for (var, column) in self.service.vars().zip(columns) {
            answer.set(var, column);
        }
        Ok(answer)
    }
}
