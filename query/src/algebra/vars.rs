//! Variables as small numbers, and sets of them.

use std::ops::{BitAnd, BitOr, BitOrAssign, Sub};

/// A variable, and the index of its column in a batch. One name in two subqueries is two variables.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub(crate) struct Var(pub usize);

/// A bit for each variable. Missing words are zero.
#[derive(Clone, Debug, Default)]
pub(crate) struct VarSet(Vec<u64>);

impl VarSet {
    pub(crate) fn insert(&mut self, var: Var) {
        if self.0.len() <= var.0 / 64 {
            self.0.resize(var.0 / 64 + 1, 0);
        }
        self.0[var.0 / 64] |= 1 << (var.0 % 64);
    }

    #[inline]
    pub(crate) fn contains(&self, var: Var) -> bool {
        self.word(var.0 / 64) >> (var.0 % 64) & 1 == 1
    }

    #[inline]
    fn word(&self, index: usize) -> u64 {
        self.0.get(index).copied().unwrap_or(0)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.iter().all(|word| *word == 0)
    }

    pub(crate) fn is_subset(&self, other: &Self) -> bool {
        self.0.iter().enumerate().all(|(index, word)| word & !other.word(index) == 0)
    }

    pub(crate) fn intersects(&self, other: &Self) -> bool {
        self.0.iter().zip(&other.0).any(|(a, b)| a & b != 0)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Var> + '_ {
        self.0.iter().enumerate().flat_map(|(index, &word)| {
            // Each step clears the lowest bit that is set.
            let remaining = std::iter::successors(Some(word), |word| Some(word & word.wrapping_sub(1)));
            remaining.take_while(|word| *word != 0).map(move |word| Var(index * 64 + word.trailing_zeros() as usize))
        })
    }

    fn combine(&self, other: &Self, combine: fn(u64, u64) -> u64) -> Self {
        Self((0..self.0.len().max(other.0.len())).map(|index| combine(self.word(index), other.word(index))).collect())
    }
}

impl Extend<Var> for VarSet {
    fn extend<I: IntoIterator<Item = Var>>(&mut self, vars: I) {
        vars.into_iter().for_each(|var| self.insert(var));
    }
}

impl FromIterator<Var> for VarSet {
    fn from_iter<I: IntoIterator<Item = Var>>(vars: I) -> Self {
        let mut set = Self::default();
        set.extend(vars);
        set
    }
}

impl BitOr for &VarSet {
    type Output = VarSet;

    fn bitor(self, other: Self) -> VarSet {
        self.combine(other, |a, b| a | b)
    }
}

impl BitAnd for &VarSet {
    type Output = VarSet;

    fn bitand(self, other: Self) -> VarSet {
        self.combine(other, |a, b| a & b)
    }
}

impl Sub for &VarSet {
    type Output = VarSet;

    fn sub(self, other: Self) -> VarSet {
        self.combine(other, |a, b| a & !b)
    }
}

impl BitOrAssign<&Self> for VarSet {
    fn bitor_assign(&mut self, other: &Self) {
        self.0.resize(self.0.len().max(other.0.len()), 0);
        self.0.iter_mut().zip(&other.0).for_each(|(word, other)| *word |= other);
    }
}

/// So many uses that a hidden variable never looks unread, with room to count more.
const HIDDEN_USES: u32 = u32::MAX / 2;

/// Every variable of one query.
#[derive(Default)]
pub(crate) struct Variables {
    names: Vec<String>,
    /// By variable, how often the query mentions it.
    uses: Vec<u32>,
}

impl Variables {
    /// The variables of a part of another node's query, from a list of their uses.
    pub(crate) fn unnamed(all_uses: impl Iterator<Item = Var>) -> Self {
        let mut uses = Vec::new();
        for var in all_uses {
            uses.resize(uses.len().max(var.0 + 1), 0);
            uses[var.0] += 1;
        }
        Self { names: vec![String::new(); uses.len()], uses }
    }

    pub(crate) fn len(&self) -> usize {
        self.names.len()
    }

    /// A variable that the query does not name is shown by its number.
    pub(crate) fn add(&mut self, name: Option<&str>) -> Var {
        self.names.push(name.map_or_else(|| format!("_{}", self.names.len()), |name| format!("?{name}")));
        self.uses.push(0);
        Var(self.names.len() - 1)
    }

    pub(crate) fn name(&self, var: Var) -> &str {
        &self.names[var.0]
    }

    /// Counts one more mention of the variable, and hands it back.
    pub(crate) fn note_use(&mut self, var: Var) -> Var {
        self.uses[var.0] += 1;
        var
    }

    /// For a variable whose uses are not counted.
    pub(crate) fn add_hidden(&mut self) -> Var {
        let var = self.add(None);
        self.uses[var.0] = HIDDEN_USES;
        var
    }

    pub(crate) fn is_hidden(&self, var: Var) -> bool {
        self.uses[var.0] >= HIDDEN_USES
    }

    /// Whether `uses` mentions are all that the variable has.
    pub(crate) fn is_used_only(&self, var: Var, uses: usize) -> bool {
        self.uses[var.0] as usize == uses
    }

    /// Whether the query mentions the variable just once, so that only the number of its values can matter.
    pub(crate) fn is_used_once(&self, var: Var) -> bool {
        self.uses[var.0] == 1
    }
}
