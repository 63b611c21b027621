//! A subtree spelled out in bytes, so that equal bytes prove two subtrees equal up to names and constants.

use std::hash::{Hash, Hasher};

use foldhash::HashMap;
use tropism_storage::TermId;

use super::walk::{KeyWriter, Parameter, Place, TemplateWalk};
use crate::algebra::{LogicalNode, Modifier, Var};
use crate::context::Context;
use crate::derived::SubqueryKey;
use crate::error::Result;
use crate::scope::Scope;

/// Each piece of a form starts with one of these, so that no two sequences of pieces have the same bytes.
#[repr(u8)]
enum Piece {
    Enter,
    Leave,
    Variable,
    Part,
}

#[derive(Default)]
struct FormWriter {
    bytes: Vec<u8>,
    /// A variable's number is its position here, which is by its first occurrence.
    variables: Vec<Var>,
}

/// It takes the bytes that a value feeds to a hasher, and mixes nothing.
impl Hasher for FormWriter {
    fn write(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    fn finish(&self) -> u64 {
        0
    }
}

impl KeyWriter for FormWriter {
    fn enter(&mut self) {
        self.bytes.push(Piece::Enter as u8);
    }

    fn leave(&mut self) -> u64 {
        self.bytes.push(Piece::Leave as u8);
        0
    }

    fn add(&mut self, part: impl Hash) {
        // Its length comes first, and is known last.
        self.bytes.extend([Piece::Part as u8, 0, 0, 0, 0]);
        let start = self.bytes.len();
        part.hash(self);
        let length = (self.bytes.len() - start) as u32;
        self.bytes[start - 4..start].copy_from_slice(&length.to_le_bytes());
    }

    fn variable(&mut self, var: Var) {
        let number = self.rank(var).unwrap_or(self.variables.len());
        if number == self.variables.len() {
            self.variables.push(var);
        }
        self.bytes.push(Piece::Variable as u8);
        self.write_u32(number as u32);
    }

    fn rank(&self, var: Var) -> Option<usize> {
        self.variables.iter().position(|known| *known == var)
    }

    fn layout(&mut self, rows: &[Vec<TermId>]) {
        self.add((rows.len(), Vec::from_iter(rows.iter().flatten().map(|term| term.is_none()))));
    }
}

/// A subtree as a form and a key. See [`crate::derived::subquery`].
pub(crate) struct SubtreeForm {
    pub bytes: Vec<u8>,
    pub key: SubqueryKey,
    /// The query's variables, by their numbers in the form.
    pub variables: Vec<Var>,
    /// Those of them that a stored row has.
    pub columns: Vec<Var>,
    /// By the address of each pattern, the position in the key of its first constant.
    pub first_constants: HashMap<*const LogicalNode, usize>,
}

impl SubtreeForm {
    /// `occurrences` counts those of each variable in the whole query.
    pub(super) fn of(subtree: &LogicalNode, occurrences: &[usize], context: &Context<'_>) -> Result<Option<Self>> {
        let mut walk = TemplateWalk::<FormWriter>::new(context);
        walk.node(subtree);
        let Some(key) = key_of(&walk.parameters, context)? else { return Ok(None) };
        // All of a grouping's columns are kept, since they are needed to maintain it.
        let is_grouping = matches!(subtree.modifier(), Some(Modifier::Group(_)));
        let is_column = |var: &Var| {
            let is_read_outside = occurrences.get(var.0) > walk.occurrences.get(var.0);
            subtree.possible.contains(*var) && (is_grouping || is_read_outside)
        };
        let columns: Vec<Var> = walk.key.variables.iter().copied().filter(is_column).collect();
        let mut form = walk.key;
        columns.iter().for_each(|var| form.variable(*var));
        // The solutions also depend on the dataset, and `IRI` on the base.
        for scope in [&context.default_graph, &context.named_graphs] {
            form.add(std::mem::discriminant(scope));
            form.add(listed_graphs(scope));
        }
        form.add(context.base.map(|base| base.as_str()));
        let FormWriter { bytes, variables } = form;
        Ok(Some(Self { bytes, key, variables, columns, first_constants: walk.first_parameters }))
    }
}

fn key_of(parameters: &[Parameter], context: &Context<'_>) -> Result<Option<SubqueryKey>> {
    let mut key = SubqueryKey::default();
    let mut reader = context.reader();
    for &Parameter { term, place } in parameters {
        if place == Place::Operand {
            key.operands.push(reader.get(term)?.to_owned());
            key.terms.push(TermId::NONE);
        } else if term.as_local().is_some() {
            // Such an id means nothing outside this query.
            return Ok(None);
        } else {
            key.terms.push(term);
        }
    }
    Ok(Some(key))
}

fn listed_graphs(scope: &Scope) -> Vec<TermId> {
    let mut graphs = match scope {
        Scope::One(graph) => vec![*graph],
        Scope::Listed(graphs) => graphs.iter().copied().collect(),
        Scope::AllNamed | Scope::All => Vec::new(),
    };
    graphs.sort_unstable();
    graphs
}
