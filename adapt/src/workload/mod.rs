//! The workload monitor: what has been asked lately, and where the time went, in bounded memory.
//!
//! It sees each query five ways. A *template* is the whole query with its variables renamed and its constants lifted
//! out, and has time by subtree. A [`Shape`] is one join of triple patterns in the same form. A [`SharedJoin`] is just
//! two patterns that meet, for workloads whose shapes never repeat. A *search* is a filter, a sort or a path that an
//! index could serve, and a *subquery* is a subtree whose solutions a view could hold. Each has a [`Heat`], which decays with time.

mod heat;
mod joins;
mod recent;
mod searches;
mod shape;
mod shapes;
mod subqueries;
mod templates;

pub(crate) use heat::{HOT_QUERIES, Heat, Moment};
pub(crate) use joins::{JoinMonitor, SharedJoin};
pub(crate) use searches::SearchMonitor;
pub(crate) use shape::Shape;
pub(crate) use shapes::{SavedShape, ShapeMonitor, ShapeRecord, commonest_first};
pub(crate) use subqueries::SubqueryMonitor;
pub(crate) use templates::{FinishedQuery, TemplateMonitor, TemplateRecord};
