//! Filter pushdown: a condition is applied as soon as its variables are bound, and not where it was written.

use crate::algebra::{Expression, LogicalNode, Var, VarSet};

/// A condition that waits for its variables to be bound.
#[derive(Clone)]
pub(super) struct PendingFilter<'a> {
    pub condition: &'a Expression,
    pub needs: VarSet,
    /// The logical operator that has the condition.
    pub operator: Option<&'a LogicalNode>,
}

/// The conditions of the operators that are being planned, the outermost first.
#[derive(Clone, Default)]
pub(super) struct PendingFilters<'a>(Vec<PendingFilter<'a>>);

impl<'a> PendingFilters<'a> {
    /// Has `condition` wait for those of its variables that are `visible` to it. It sees any other as unbound.
    pub(super) fn add(&mut self, condition: &'a Expression, visible: &VarSet, operator: Option<&'a LogicalNode>) {
        self.0.push(PendingFilter { condition, needs: &condition.mentioned & visible, operator });
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &PendingFilter<'a>> {
        self.0.iter()
    }

    pub(super) fn waits_for(&self, var: Var) -> bool {
        self.0.iter().any(|filter| filter.needs.contains(var))
    }

    /// Whether a condition waits for nothing but `var`, once the rows have `certain`.
    pub(super) fn waits_only_for(&self, var: Var, certain: &VarSet) -> bool {
        self.0.iter().any(|filter| (&filter.needs - certain).iter().eq([var]))
    }

    /// Takes the conditions whose variables are all `certain`.
    pub(super) fn take_ready(&mut self, certain: &VarSet) -> Vec<PendingFilter<'a>> {
        self.0.extract_if(.., |filter| filter.needs.is_subset(certain)).collect()
    }

    /// As [`Self::take_ready`], but leaves those with an `EXISTS`, which is too dear for the middle of a basic pattern.
    pub(super) fn take_ready_and_cheap(&mut self, certain: &VarSet) -> Vec<PendingFilter<'a>> {
        self.0.extract_if(.., |filter| filter.needs.is_subset(certain) && filter.condition.exists.is_empty()).collect()
    }

    /// Takes those of one operator's `conditions` that still wait, because some variable never became certain.
    pub(super) fn take_remaining(&mut self, conditions: &[Expression]) -> Vec<&'a Expression> {
        let is_listed =
            |filter: &mut PendingFilter<'_>| conditions.as_ptr_range().contains(&std::ptr::from_ref(filter.condition));
        self.0.extract_if(.., is_listed).map(|filter| filter.condition).collect()
    }
}

#[cfg(test)]
mod tests {
    use crate::plan::testing::{people, steps};

    #[test]
    fn a_condition_is_applied_as_soon_as_its_variables_are_bound() {
        let plan = steps(&people(), "SELECT * { ?a :age ?n OPTIONAL { ?a :knows+ ?b } FILTER(?n > 1 && isIRI(?b)) }");
        let position = |start: &str| plan.iter().position(|step| step.starts_with(start)).unwrap();
        assert!(position("Filter (?n > 1)") < position("Optional"), "{plan:?}");
        // `?b` never becomes certain, so its condition stays where it was written.
        assert_eq!(position("Filter isIRI(?b)"), plan.len() - 1, "{plan:?}");
    }

    #[test]
    fn a_random_condition_is_not_pushed_down() {
        let plan = steps(&people(), "SELECT * { ?a :age ?n ; :knows ?b FILTER(RAND() < 1) }");
        assert_eq!(plan.last().unwrap(), "Filter (RAND() < 1)");
    }

    #[test]
    fn exists_waits_for_the_end_of_a_basic_pattern() {
        let plan =
            steps(&people(), "SELECT * { ?a :wrote [] ; :knows ?b . ?b :age ?n FILTER EXISTS { ?a :knows+ ?a } }");
        let exists = plan.iter().position(|step| step.starts_with("Exists")).unwrap();
        assert_eq!(plan[..3], ["Seed ?a", "Expand ?b", "Expand ?n"]);
        assert_eq!(exists, 3);
    }
}
