//! [`Kind`] with its types erased, so that one catalog and one advisor can hold tables of every kind.
//!
//! Nothing here decides anything. Each method passes the call on to the kind, whose trait documents it.

use std::any::Any;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::sync::Arc;

use tropism_query::{Label, PlanPart, Rewrite, TermNamer};
use tropism_storage::{Derived, Result, Snapshot, Table, TermId, Version};

use super::describer::{Describer, RowVisitor};
use super::effort::{BuildError, Effort};
use super::growth::Growth;
use super::inputs::{Advance, Inputs};
use super::lookup::{Anchor, TableLookup, Tables};
use super::proposal::{Estimate, Hotspot, Proposal};
use super::{Kind, Outline, Patched};
use crate::cluster::ReadView;
use crate::options::Technique;

/// What a kind does as a whole, and not for one table. The list of kinds is a list of these.
#[derive(Clone, Copy)]
pub(crate) struct RegisteredKind {
    pub name: &'static str,
    pub techniques: &'static [Technique],
    pub propose: fn(Hotspot<'_>, &[Technique], &Snapshot) -> Option<Proposal<Definition>>,
    pub rewrites: fn(PlanPart<'_>, &dyn TableLookup, &Snapshot, &mut Vec<Rewrite>),
    /// The reverse of [`AnyDefinition::encode`].
    pub decode: fn(&[u8]) -> Result<Definition>,
}

impl RegisteredKind {
    pub(crate) const fn of<K: Kind>() -> Self {
        Self {
            name: K::NAME,
            techniques: K::TECHNIQUES,
            propose: |hotspot, allowed, snapshot| {
                let Proposal { definitions, parts, coverage } = K::propose(hotspot, allowed, snapshot)?;
                Some(Proposal { definitions: definitions.into_iter().map(Definition::of).collect(), parts, coverage })
            },
            rewrites: |part, catalog, snapshot, rewrites| K::rewrites(part, &Tables::new(catalog, snapshot), rewrites),
            decode: |bytes| K::from_wire(bytes).map(Definition::of),
        }
    }
}

/// The definition of a table of any kind.
#[derive(Clone)]
pub(crate) struct Definition(Arc<dyn AnyDefinition>);

/// The contents of a table of any kind.
pub(crate) type Content = Arc<dyn AnyContent>;

pub(crate) trait AnyDefinition: Any + Send + Sync {
    fn kind(&self) -> &'static str;
    fn reads_peers(&self) -> bool;
    fn leaves_nothing_to_prune(&self) -> bool;
    fn is_resident(&self) -> bool;
    fn headings(&self) -> Vec<String>;
    fn equals(&self, other: &Definition) -> bool;
    fn hash_into(&self, hasher: &mut dyn Hasher);
    fn encode(&self) -> Result<Vec<u8>>;
    fn predicates(&self) -> Vec<TermId>;
    fn inputs(&self) -> Vec<TermId>;
    fn anchor(&self) -> Option<Anchor>;
    fn stands_in_for(&self) -> Option<TermId>;
    fn sparql(&self, describer: &mut Describer<'_>) -> Result<String>;
    fn correlation(&self) -> Option<&'static str>;
    fn estimate_from(&self, snapshot: &Snapshot, inputs: &Inputs, effort: &mut Effort) -> Result<Estimate, BuildError>;
    fn build_from(
        self: Arc<Self>,
        view: &ReadView,
        inputs: &Inputs,
        effort: &mut Effort,
    ) -> Result<Content, BuildError>;
    fn restore_from(self: Arc<Self>, stored: Derived) -> Option<Content>;
}

pub(crate) trait AnyContent: Any + Send + Sync {
    fn definition(&self) -> Definition;
    fn patch(&self, advance: &Advance<'_>, effort: &mut Effort) -> Result<Patched<Content>, BuildError>;
    fn is_right_for(&self, version: Version, snapshot: &Snapshot) -> bool;
    fn aliased_table(&self) -> Option<Arc<Table>>;
    fn has_growth(&self) -> bool;
    fn grow(&self, growth: &Growth<'_>) -> Option<Content>;
    fn label(&self) -> Arc<dyn Label>;
    fn resident_bytes(&self) -> u64;
    fn stored(&self) -> Derived;
    fn written(&self, snapshot: &Snapshot) -> Result<Content>;
    fn outline(&self, snapshot: &Snapshot) -> Outline;
    fn visit_rows(&self, describer: &mut Describer<'_>, visitor: RowVisitor<'_>) -> Result<()>;
}

impl Definition {
    pub(crate) fn of<K: Kind>(definition: K) -> Self {
        Self(Arc::new(TypedDefinition(definition)))
    }

    /// The kind's own definition, if this is of that kind.
    pub(crate) fn downcast<K: Kind>(&self) -> Option<&K> {
        let any: &dyn Any = &*self.0;
        any.downcast_ref::<TypedDefinition<K>>().map(|typed| &typed.0)
    }

    pub(crate) fn build(&self, view: &ReadView, inputs: &Inputs, effort: &mut Effort) -> Result<Content, BuildError> {
        Arc::clone(&self.0).build_from(view, inputs, effort)
    }

    pub(crate) fn restore(&self, stored: Derived) -> Option<Content> {
        Arc::clone(&self.0).restore_from(stored)
    }
}

impl Deref for Definition {
    type Target = dyn AnyDefinition;

    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}

impl PartialEq for Definition {
    fn eq(&self, other: &Self) -> bool {
        self.equals(other)
    }
}

impl Eq for Definition {}

impl Hash for Definition {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.hash_into(hasher);
    }
}

struct TypedDefinition<K>(K);

impl<K: Kind> Label for TypedDefinition<K> {
    fn label(&self, id: u64, term: TermNamer<'_>) -> String {
        self.0.label(id, term)
    }
}

impl<K: Kind> AnyDefinition for TypedDefinition<K> {
    fn kind(&self) -> &'static str {
        K::NAME
    }

    fn reads_peers(&self) -> bool {
        self.0.reads_peers()
    }

    fn leaves_nothing_to_prune(&self) -> bool {
        K::LEAVES_NOTHING_TO_PRUNE
    }

    fn is_resident(&self) -> bool {
        K::IS_RESIDENT
    }

    fn headings(&self) -> Vec<String> {
        self.0.headings()
    }

    fn equals(&self, other: &Definition) -> bool {
        other.downcast() == Some(&self.0)
    }

    fn hash_into(&self, mut hasher: &mut dyn Hasher) {
        self.0.hash(&mut hasher);
    }

    fn encode(&self) -> Result<Vec<u8>> {
        self.0.to_wire()
    }

    fn predicates(&self) -> Vec<TermId> {
        self.0.predicates()
    }

    fn inputs(&self) -> Vec<TermId> {
        self.0.inputs()
    }

    fn anchor(&self) -> Option<Anchor> {
        self.0.anchor()
    }

    fn stands_in_for(&self) -> Option<TermId> {
        self.0.stands_in_for()
    }

    fn sparql(&self, describer: &mut Describer<'_>) -> Result<String> {
        self.0.sparql(describer)
    }

    fn correlation(&self) -> Option<&'static str> {
        self.0.correlation()
    }

    fn estimate_from(&self, snapshot: &Snapshot, inputs: &Inputs, effort: &mut Effort) -> Result<Estimate, BuildError> {
        self.0.estimate(snapshot, inputs, effort)
    }

    fn build_from(
        self: Arc<Self>,
        view: &ReadView,
        inputs: &Inputs,
        effort: &mut Effort,
    ) -> Result<Content, BuildError> {
        let table = self.0.build(view, inputs, effort)?;
        Ok(Arc::new(TypedContent { definition: self, table }))
    }

    fn restore_from(self: Arc<Self>, stored: Derived) -> Option<Content> {
        let table = self.0.restore(stored)?;
        Some(Arc::new(TypedContent { definition: self, table }))
    }
}

pub(super) struct TypedContent<K: Kind> {
    definition: Arc<TypedDefinition<K>>,
    pub table: K::Table,
}

impl<K: Kind> TypedContent<K> {
    /// `None` if `content` is of another kind.
    pub(super) fn of(content: Content) -> Option<Arc<Self>> {
        let any: Arc<dyn Any + Send + Sync> = content;
        any.downcast().ok()
    }

    pub(super) fn typed_definition(&self) -> &K {
        &self.definition.0
    }

    fn with(&self, table: K::Table) -> Content {
        Arc::new(Self { definition: Arc::clone(&self.definition), table })
    }
}

impl<K: Kind> AnyContent for TypedContent<K> {
    fn definition(&self) -> Definition {
        Definition(self.definition.clone())
    }

    fn patch(&self, advance: &Advance<'_>, effort: &mut Effort) -> Result<Patched<Content>, BuildError> {
        Ok(self.typed_definition().patch(&self.table, advance, effort)?.map(|table| self.with(table)))
    }

    fn is_right_for(&self, version: Version, snapshot: &Snapshot) -> bool {
        K::is_right_for(&self.table, version, snapshot)
    }

    fn aliased_table(&self) -> Option<Arc<Table>> {
        K::aliased_table(&self.table)
    }

    fn has_growth(&self) -> bool {
        K::has_growth(&self.table)
    }

    fn grow(&self, growth: &Growth<'_>) -> Option<Content> {
        self.typed_definition().grow(&self.table, growth).map(|table| self.with(table))
    }

    fn label(&self) -> Arc<dyn Label> {
        self.definition.clone()
    }

    fn resident_bytes(&self) -> u64 {
        K::resident_bytes(&self.table)
    }

    fn stored(&self) -> Derived {
        K::stored(&self.table)
    }

    fn written(&self, snapshot: &Snapshot) -> Result<Content> {
        Ok(self.with(K::written(&self.table, snapshot)?))
    }

    fn outline(&self, snapshot: &Snapshot) -> Outline {
        self.typed_definition().outline(&self.table, snapshot)
    }

    fn visit_rows(&self, describer: &mut Describer<'_>, visitor: RowVisitor<'_>) -> Result<()> {
        self.typed_definition().visit_rows(&self.table, describer, visitor)
    }
}
