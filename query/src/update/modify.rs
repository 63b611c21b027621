//! Finds the quads of `DELETE`/`INSERT … WHERE`.

use spargebra::algebra::GraphPattern;
use spargebra::term::{
    GraphNamePattern, GroundQuadPattern, GroundTermPattern, QuadPattern, TermPattern, TriplePattern,
};
use tropism_storage::Quad;

use crate::context::Context;
use crate::error::Result;
use crate::exec;
use crate::lower::Lowering;
use crate::plan::Planner;
use crate::results::template::QuadTemplate;
use crate::rows::batch::Batch;

/// The quads that one `DELETE`/`INSERT` operation names. Some of their terms may be local to its context.
pub(super) struct QuadChanges {
    pub removed: Vec<Quad>,
    pub added: Vec<Quad>,
}

/// Runs the pattern, and fills in both templates for each solution. Nothing is changed meanwhile.
pub(super) fn changed_quads(
    context: &Context<'_>,
    delete: &[GroundQuadPattern],
    insert: &[QuadPattern],
    pattern: &GraphPattern,
) -> Result<QuadChanges> {
    let mut lowering = Lowering::new(context);
    let delete = QuadTemplate::new(delete.iter().map(widen), &mut lowering)?;
    let insert = QuadTemplate::new(insert.iter().cloned(), &mut lowering)?;
    let node = lowering.pattern(pattern)?;
    let mut planner = Planner::new(context, lowering.variables);
    planner.is_all_wanted = true;
    // How often a solution occurs matters only if each makes blank nodes of its own.
    let plan = planner.plan(&node, &delete.vars | &insert.vars, !insert.has_blanks)?;

    let mut reader = context.reader();
    let mut instantiate = |template: &QuadTemplate, batch: &Batch| {
        let mut quads = Vec::new();
        template.instantiate(batch, context, &mut reader, &mut |quad| {
            quads.push(quad);
            context.memory.charge(size_of::<Quad>())
        })?;
        Result::<_>::Ok(quads)
    };
    let mut removed = Vec::new();
    let mut added = Vec::new();
    exec::run_all(&plan, context, &mut |batch| {
        removed.push(instantiate(&delete, &batch)?);
        added.push(instantiate(&insert, &batch)?);
        Ok(())
    })?;
    Ok(QuadChanges { removed: concatenate(removed, context)?, added: concatenate(added, context)? })
}

/// One list that grew as the quads came would be copied whole now and then, and nothing could stop that.
fn concatenate(lists: Vec<Vec<Quad>>, context: &Context<'_>) -> Result<Vec<Quad>> {
    let mut all = Vec::with_capacity(lists.iter().map(Vec::len).sum());
    lists.into_iter().try_for_each(|list| context.check().map(|()| all.extend(list)))?;
    Ok(all)
}

/// The same pattern, in the type that `INSERT` templates have.
fn widen(quad: &GroundQuadPattern) -> QuadPattern {
    fn term(pattern: &GroundTermPattern) -> TermPattern {
        match pattern {
            GroundTermPattern::NamedNode(node) => node.clone().into(),
            GroundTermPattern::Literal(literal) => literal.clone().into(),
            GroundTermPattern::Variable(variable) => variable.clone().into(),
            GroundTermPattern::Triple(triple) => TriplePattern {
                subject: term(&triple.subject),
                predicate: triple.predicate.clone(),
                object: term(&triple.object),
            }
            .into(),
        }
    }
    let graph_name: GraphNamePattern = quad.graph_name.clone();
    QuadPattern {
        subject: term(&quad.subject),
        predicate: quad.predicate.clone(),
        object: term(&quad.object),
        graph_name,
    }
}
