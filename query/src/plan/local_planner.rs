//! The way back to the planner of SPARQL's operators, for the planners that it calls.

use super::builder::PlanBuilder;
use super::join_order::JoinInput;
use super::planning::Planning;
use crate::algebra::LogicalNode;
use crate::error::Result;

/// Plans whatever runs on this node.
pub(super) trait LocalPlanner<'a> {
    fn planning(&mut self) -> &mut Planning<'a>;

    /// Adds the steps that join the rows so far with the solutions of `node`.
    fn join(&mut self, node: &'a LogicalNode, builder: &mut PlanBuilder<'a>) -> Result<()>;

    /// As [`Self::join`], with all of `inputs`. Their triple patterns are matched in this node's tables.
    fn join_locally(&mut self, inputs: Vec<JoinInput<'a>>, builder: &mut PlanBuilder<'a>) -> Result<()>;

    /// Applies the pin and each pending filter, if its variables have become certain.
    fn apply_ready_filters(&mut self, builder: &mut PlanBuilder<'a>) -> Result<()>;
}
