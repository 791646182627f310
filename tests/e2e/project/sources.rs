//! Parses crates, and lists the full paths that each module's code names, however it spells them.
//! Code under `#[cfg(test)]` is left out.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, Item, UseTree};

use crate::support::*;

/// One module's own code, without that of its children.
#[derive(Default)]
pub struct Module {
    /// The items that it defines.
    items: BTreeSet<String>,
    /// Each name that it imports, and the path as it was written.
    imports: Vec<(String, String)>,
    /// The modules and enums that it imports everything from.
    globs: Vec<String>,
    /// Every path that its code has, apart from those in `reexports`.
    paths: BTreeSet<String>,
    /// The paths in its `pub use` items.
    reexports: BTreeSet<String>,
    /// The names of the functions in its `impl` blocks.
    pub methods: BTreeSet<String>,
    /// The methods and associated items that its code names.
    pub calls: BTreeSet<String>,
    pub has_deprecated_item: bool,
}

/// The modules, by their full paths.
#[derive(Default)]
pub struct Sources(BTreeMap<String, Module>);

/// Whether `path` is `prefix`, or something in it.
pub fn is_within(path: &str, prefix: &str) -> bool {
    path.strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with("::"))
}

impl Sources {
    /// Reads all the code that goes into `vccvd` and `vccvctl`.
    pub fn product() -> Self {
        let mut sources = Self::default();
        for (name, root) in [
            ("vccv_common", "vccv-common/src/lib.rs"),
            ("vccv_ebpf", "vccv-ebpf/src/main.rs"),
            ("vccv_user", "vccv-user/src/lib.rs"),
            ("vccvd", "vccv-user/src/bin/vccvd.rs"),
            ("vccvctl", "vccv-user/src/bin/vccvctl.rs"),
        ] {
            let root = source(root);
            sources.add(name, &parse(&root), root.parent().unwrap());
        }
        sources
    }

    /// Reads a crate `sample`, whose modules are all inline.
    pub fn sample(text: &str) -> Self {
        let mut sources = Self::default();
        sources.add("sample", &syn::parse_file(text).unwrap().items, Path::new(""));
        sources
    }

    /// `dir` holds the files of the module's children.
    fn add(&mut self, name: &str, items: &[Item], dir: &Path) {
        let mut module = Module::default();
        for item in items.iter().filter(|item| !is_for_tests(item)) {
            let Item::Mod(child) = item else {
                module.visit_item(item);
                continue;
            };
            module.items.insert(child.ident.to_string());
            let dir = dir.join(child.ident.to_string());
            let items = match &child.content {
                Some((_, items)) => items.clone(),
                None if dir.join("mod.rs").exists() => parse(&dir.join("mod.rs")),
                None => parse(&dir.with_extension("rs")),
            };
            self.add(&format!("{name}::{}", child.ident), &items, &dir);
        }
        self.0.insert(name.to_owned(), module);
    }

    pub fn modules(&self) -> impl Iterator<Item = (&str, &Module)> {
        self.0.iter().map(|(name, module)| (name.as_str(), module))
    }

    /// Describes each use of something in `targets` by `user` or a module in it.
    pub fn uses(&self, user: &str, targets: &[String]) -> Vec<String> {
        assert!(self.0.contains_key(user), "there is no module {user}");
        let modules = self.modules().filter(|(name, _)| is_within(name, user));
        let uses = modules.flat_map(|(name, module)| {
            self.find(name, module.paths.iter().chain(&module.reexports), targets)
        });
        uses.collect()
    }

    /// Does the same for one module alone, and leaves out what it only re-exports.
    pub fn private_uses(&self, name: &str, targets: &[String]) -> Vec<String> {
        self.find(name, self.0[name].paths.iter(), targets)
    }

    fn find<'a>(
        &self,
        module: &str,
        written: impl Iterator<Item = &'a String>,
        targets: &[String],
    ) -> Vec<String> {
        let mut full: BTreeSet<String> = BTreeSet::new();
        written.for_each(|path| self.follow(self.absolute(module, path), &mut full));
        full.retain(|path| targets.iter().any(|target| is_within(path, target)));
        full.iter().map(|path| format!("{module} uses {path}")).collect()
    }

    /// Whether `name` means anything in the module.
    fn has(&self, module: &str, name: &str) -> bool {
        self.0.get(module).is_some_and(|m| m.items.contains(name))
            || !self.origins(module, name).is_empty()
    }

    /// The full paths that a module imports `name` from.
    fn origins(&self, module: &str, name: &str) -> Vec<String> {
        let Some(code) = self.0.get(module).filter(|code| !code.items.contains(name)) else {
            return Vec::new();
        };
        let named = code.imports.iter().filter(|(import, _)| import == name);
        let named: Vec<String> = named.map(|(_, path)| self.start(module, path)).collect();
        if !named.is_empty() {
            return named;
        }
        let offers = |glob: &String| {
            self.0.get(glob).is_some_and(|other| {
                other.items.contains(name) || other.imports.iter().any(|(import, _)| import == name)
            })
        };
        let globs = code.globs.iter().map(|glob| self.start(module, glob));
        globs.filter(offers).map(|glob| format!("{glob}::{name}")).collect()
    }

    /// Makes a path absolute, if it starts with a keyword or with one of the module's own items.
    fn start(&self, module: &str, path: &str) -> String {
        let mut full: Vec<&str> = module.split("::").collect();
        for (index, segment) in path.split("::").enumerate() {
            match segment {
                "crate" => full.truncate(1),
                "super" => drop(full.pop()),
                "self" => {}
                _ if index == 0 && !self.0[module].items.contains(segment) => full = vec![segment],
                _ => full.push(segment),
            }
        }
        full.join("::")
    }

    /// Makes any path absolute. One that starts with an import goes through the module itself.
    fn absolute(&self, module: &str, path: &str) -> String {
        let first = path.split("::").next().unwrap_or(path);
        if self.has(module, first) { format!("{module}::{path}") } else { self.start(module, path) }
    }

    /// Adds a full path to `found`, with all that it stands for by imports and re-exports.
    fn follow(&self, path: String, found: &mut BTreeSet<String>) {
        if !found.insert(path.clone()) {
            return;
        }
        let segments: Vec<&str> = path.split("::").collect();
        for index in 1..segments.len() {
            for origin in self.origins(&segments[..index].join("::"), segments[index]) {
                self.follow(
                    [&[origin.as_str()], &segments[index + 1..]].concat().join("::"),
                    found,
                );
            }
        }
    }
}

fn parse(path: &Path) -> Vec<Item> {
    let text = std::fs::read_to_string(path).unwrap_or_else(|error| panic!("{path:?}: {error}"));
    syn::parse_file(&text).unwrap().items
}

/// Returns an item's attributes, and its name if it has one.
fn heading(item: &Item) -> (&[Attribute], Option<&syn::Ident>) {
    match item {
        Item::Const(item) => (&item.attrs, Some(&item.ident)),
        Item::Enum(item) => (&item.attrs, Some(&item.ident)),
        Item::Fn(item) => (&item.attrs, Some(&item.sig.ident)),
        Item::Mod(item) => (&item.attrs, Some(&item.ident)),
        Item::Static(item) => (&item.attrs, Some(&item.ident)),
        Item::Struct(item) => (&item.attrs, Some(&item.ident)),
        Item::Trait(item) => (&item.attrs, Some(&item.ident)),
        Item::Type(item) => (&item.attrs, Some(&item.ident)),
        Item::Impl(item) => (&item.attrs, None),
        Item::Macro(item) => (&item.attrs, None),
        Item::Use(item) => (&item.attrs, None),
        _ => (&[], None),
    }
}

fn is_for_tests(item: &Item) -> bool {
    let mut lists = heading(item).0.iter().filter_map(|a| a.meta.require_list().ok());
    lists.any(|list| list.path.is_ident("cfg") && list.tokens.to_string() == "test")
}

impl Module {
    fn add_import(&mut self, mut path: Vec<String>, tree: &UseTree, is_public: bool) {
        let (original, name) = match tree {
            UseTree::Path(tree) => {
                path.push(tree.ident.to_string());
                return self.add_import(path, &tree.tree, is_public);
            }
            UseTree::Group(group) => {
                return group
                    .items
                    .iter()
                    .for_each(|t| self.add_import(path.clone(), t, is_public));
            }
            UseTree::Name(tree) => (Some(&tree.ident), None),
            UseTree::Rename(tree) => (Some(&tree.ident), Some(tree.rename.to_string())),
            UseTree::Glob(_) => (None, None),
        };
        path.extend(original.filter(|&ident| ident != "self").map(ToString::to_string));
        match name.or(path.last().cloned()).filter(|_| original.is_some()) {
            Some(name) => self.imports.push((name, path.join("::"))),
            None => self.globs.push(path.join("::")),
        }
        if is_public { &mut self.reexports } else { &mut self.paths }.insert(path.join("::"));
    }

    fn add_path(&mut self, segments: &[String]) {
        self.calls.extend(segments.iter().skip(1).cloned());
        if !segments.is_empty() {
            self.paths.insert(segments.join("::"));
        }
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        self.items.extend(heading(item).1.map(ToString::to_string));
        visit::visit_item(self, item);
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        item.attrs.iter().for_each(|attribute| self.visit_attribute(attribute));
        self.add_import(Vec::new(), &item.tree, matches!(item.vis, syn::Visibility::Public(_)));
    }

    /// `pub(in path)` uses nothing of that module.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_attribute(&mut self, attribute: &Attribute) {
        self.has_deprecated_item |= attribute.path().is_ident("deprecated");
        visit::visit_attribute(self, attribute);
    }

    fn visit_impl_item_fn(&mut self, item: &syn::ImplItemFn) {
        self.methods.insert(item.sig.ident.to_string());
        visit::visit_impl_item_fn(self, item);
    }

    fn visit_expr_method_call(&mut self, call: &syn::ExprMethodCall) {
        self.calls.insert(call.method.to_string());
        visit::visit_expr_method_call(self, call);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.add_path(&path.segments.iter().map(|s| s.ident.to_string()).collect::<Vec<_>>());
        visit::visit_path(self, path);
    }

    /// The arguments of macros and attributes have no grammar, so their paths are found by `::`.
    fn visit_token_stream(&mut self, tokens: &TokenStream) {
        let (mut path, mut punctuation): (Vec<String>, String) = Default::default();
        for token in tokens.clone() {
            match token {
                TokenTree::Punct(punct) => {
                    punctuation.push(punct.as_char());
                    continue;
                }
                TokenTree::Ident(ident) if punctuation == "::" => path.push(ident.to_string()),
                TokenTree::Ident(ident)
                    if punctuation.ends_with('.') && !punctuation.ends_with("..") =>
                {
                    self.calls.insert(ident.to_string());
                }
                TokenTree::Ident(ident) => {
                    self.add_path(&std::mem::replace(&mut path, vec![ident.to_string()]));
                }
                TokenTree::Group(group) => self.visit_token_stream(&group.stream()),
                TokenTree::Literal(_) => {}
            }
            punctuation.clear();
        }
        self.add_path(&path);
    }
}
