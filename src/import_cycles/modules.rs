//! Reads a crate's modules, and resolves each path to the file that defines its item.

use std::collections::{BTreeMap, BTreeSet};

use super::names::Names;

/// Gives the text of a file, by its path below the source folder.
type Read<'a> = &'a dyn Fn(&str) -> Option<String>;

/// One file's use of an item that another file defines.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Import {
    pub from: String,
    pub to: String,
    pub item: String,
}

struct Module {
    file: String,
    parent: Option<usize>,
    children: BTreeMap<String, usize>,
    names: Names,
}

/// What a path stands for. One name can be both a module and a function.
enum Target {
    Module(usize),
    Item(usize, String),
}

/// The lookups under way, as a module and a name. Globs and `use x::x` can lead back to one.
type Lookups = Vec<(usize, String)>;

/// Modules refer to each other by their index here. The root is the first.
pub struct Crate(Vec<Module>);

impl Crate {
    pub fn parse(read: Read<'_>) -> Self {
        let mut modules = Self(Vec::new());
        let (file, items) = parse_first(read, &["lib.rs".into()]);
        modules.add(read, None, "", file, &items);
        modules
    }

    /// Adds a module, and its submodules, whose files are in `folder`.
    fn add(
        &mut self,
        read: Read<'_>,
        parent: Option<usize>,
        folder: &str,
        file: String,
        items: &[syn::Item],
    ) -> usize {
        let index = self.0.len();
        let mut names = Names::of(items);
        let submodules = std::mem::take(&mut names.submodules);
        self.0.push(Module { file: file.clone(), parent, children: BTreeMap::new(), names });
        for submodule in submodules {
            let stem = format!("{folder}{}", submodule.ident);
            let (file, items) = match submodule.content {
                Some((_, items)) => (file.clone(), items),
                None => parse_first(read, &[format!("{stem}.rs"), format!("{stem}/mod.rs")]),
            };
            let child = self.add(read, Some(index), &format!("{stem}/"), file, &items);
            self.0[index].children.insert(submodule.ident.to_string(), child);
        }
        index
    }

    pub fn imports(&self) -> BTreeSet<Import> {
        let mut imports = BTreeSet::new();
        for (index, Module { file, names, .. }) in self.0.iter().enumerate() {
            for path in names.mentioned.iter().chain(&names.globs) {
                for target in self.resolve(index, path, &mut Lookups::new()) {
                    if let Target::Item(module, item) = target
                        && self.0[module].file != *file
                    {
                        let to = self.0[module].file.clone();
                        imports.insert(Import { from: file.clone(), to, item });
                    }
                }
            }
        }
        imports
    }

    /// Empty for a path into another crate, and for a local variable.
    fn resolve(&self, module: usize, path: &[String], lookups: &mut Lookups) -> Vec<Target> {
        let mut targets = vec![Target::Module(module)];
        for (position, name) in path.iter().enumerate() {
            let next_module = targets.iter().find_map(|target| match target {
                Target::Module(module) => Some(*module),
                Target::Item(..) => None,
            });
            // The rest of the path is a variant or an associated item.
            let Some(module) = next_module else { break };
            targets = self.look_up(module, name, lookups);
            // A module that shows no such name must define it through a macro.
            if position > 0 && targets.is_empty() && !self.may_re_export(module, name) {
                targets.push(Target::Item(module, name.clone()));
            }
        }
        targets
    }

    fn may_re_export(&self, module: usize, name: &str) -> bool {
        let names = &self.0[module].names;
        !names.globs.is_empty() || names.imported.iter().any(|(imported, _)| imported == name)
    }

    fn look_up(&self, module: usize, name: &str, lookups: &mut Lookups) -> Vec<Target> {
        let Module { parent, children, names, .. } = &self.0[module];
        match name {
            "crate" => return vec![Target::Module(0)],
            "self" => return vec![Target::Module(module)],
            "super" => return Vec::from_iter(parent.map(Target::Module)),
            _ => {}
        }
        let mut targets = Vec::from_iter(children.get(name).copied().map(Target::Module));
        if names.defined.contains(name) {
            targets.push(Target::Item(module, name.to_owned()));
        }
        let lookup = (module, name.to_owned());
        if lookups.contains(&lookup) {
            return targets;
        }
        lookups.push(lookup);
        let mut is_shadowing_globs = !targets.is_empty();
        for (_, path) in names.imported.iter().filter(|(imported, _)| imported == name) {
            is_shadowing_globs = true;
            targets.extend(self.resolve(module, path, lookups));
        }
        if !is_shadowing_globs {
            for glob in &names.globs {
                for source in self.resolve(module, glob, lookups) {
                    if let Target::Module(source) = source {
                        targets.extend(self.look_up(source, name, lookups));
                    }
                }
            }
        }
        lookups.pop();
        targets
    }
}

/// The name and the items of the first of `files` that exists.
fn parse_first(read: Read<'_>, files: &[String]) -> (String, Vec<syn::Item>) {
    let found = files.iter().find_map(|file| Some((file, read(file)?)));
    let (file, text) = found.unwrap_or_else(|| panic!("cannot read {}", files.join(" or ")));
    let parsed = syn::parse_file(&text).unwrap_or_else(|error| panic!("{file}: {error}"));
    (file.clone(), parsed.items)
}
