//! Works out what a sticky graph needs of the one worker that runs all its sticky steps.

use std::{collections::BTreeSet, sync::Arc};

use limpet_crds::{FieldError, Memoize};

use super::{
    graph::Graph,
    needs::Needs,
    source::in_template,
    step::{GraphId, Kind, StepPlan},
};
use crate::purpose::Purpose;

/// Sets `binding_needs` in each graph. `templates` names the graphs after the first.
pub fn set_binding_needs(graphs: &mut [Graph], templates: &[&str], purpose: Purpose) -> Result<(), FieldError> {
    for index in 0..graphs.len() {
        let needs = binding_needs(GraphId(index), graphs, templates, purpose)?;
        graphs[index].binding_needs = needs.map(|needs| Arc::new(Needs { state: true, ..needs }));
    }
    Ok(())
}

/// Merges the needs of all sticky steps that can run in a group that `leader` leads, including those of children.
fn binding_needs(
    leader: GraphId,
    graphs: &[Graph],
    templates: &[&str],
    purpose: Purpose,
) -> Result<Option<Needs>, FieldError> {
    let locate = |graph: GraphId, error| match graph.0.checked_sub(1).and_then(|index| templates.get(index)) {
        Some(name) => in_template(name, error),
        None => error,
    };
    let leads_a_group = graphs[leader.0].is_sticky();
    let mut of_steps = None::<Needs>;
    let mut of_parents = Needs::default();

    // A template can be reached both as a sticky child and as one that is not, so each visit records which.
    let mut unvisited = vec![(leader, leads_a_group)];
    let mut seen = BTreeSet::from_iter(unvisited.clone());
    while let Some((id, is_sticky)) = unvisited.pop() {
        let graph = &graphs[id.0];
        for step in &graph.steps {
            match &step.kind {
                Kind::Wait(_) => {}
                Kind::Work(work) => {
                    if is_sticky && !step.opts_out {
                        purpose.check(|| check_memo_key(step)).map_err(|error| locate(id, error))?;
                    }
                    if leads_a_group && is_sticky && !step.opts_out {
                        let merged = of_steps.unwrap_or_default().merge(&work.needs, &step.path);
                        of_steps = Some(merged.map_err(|error| locate(id, error))?);
                    }
                }
                Kind::Child(child) => {
                    let child_graph = &graphs[child.graph.0];
                    let is_child_sticky = child_graph.is_sticky_as_child(step, is_sticky);
                    if is_child_sticky {
                        let root = &graphs[GraphId::ROOT.0];
                        purpose.check(|| check_timeout(root, step, child_graph)).map_err(|error| locate(id, error))?;
                    }
                    if leads_a_group && is_sticky && is_child_sticky {
                        of_parents = of_parents.merge(&graph.own_needs, "spec").map_err(|error| locate(id, error))?;
                    }
                    if seen.insert((child.graph, is_child_sticky)) {
                        unvisited.push((child.graph, is_child_sticky));
                    }
                }
            }
        }
    }
    let Some(of_steps) = of_steps else { return Ok(None) };
    of_steps.merge(&of_parents, "spec").map(Some).map_err(|error| locate(leader, error))
}

/// Checks a step that is sticky, perhaps only because of its parent, which its own spec does not show.
fn check_memo_key(step: &StepPlan) -> Result<(), FieldError> {
    if step.memoize().is_some_and(|memoize| memoize.key.is_none()) {
        return Err(FieldError::new(format!("{}.memoize.key", step.path), Memoize::STICKY_NEEDS_KEY));
    }
    Ok(())
}

/// Checks that something bounds the wait of a hard child that has a binding of its own.
fn check_timeout(root: &Graph, step: &StepPlan, child: &Graph) -> Result<(), FieldError> {
    let has_timeout = root.timeout.is_some() || child.timeout.is_some() || step.timeout.is_some();
    if child.is_hard() && !root.is_sticky() && !has_timeout {
        return Err(FieldError::new(format!("{}.timeout", step.path), "a hard child needs a timeout"));
    }
    Ok(())
}
