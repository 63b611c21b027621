//! The list of kinds. This is the only file outside a kind's folder that imports one.

use std::time::Duration;

use crate::advisor::StartClusterPolicy;
use crate::catalog::{Format1Reader, read_format_1};
use crate::closure::Closure;
use crate::extvp::ExtVp;
use crate::group::Group;
use crate::kind::{Kind, RegisteredKind};
use crate::options::{AdaptOptions, Mode, Technique};
use crate::order::OrderIndex;
use crate::replica::{Redistribution, Replica};
use crate::result::StoredResults;
use crate::spatial::SpatialIndex;
use crate::summary::SUMMARY;
use crate::text::TextIndex;
use crate::view::View;

/// Every kind of derived table. A new kind is one more line here.
pub(crate) const KINDS: &[RegisteredKind] = &[
    RegisteredKind::of::<ExtVp>(),         // Semi-joins
    RegisteredKind::of::<Group>(),         // Precomputed star joins
    RegisteredKind::of::<Replica>(),       // Copies of other nodes' rows
    RegisteredKind::of::<TextIndex>(),     // Trigrams
    RegisteredKind::of::<OrderIndex>(),    // Terms in the order of their values
    RegisteredKind::of::<Closure>(),       // What paths reach
    RegisteredKind::of::<SpatialIndex>(),  // Points
    RegisteredKind::of::<View>(),          // The solutions of subqueries
    RegisteredKind::of::<StoredResults>(), // Whole answers
];

/// The kinds whose tables the nodes of a cluster choose together.
pub(crate) const CLUSTER_POLICIES: &[StartClusterPolicy] = &[Redistribution::start];

/// The technique with which equal queries that arrive together run once.
pub(crate) const SHARES_RUNS: Technique = StoredResults::TECHNIQUES[0];

/// Format version 1 had just these kinds, in this order.
pub(crate) const FORMAT_1: Format1Reader = read_format_1::<ExtVp, Group, Replica>;

impl Technique {
    /// Those of every kind, and the summary graph.
    pub fn all() -> Vec<Self> {
        KINDS.iter().flat_map(|kind| kind.techniques).copied().chain([SUMMARY]).collect()
    }

    /// The techniques in a list such as `extvp,groups`. The error says what would be right.
    pub fn parse_list(text: &str) -> Result<Vec<Self>, String> {
        let all = Self::all();
        let find = |name: &str| all.iter().copied().find(|known| known.name().eq_ignore_ascii_case(name));
        let names = text.split(',').map(str::trim).filter(|name| !name.is_empty());
        names.map(find).collect::<Option<_>>().ok_or_else(|| {
            let others: Vec<&str> = all.iter().filter(|known| **known != SUMMARY).map(|known| known.name()).collect();
            format!("some of {} and {}, with commas between them", others.join(", "), SUMMARY.name())
        })
    }
}

impl Default for AdaptOptions {
    fn default() -> Self {
        let half_life = Duration::from_secs(300);
        Self {
            mode: Mode::Background,
            techniques: Technique::all(),
            is_advise_only: false,
            budget: 256 << 20,
            memory: 512 << 20,
            half_life,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::path::{Path, PathBuf};

    use super::KINDS;

    fn sources(folder: &Path) -> Vec<PathBuf> {
        let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
        paths.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] }).collect()
    }

    #[test]
    fn only_this_list_imports_a_kind() {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
        for kind in KINDS {
            let folder = root.join(kind.name);
            assert!(folder.is_dir(), "the kind {} has no folder of its name", kind.name);
            let mut importers = sources(&root);
            importers.retain(|path| {
                !path.starts_with(&folder)
                    && std::fs::read_to_string(path).unwrap().contains(&format!("crate::{}::", kind.name))
            });
            assert_eq!(importers, [root.join("kinds.rs")]);
        }
    }
}
