//! Stored results: the answers of one template, as they were written.
//!
//! The advisor only makes the table, which starts empty. Each query of the template then looks there before it is
//! planned, and leaves its answer if it had to run. The `answers` are never patched. They carry the stamp of the tables
//! that they read, and a query with another stamp does not see them.

mod answers;

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use parking_lot::Mutex;
use tropism_query::{JoinPattern, PlanPart, Rewrite, template_text};
use tropism_storage::{Derived, Result, Snapshot, TermId};

use crate::cluster::ReadView;
use crate::info::TableRow;
use crate::kind::{
    Advance, Anchor, BuildError, Coverage, Describer, Effort, Estimate, Hotspot, Inputs, Kind, Outline, Patched,
    Proposal, RowVisitor, Tables,
};
use crate::options::Technique;
use answers::{Answers, Lookup};

const RESULT: Technique = Technique("result");

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct StoredResults {
    /// The template's key, which alone tells one table from another.
    template: u64,
    predicates: Vec<TermId>,
    /// One query of the template.
    example: String,
}

impl PartialEq for StoredResults {
    fn eq(&self, other: &Self) -> bool {
        self.template == other.template
    }
}

impl Eq for StoredResults {}

impl Hash for StoredResults {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.template.hash(hasher);
    }
}

impl Kind for StoredResults {
    const NAME: &'static str = "result";
    const TECHNIQUES: &'static [Technique] = &[RESULT];
    const IS_RESIDENT: bool = true;
    const LEAVES_NOTHING_TO_PRUNE: bool = true;

    type Table = Arc<Mutex<Answers>>;

    fn propose(hotspot: Hotspot<'_>, allowed: &[Technique], _: &Snapshot) -> Option<Proposal<Self>> {
        let Hotspot::Template(template) = hotspot else { return None };
        if !allowed.contains(&RESULT) || !template.is_repeatable {
            return None;
        }
        let mut predicates = Vec::new();
        for predicate in template.subtrees.iter().flat_map(|subtree| &subtree.predicates) {
            if !predicates.contains(predicate) {
                predicates.push(*predicate);
            }
        }
        let definition = Self { template: template.key, predicates, example: template.text.to_string() };
        Some(Proposal { definitions: vec![definition], parts: 1, coverage: Coverage::Part })
    }

    fn estimate(&self, _: &Snapshot, _: &Inputs, _: &mut Effort) -> Result<Estimate, BuildError> {
        Ok(Estimate::EMPTY)
    }

    fn predicates(&self) -> Vec<TermId> {
        self.predicates.clone()
    }

    /// The table is right for every version, since each answer has a stamp.
    fn inputs(&self) -> Vec<TermId> {
        Vec::new()
    }

    fn build(&self, _: &ReadView, _: &Inputs, _: &mut Effort) -> Result<Self::Table, BuildError> {
        Ok(Arc::default())
    }

    fn patch(&self, table: &Self::Table, _: &Advance<'_>, _: &mut Effort) -> Result<Patched<Self::Table>, BuildError> {
        Ok(Patched { table: Arc::clone(table), changed_rows: 0 })
    }

    fn anchor(&self) -> Option<Anchor> {
        Some(Anchor::of(self.template))
    }

    fn rewrites(part: PlanPart<'_>, tables: &Tables<'_, Self>, rewrites: &mut Vec<Rewrite>) {
        let PlanPart::Query { template, request, stamp, version } = part else { return };
        for ready in tables.ready(Anchor::of(template), |results| results.template == template) {
            let table = ready.reference();
            let reason = match ready.table().lock().look_up(request, stamp) {
                Lookup::Found(bytes) => return rewrites.push(Rewrite::Answer { table, bytes }),
                Lookup::Outdated => "a write has changed a predicate that its answers read",
                // Only `explain` shows a reason, and it asks for no format.
                Lookup::Missing => "it has no answer to this very request in the default format",
            };
            let answers = Arc::clone(ready.table());
            let room = Arc::clone(tables.catalog.room());
            let request = request.clone();
            let stamp = stamp.clone();
            let store = move |bytes, seconds| {
                let mut answers = answers.lock();
                if answers.move_to(stamp, version) {
                    answers.insert(request, bytes, seconds, &room);
                }
            };
            rewrites.push(Rewrite::NoAnswer { table, reason, store: Box::new(store) });
        }
    }

    fn stored(_: &Self::Table) -> Derived {
        Derived::default()
    }

    fn resident_bytes(table: &Self::Table) -> u64 {
        table.lock().bytes()
    }

    fn restore(&self, _: Derived) -> Option<Self::Table> {
        Some(Arc::default())
    }

    fn written(table: &Self::Table, _: &Snapshot) -> Result<Self::Table> {
        Ok(Arc::clone(table))
    }

    fn pattern(&self) -> JoinPattern {
        JoinPattern { triples: Vec::new(), variables: Vec::new(), graphs: None }
    }

    fn sparql(&self, _: &mut Describer<'_>) -> Result<String> {
        Ok(template_text(&self.example))
    }

    fn outline(&self, table: &Self::Table, _: &Snapshot) -> Outline {
        Outline { form: "answers", rows: table.lock().len() as u64, out_of: None }
    }

    fn headings(&self) -> Vec<String> {
        ["format", "bytes", "hits"].map(String::from).into()
    }

    fn visit_rows(&self, table: &Self::Table, _: &mut Describer<'_>, visitor: RowVisitor<'_>) -> Result<()> {
        let listed = table.lock().list();
        let _ = listed.into_iter().all(|cells| (visitor.visit)(TableRow::of(cells)));
        Ok(())
    }
}
