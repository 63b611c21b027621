//! Lowering: from spargebra's syntax tree to the logical plan of [`crate::algebra`].
//!
//! It numbers the variables, with a scope for each subquery, resolves constants to ids, and flattens chains of joins
//! and unions. What has no operator of its own is rewritten: a plain property path becomes joins and unions, and a
//! triple term with variables becomes `BIND` and `FILTER`. [`Lowering`] holds the state, and its methods for each part
//! of the grammar have a file of their own. They call each other, as the grammar does.

mod expression;
mod modifiers;
mod paths;
mod patterns;

use std::borrow::Cow;

use foldhash::HashMap;
use oxrdf::{TermRef, Variable};
use spargebra::algebra::GraphPattern;
use spargebra::term::{NamedNodePattern, TriplePattern};
use tropism_storage::TermId;
use tropism_storage::term::encode;

use crate::algebra::{Var, VarOrTerm, Variables};
use crate::context::Context;
use crate::error::Result;
use crate::syntax;
use crate::syntax::lift::placeholder_number;

pub(crate) struct Lowering<'a> {
    context: &'a Context<'a>,
    pub variables: Variables,
    /// The encoded terms that the placeholders of a skeleton stand for.
    pub constants: &'a [String],
    /// The variables and blank nodes of the subquery being lowered, by name.
    scope: HashMap<String, Var>,
    /// The variables of that scope that the query names.
    named: Vec<Var>,
    /// The graph of the enclosing `GRAPH`, if there is one.
    graph: Option<VarOrTerm>,
    /// How many patterns there have been, for the limit on them.
    patterns: u64,
}

/// The operands of a chain of one binary operator, from left to right.
pub(crate) fn operands<T>(root: &T, split: impl Fn(&T) -> Option<(&T, &T)>) -> Vec<&T> {
    // A chain is as deep as it is long, so this does not recurse.
    let mut pending = vec![root];
    let mut leaves = Vec::new();
    while let Some(next) = pending.pop() {
        match split(next) {
            Some((left, right)) => pending.extend([right, left]),
            None => leaves.push(next),
        }
    }
    leaves
}

/// The variables that a pattern's solutions may bind, each once, in the pattern's order.
pub(crate) fn in_scope(pattern: &GraphPattern) -> Vec<Variable> {
    let mut variables = indexmap::IndexSet::<_, foldhash::fast::RandomState>::default();
    pattern.on_in_scope_variable(|variable| _ = variables.insert(variable));
    variables.into_iter().cloned().collect()
}

impl<'a> Lowering<'a> {
    pub(crate) fn new(context: &'a Context<'a>) -> Self {
        Self {
            context,
            variables: Variables::default(),
            constants: &[],
            scope: HashMap::default(),
            named: Vec::new(),
            graph: None,
            patterns: 0,
        }
    }

    /// The variable with this name, without counting a use of it.
    fn declare(&mut self, variable: &Variable) -> Var {
        let name = variable.as_str();
        self.scope.get(name).copied().unwrap_or_else(|| {
            let shown = if syntax::is_made_up(variable) { None } else { Some(name) };
            let var = self.variables.add(shown);
            self.scope.insert(name.to_owned(), var);
            self.named.push(var);
            var
        })
    }

    /// The variable with this name, counting a use of it.
    pub(crate) fn var(&mut self, variable: &Variable) -> Var {
        let var = self.declare(variable);
        self.variables.note_use(var)
    }

    /// A variable for the engine's own use, in more than one place.
    fn hidden(&mut self) -> Var {
        self.variables.add_hidden()
    }

    /// A term of the syntax tree, encoded. A placeholder gives its constant.
    fn encoded(&self, term: TermRef<'_>) -> Cow<'a, str> {
        let constant = placeholder_number(term).and_then(|number| self.constants.get(number));
        constant.map_or_else(|| encode(term).into(), Cow::from)
    }

    pub(crate) fn term<'t>(&self, term: impl Into<TermRef<'t>>) -> Result<TermId> {
        self.context.intern(&self.encoded(term.into()))
    }

    pub(crate) fn iri_item(&mut self, pattern: &NamedNodePattern) -> Result<VarOrTerm> {
        Ok(match pattern {
            NamedNodePattern::NamedNode(node) => VarOrTerm::Term(self.term(node)?),
            NamedNodePattern::Variable(variable) => VarOrTerm::Var(self.var(variable)),
        })
    }
}

/// A triple term pattern with variables in it, and the variable that stands for the whole term.
pub(crate) struct NestedTriple<'p> {
    var: Var,
    triple: &'p TriplePattern,
}
