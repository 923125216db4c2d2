//! Follows a path to the module that defines what it names.

use super::source::{Mention, ModulePath, Modules};

/// `use log::log` names itself, so imports are followed only this far.
const MAX_IMPORTS: usize = 8;

/// The modules that a path written in `from` leads through, re-exports included.
pub(super) fn modules_behind(
    modules: &Modules,
    from: &[String],
    mention: &Mention,
) -> Vec<ModulePath> {
    let mut walk = Walk { modules, passed: Vec::new() };
    let end = walk.path(from, &mention.path, 0);
    // A lone word in code that is also a module's name is a variable.
    if end.is_some() && mention.path.len() == 1 && !mention.is_import {
        return Vec::new();
    }
    walk.passed
}

struct Walk<'m> {
    modules: &'m Modules,
    passed: Vec<ModulePath>,
}

impl Walk<'_> {
    /// The module that the path names, if it names one.
    fn path(&mut self, from: &[String], path: &[String], depth: usize) -> Option<ModulePath> {
        let mut here = from.to_vec();
        for name in path {
            match name.as_str() {
                "crate" => here.clear(),
                "super" => drop(here.pop()),
                "self" => {}
                name => here = self.name(&here, name, depth)?,
            }
            self.passed.push(here.clone());
        }
        Some(here)
    }

    fn name(&mut self, within: &[String], name: &str, depth: usize) -> Option<ModulePath> {
        let inner = [within, &[name.to_owned()]].concat();
        if self.modules.contains_key(&inner) {
            return Some(inner);
        }
        let module = self.modules.get(within).filter(|_| depth < MAX_IMPORTS)?;
        if let Some(path) = module.imports.get(name) {
            return self.path(within, path, depth + 1);
        }
        module.globs.iter().find_map(|glob| {
            let mut aside = Walk { modules: self.modules, passed: Vec::new() };
            let source = aside.path(within, glob, MAX_IMPORTS)?;
            if self.modules.get(&source)?.items.contains(name) {
                self.passed.push(source.clone());
            }
            self.name(&source, name, depth + 1)
        })
    }
}
