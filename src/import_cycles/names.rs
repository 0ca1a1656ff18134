//! Collects the names that one module defines, imports and mentions.

use std::{collections::BTreeSet, mem};

use proc_macro2::{TokenStream, TokenTree};
use syn::{
    Attribute, ImplItem, Item, ItemMod, UseTree, Visibility,
    visit::{self, Visit},
};

/// The segments of a path such as `crate::client::Error`.
pub type Path = Vec<String>;

#[derive(Default)]
pub struct Names {
    pub defined: BTreeSet<String>,
    /// Each name that a `use` brings in, with its path. A `use` in a function counts as well.
    pub imported: Vec<(String, Path)>,
    /// The path before each `::*`.
    pub globs: Vec<Path>,
    /// Every path in the code, and that of every `use` but a re-export.
    pub mentioned: BTreeSet<Path>,
    pub submodules: Vec<ItemMod>,
}

impl Names {
    pub fn of(items: &[Item]) -> Self {
        let mut names = Self::default();
        for item in items {
            let (attributes, name) = attributes_and_name(item);
            if let Some(name) = name.filter(|_| !is_test_only(attributes)) {
                names.defined.insert(name.to_string());
            }
            names.visit_item(item);
        }
        names
    }

    fn add_use(&mut self, mut path: Path, tree: &UseTree, is_re_export: bool) {
        let (last, rename) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_use(path, &step.tree, is_re_export);
            }
            UseTree::Group(group) => {
                for tree in &group.items {
                    self.add_use(path.clone(), tree, is_re_export);
                }
                return;
            }
            UseTree::Glob(_) => return self.globs.push(path),
            UseTree::Name(name) => (&name.ident, None),
            UseTree::Rename(rename) => (&rename.ident, Some(rename.rename.to_string())),
        };
        if last != "self" {
            path.push(last.to_string());
        }
        if !is_re_export {
            self.mentioned.insert(path.clone());
        }
        self.imported.push((rename.unwrap_or_else(|| path[path.len() - 1].clone()), path));
    }
}

impl Visit<'_> for Names {
    fn visit_item(&mut self, item: &Item) {
        match item {
            _ if is_test_only(attributes_and_name(item).0) => {}
            Item::Mod(module) => self.submodules.push(module.clone()),
            Item::Use(item) => {
                self.add_use(Path::new(), &item.tree, !matches!(item.vis, Visibility::Inherited));
            }
            _ => visit::visit_item(self, item),
        }
    }

    fn visit_impl_item(&mut self, item: &ImplItem) {
        match item {
            ImplItem::Fn(function) if is_test_only(&function.attrs) => {}
            ImplItem::Const(constant) if is_test_only(&constant.attrs) => {}
            _ => visit::visit_impl_item(self, item),
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.mentioned.insert(path.segments.iter().map(|s| s.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    /// The path in `pub(in path)` imports nothing.
    fn visit_visibility(&mut self, _: &Visibility) {}

    /// The arguments of a macro or an attribute are not parsed, so each `a::b::c` counts as a path.
    fn visit_token_stream(&mut self, tokens: &TokenStream) {
        let mut path = Path::new();
        let mut punctuation = String::new();
        for token in tokens.clone() {
            match token {
                TokenTree::Punct(mark) => punctuation.push(mark.as_char()),
                TokenTree::Ident(name) => {
                    let before = mem::take(&mut punctuation);
                    if before != "::" {
                        self.mentioned.insert(mem::take(&mut path));
                    }
                    let is_field_or_method = before.ends_with('.') && !before.ends_with("..");
                    if !is_field_or_method {
                        path.push(name.to_string());
                    }
                }
                TokenTree::Group(group) => self.visit_token_stream(&group.stream()),
                TokenTree::Literal(_) => {}
            }
        }
        self.mentioned.insert(path);
    }
}

/// A module's name is left out, because a function may have the same one.
fn attributes_and_name(item: &Item) -> (&[Attribute], Option<&syn::Ident>) {
    match item {
        Item::Const(item) => (&item.attrs, Some(&item.ident)),
        Item::Enum(item) => (&item.attrs, Some(&item.ident)),
        Item::Fn(item) => (&item.attrs, Some(&item.sig.ident)),
        Item::Macro(item) => (&item.attrs, item.ident.as_ref()),
        Item::Static(item) => (&item.attrs, Some(&item.ident)),
        Item::Struct(item) => (&item.attrs, Some(&item.ident)),
        Item::Trait(item) => (&item.attrs, Some(&item.ident)),
        Item::Type(item) => (&item.attrs, Some(&item.ident)),
        Item::Impl(item) => (&item.attrs, None),
        Item::Mod(item) => (&item.attrs, None),
        Item::Use(item) => (&item.attrs, None),
        _ => (&[], None),
    }
}

fn is_test_only(attributes: &[Attribute]) -> bool {
    attributes.iter().filter_map(|attribute| attribute.meta.require_list().ok()).any(|list| {
        let condition = list.tokens.to_string().replace(' ', "");
        list.path.is_ident("cfg") && (condition == "test" || condition.starts_with("all(test,"))
    })
}
