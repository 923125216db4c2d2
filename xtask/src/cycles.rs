//! `cargo xtask cycles`: no two sibling modules of a library may depend on each other, directly or
//! through others. A module depends on whatever it, or any module inside it, names outside tests.

mod names;
mod source;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Result, ensure};

use self::source::{ModulePath, Modules};
use crate::workspace::Workspace;

/// For each module, the siblings that it depends on, each with one place that shows it.
type Graph = BTreeMap<ModulePath, BTreeMap<ModulePath, String>>;

pub(crate) fn check(workspace: &Workspace) -> Result<()> {
    let mut faults = Vec::new();
    for package in workspace.packages.iter().filter(|package| package.is_published) {
        let Some(library) = &package.library else { continue };
        let found = cycles(library)?;
        faults.extend(found.iter().map(|cycle| format!("{}: {cycle}", package.name)));
    }
    ensure!(faults.is_empty(), "modules import each other:\n{}", faults.join("\n"));
    Ok(())
}

/// Describes each group of modules that can all reach each other, in the crate with this root file.
fn cycles(root: &Path) -> Result<Vec<String>> {
    let graph = dependencies(&source::read(root)?);
    let reach: BTreeMap<_, _> = graph.keys().map(|from| (from, reachable(&graph, from))).collect();
    let groups = reach.iter().map(|(from, reached)| {
        let leads_back = |to: &&ModulePath| reach.get(to).is_some_and(|back| back.contains(from));
        reached.iter().copied().filter(leads_back).collect::<BTreeSet<_>>()
    });
    let groups: BTreeSet<_> = groups.filter(|group| !group.is_empty()).collect();
    Ok(groups.iter().map(|group| describe(&graph, group)).collect())
}

fn dependencies(modules: &Modules) -> Graph {
    let mut graph = Graph::new();
    for (from, module) in modules {
        for mention in &module.mentions {
            for to in names::modules_behind(modules, from, mention) {
                let shared = from.iter().zip(&to).take_while(|(own, other)| own == other).count();
                if shared < from.len().min(to.len()) {
                    let place = || format!("{} names {}", module.file, mention.path.join("::"));
                    let siblings = graph.entry(from[..=shared].to_vec()).or_default();
                    siblings.entry(to[..=shared].to_vec()).or_insert_with(place);
                }
            }
        }
    }
    graph
}

fn reachable<'g>(graph: &'g Graph, from: &'g ModulePath) -> BTreeSet<&'g ModulePath> {
    let (mut reached, mut pending) = (BTreeSet::new(), vec![from]);
    while let Some(module) = pending.pop() {
        let next = graph.get(module).into_iter().flat_map(BTreeMap::keys);
        pending.extend(next.filter(|to| reached.insert(*to)));
    }
    reached
}

fn describe(graph: &Graph, group: &BTreeSet<&ModulePath>) -> String {
    let mut lines = vec![Vec::from_iter(group.iter().map(|module| module.join("::"))).join(", ")];
    for &from in group {
        for (to, place) in graph[from].iter().filter(|(to, _)| group.contains(to)) {
            lines.push(format!("    {} -> {}: {place}", from.join("::"), to.join("::")));
        }
    }
    lines.join("\n")
}
