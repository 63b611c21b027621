//! The templates of `CONSTRUCT`, `INSERT` and `DELETE`.

use foldhash::HashMap;
use spargebra::term::{GraphNamePattern, QuadPattern, TermPattern};
use tropism_storage::{Quad, TermId, TermView};

use crate::algebra::{ConstructedTerm, VarOrTerm, VarSet};
use crate::context::Context;
use crate::error::Result;
use crate::lower::Lowering;
use crate::rows::batch::Batch;
use crate::terms::TermDecoder;

enum TemplateTerm {
    Plain(VarOrTerm),
    /// A label that stands for a new blank node in each solution.
    Blank(String),
    Triple(Box<[TemplateTerm; 3]>),
}

struct TemplateQuad {
    /// Subject, predicate and object.
    parts: [TemplateTerm; 3],
    /// `None` is the default graph.
    graph: Option<VarOrTerm>,
}

/// Quads to make of each solution.
#[derive(Default)]
pub(crate) struct QuadTemplate {
    quads: Vec<TemplateQuad>,
    pub vars: VarSet,
    /// Whether two equal solutions give different quads.
    pub has_blanks: bool,
}

impl QuadTemplate {
    pub(crate) fn new(quads: impl IntoIterator<Item = QuadPattern>, lowering: &mut Lowering<'_>) -> Result<Self> {
        let mut template = Self::default();
        for QuadPattern { subject, predicate, object, graph_name } in quads {
            let graph = match graph_name {
                GraphNamePattern::DefaultGraph => None,
                GraphNamePattern::NamedNode(node) => Some(lowering.iri_item(&node.into())?),
                GraphNamePattern::Variable(variable) => Some(lowering.iri_item(&variable.into())?),
            };
            template.vars.extend(graph.and_then(VarOrTerm::var));
            let parts = template.parts([subject, predicate.into(), object], lowering)?;
            template.quads.push(TemplateQuad { parts, graph });
        }
        Ok(template)
    }

    fn parts(&mut self, patterns: [TermPattern; 3], lowering: &mut Lowering<'_>) -> Result<[TemplateTerm; 3]> {
        let [subject, predicate, object] = patterns.map(|pattern| {
            Result::<TemplateTerm>::Ok(match pattern {
                TermPattern::NamedNode(node) => TemplateTerm::Plain(VarOrTerm::Term(lowering.term(&node)?)),
                TermPattern::Literal(literal) => TemplateTerm::Plain(VarOrTerm::Term(lowering.term(&literal)?)),
                TermPattern::Variable(variable) => {
                    let var = lowering.var(&variable);
                    self.vars.insert(var);
                    TemplateTerm::Plain(VarOrTerm::Var(var))
                }
                TermPattern::BlankNode(node) => {
                    self.has_blanks = true;
                    TemplateTerm::Blank(node.into_string())
                }
                TermPattern::Triple(triple) => TemplateTerm::Triple(Box::new(
                    self.parts([triple.subject, triple.predicate.into(), triple.object], lowering)?,
                )),
            })
        });
        Ok([subject?, predicate?, object?])
    }

    /// Its subjects, predicates and objects in the order that they were written.
    pub(crate) fn positions(&self) -> Vec<ConstructedTerm> {
        let mut positions = Vec::new();
        let mut blanks = HashMap::default();
        let mut pending = Vec::from_iter(self.quads.iter().flat_map(|quad| quad.parts.iter().enumerate()).rev());
        while let Some((position, part)) = pending.pop() {
            positions.push(match part {
                TemplateTerm::Plain(item) if position == 1 => ConstructedTerm::Predicate(*item),
                TemplateTerm::Plain(item) => ConstructedTerm::End(*item),
                TemplateTerm::Blank(label) => {
                    let next = blanks.len();
                    ConstructedTerm::Blank(*blanks.entry(label).or_insert(next))
                }
                TemplateTerm::Triple(parts) => {
                    pending.extend(parts.iter().enumerate().rev());
                    ConstructedTerm::Triple
                }
            });
        }
        positions
    }

    /// Visits the quads of each row, but for those with an unbound variable or a term where it may not be.
    pub(crate) fn instantiate(
        &self,
        batch: &Batch,
        context: &Context<'_>,
        reader: &mut TermDecoder<'_>,
        visit: &mut dyn FnMut(Quad) -> Result<()>,
    ) -> Result<()> {
        reader.fetch(batch, self.vars.iter())?;
        for row in 0..batch.len() {
            // Equal solutions give equal quads, unless each has blank nodes of its own.
            let repeats = if self.has_blanks { batch.weight(row) } else { 1 };
            for _ in 0..repeats {
                let mut solution = Instantiation { batch, row, context, reader, scope: fastrand::u64(..) };
                for TemplateQuad { parts, graph: name } in &self.quads {
                    let graph = name.map_or(TermId::NONE, |name| batch.resolve(name, row));
                    if let Some([subject, predicate, object]) = solution.triple(parts)?
                        && (name.is_none() || (!graph.is_none() && solution.reader.view(graph)?.is_resource()))
                    {
                        visit(Quad { predicate, subject, object, graph })?;
                    }
                }
            }
        }
        Ok(())
    }
}

/// The template's terms in one solution.
struct Instantiation<'s, 'r> {
    batch: &'s Batch,
    row: usize,
    context: &'s Context<'s>,
    reader: &'s mut TermDecoder<'r>,
    /// Tells this solution's blank nodes from those of the others.
    scope: u64,
}

impl Instantiation<'_, '_> {
    /// `None` if a part is unbound, or is a term that may not be there.
    fn triple(&mut self, parts: &[TemplateTerm; 3]) -> Result<Option<[TermId; 3]>> {
        let terms = [self.term(&parts[0])?, self.term(&parts[1])?, self.term(&parts[2])?];
        let is_legal = !terms.contains(&TermId::NONE)
            && self.reader.view(terms[0])?.is_resource()
            && matches!(self.reader.view(terms[1])?, TermView::Iri(_));
        Ok(is_legal.then_some(terms))
    }

    fn term(&mut self, part: &TemplateTerm) -> Result<TermId> {
        match part {
            TemplateTerm::Plain(item) => Ok(self.batch.resolve(*item, self.row)),
            TemplateTerm::Blank(label) => self.context.intern_unstored(
                &TermView::Blank(&format!("b{:x}_{:x}_{label}", self.context.salt, self.scope)).encoded(),
            ),
            TemplateTerm::Triple(parts) => {
                let Some(terms) = self.triple(parts)? else { return Ok(TermId::NONE) };
                let [subject, predicate, object] = terms.map(|term| self.reader.get(term).map(str::to_owned));
                self.context.intern(&TermView::Triple([&subject?, &predicate?, &object?]).encoded())
            }
        }
    }
}
