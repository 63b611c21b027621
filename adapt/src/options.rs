//! How a store adapts.

use std::time::Duration;

/// One way of adapting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Technique {
    /// The semi-join of two patterns.
    ExtVp,
    /// The semi-join of a pattern with several hops, or with a dominant constant.
    Hops,
    /// The columns of a star, aligned by row.
    Groups,
    /// The summary graph.
    Summary,
    /// In a cluster, copies of other nodes' rows around the core of a hot shape.
    Replicas,
}

impl Technique {
    /// Each with its name in settings.
    pub const NAMED: [(&str, Self); 5] = [
        ("extvp", Self::ExtVp),
        ("hops", Self::Hops),
        ("groups", Self::Groups),
        ("summary", Self::Summary),
        ("replicas", Self::Replicas),
    ];

    /// The techniques in a list such as `extvp,groups`. The error says what would be right.
    pub fn parse_list(text: &str) -> Result<Vec<Self>, String> {
        let find = |name: &str| {
            Self::NAMED.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, technique)| *technique)
        };
        let names = text.split(',').map(str::trim).filter(|name| !name.is_empty());
        names
            .map(find)
            .collect::<Option<_>>()
            .ok_or_else(|| "some of extvp, hops, groups, summary and replicas, with commas between them".into())
    }
}

/// Who runs the advisor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// A thread of its own.
    Background,
    /// The calls to [`crate::Adaptation::advise`].
    Manual,
    /// Nobody. The saved tables can be listed and dropped, and no query reads them.
    Off,
}

/// How a store adapts.
#[derive(Clone, Debug)]
pub struct AdaptOptions {
    /// Who runs the advisor.
    pub mode: Mode,
    /// What it may build.
    pub techniques: Vec<Technique>,
    /// The most bytes that derived tables may take on disk.
    pub budget: u64,
    /// The most memory for a trial of a query, or for forming the summary graph.
    pub memory: usize,
    /// The time in which heat halves.
    pub half_life: Duration,
}

impl Default for AdaptOptions {
    fn default() -> Self {
        let techniques = Technique::NAMED.map(|(_, technique)| technique).into();
        let half_life = Duration::from_secs(300);
        Self { mode: Mode::Background, techniques, budget: 256 << 20, memory: 512 << 20, half_life }
    }
}
