//! A library's modules, the paths that each one names, and where those lead.
//!
//! Comments, attributes and code under `#[cfg(test)]` are left out. A `use` within a function counts
//! for its whole module. Method calls and the names of `macro_rules!` macros are not followed.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use proc_macro2::{Spacing, TokenStream, TokenTree};
use quote::ToTokens;
use syn::parse::{ParseStream, Parser};
use syn::punctuated::Punctuated;
use syn::visit::{self, Visit};
use syn::{Attribute, Expr, ExprLit, Item, ItemMod, Lit, Meta, Token, Type, UseTree, Visibility};

/// The segments of a path.
pub type Segments = Vec<String>;
/// Gives the text of a file, by its path from the folder of `lib.rs`.
type ReadFile<'a> = &'a dyn Fn(&Path) -> Option<String>;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// In a private `use`.
    Import,
    /// In a `use` that others can see.
    ReExport,
    /// In a type, an expression, a pattern or a macro's arguments.
    Inline,
    /// The type of an `impl` block without a trait.
    InherentImpl,
}

#[derive(Default)]
pub struct Module {
    pub file: String,
    /// Whether it has more than `mod` and `use` items.
    pub has_code: bool,
    pub mentions: BTreeSet<(Role, Segments)>,
    defined: BTreeSet<String>,
    imported: Vec<(String, Segments)>,
    globs: Vec<Segments>,
}

/// A module, or something that it defines.
pub struct Target {
    pub module: Segments,
    pub is_module: bool,
}

pub struct Library {
    /// By their paths. That of `lib.rs` is empty.
    pub modules: BTreeMap<Segments, Module>,
}

impl Library {
    pub fn parse(read: ReadFile) -> Self {
        let mut modules = BTreeMap::new();
        Collector { read, modules: &mut modules, at: Vec::new(), folder: PathBuf::new() }
            .collect_file(Path::new("lib.rs"));
        Self { modules }
    }

    /// Where a path that is written in `from` leads, past all re-exports. `None` if that is outside
    /// the library.
    pub fn resolve(&self, from: &[String], path: &[String]) -> Option<Target> {
        self.follow(from, path, false, &mut Vec::new())
    }

    /// The same for the start of a longer path. A module and a function may share a name.
    pub fn resolve_prefix(&self, from: &[String], path: &[String]) -> Option<Target> {
        self.follow(from, path, true, &mut Vec::new())
    }

    fn follow(
        &self,
        from: &[String],
        path: &[String],
        is_prefix: bool,
        under_way: &mut Vec<Segments>,
    ) -> Option<Target> {
        let mut target = Target { module: from.to_vec(), is_module: true };
        for (index, name) in path.iter().enumerate() {
            match name.as_str() {
                // The rest names a variant or an associated item.
                _ if !target.is_module => break,
                "crate" => target.module.clear(),
                "super" => drop(target.module.pop()?),
                "self" => {}
                _ => {
                    let is_prefix = is_prefix || index + 1 < path.len();
                    target = self.look_up(&target.module, name, is_prefix, under_way)?;
                }
            }
        }
        Some(target)
    }

    /// `under_way` holds the names that are being looked up, since imports may lead back to one.
    fn look_up(
        &self,
        within: &[String],
        name: &str,
        is_prefix: bool,
        under_way: &mut Vec<Segments>,
    ) -> Option<Target> {
        let (module, full) = (&self.modules[within], joined(within, name));
        let child = Some(Target { module: full.clone(), is_module: true })
            .filter(|it| self.modules.contains_key(&it.module));
        if is_prefix && child.is_some() {
            return child;
        } else if module.defined.contains(name) {
            return Some(Target { module: within.to_vec(), is_module: false });
        } else if under_way.contains(&full) {
            return None;
        }
        under_way.push(full);
        let named = module.imported.iter().filter(|it| it.0 == name).map(|it| it.1.clone());
        let mut paths = Vec::from_iter(named);
        // Any other meaning of the name hides those that globs bring.
        if paths.is_empty() && child.is_none() {
            paths.extend(module.globs.iter().map(|glob| joined(glob, name)));
        }
        let found = paths.iter().find_map(|path| self.follow(within, path, is_prefix, under_way));
        under_way.pop();
        found.or(child)
    }
}

fn joined(path: &[String], name: impl ToString) -> Segments {
    [path, &[name.to_string()]].concat()
}

fn segments(path: &syn::Path) -> Segments {
    path.segments.iter().map(|it| it.ident.to_string()).collect()
}

/// Whether a piece of syntax is compiled for tests alone.
fn is_for_tests(node: &impl ToTokens) -> bool {
    fn needs_test(condition: &Meta) -> bool {
        match condition {
            Meta::List(list) if list.path.is_ident("cfg") || list.path.is_ident("all") => list
                .parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated)
                .is_ok_and(|all| all.iter().any(needs_test)),
            _ => condition.path().is_ident("test"),
        }
    }
    let attributes = |input: ParseStream| {
        let attributes = Attribute::parse_outer(input)?;
        input.parse::<TokenStream>().map(|_rest| attributes)
    };
    let attributes = attributes.parse2(node.to_token_stream()).expect("it was parsed before");
    attributes.iter().any(|it| needs_test(&it.meta))
}

/// The value of its `#[path]`.
fn given_path(item: &ItemMod) -> Option<String> {
    let attribute = item.attrs.iter().find(|it| it.path().is_ident("path"))?;
    match &attribute.meta.require_name_value().ok()?.value {
        Expr::Lit(ExprLit { lit: Lit::Str(path), .. }) => Some(path.value()),
        _ => None,
    }
}

/// Walks the syntax of one module.
struct Collector<'a> {
    read: ReadFile<'a>,
    modules: &'a mut BTreeMap<Segments, Module>,
    at: Segments,
    /// Where the files of its submodules are.
    folder: PathBuf,
}

impl Collector<'_> {
    fn module(&mut self) -> &mut Module {
        self.modules.entry(self.at.clone()).or_default()
    }

    fn collect_file(&mut self, file: &Path) {
        let name = file.display().to_string();
        let text = (self.read)(file).unwrap_or_else(|| panic!("{name} cannot be read"));
        let syntax = syn::parse_file(&text).unwrap_or_else(|error| panic!("{name}: {error}"));
        self.collect(name, &syntax.items);
    }

    fn collect(&mut self, file: String, items: &[Item]) {
        self.module().file = file;
        for item in items.iter().filter(|it| !is_for_tests(it)) {
            let name = match item {
                Item::Const(it) => Some(&it.ident),
                Item::Enum(it) => Some(&it.ident),
                Item::Fn(it) => Some(&it.sig.ident),
                Item::Macro(it) => it.ident.as_ref(),
                Item::Static(it) => Some(&it.ident),
                Item::Struct(it) => Some(&it.ident),
                Item::Trait(it) => Some(&it.ident),
                Item::Type(it) => Some(&it.ident),
                Item::Union(it) => Some(&it.ident),
                _ => None,
            };
            self.module().defined.extend(name.map(ToString::to_string));
            self.module().has_code |= !matches!(item, Item::Mod(_) | Item::Use(_));
            visit::visit_item(self, item);
        }
    }

    fn collect_use(&mut self, role: Role, prefix: &[String], tree: &UseTree) {
        let (name, alias) = match tree {
            UseTree::Path(it) => {
                return self.collect_use(role, &joined(prefix, &it.ident), &it.tree);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|it| self.collect_use(role, prefix, it));
            }
            UseTree::Glob(_) => {
                self.module().mentions.insert((role, prefix.to_vec()));
                return self.module().globs.push(prefix.to_vec());
            }
            UseTree::Name(it) => (&it.ident, None),
            UseTree::Rename(it) => (&it.ident, Some(it.rename.to_string())),
        };
        let path = if name == "self" { prefix.to_vec() } else { joined(prefix, name) };
        let known_as = alias.or(path.last().cloned()).expect("a path has a segment");
        self.module().mentions.insert((role, path.clone()));
        self.module().imported.push((known_as, path));
    }

    /// Takes each run of names with `::` between them for a path, unless it follows a lone dot.
    fn collect_tokens(&mut self, tokens: TokenStream) {
        let mut paths: Vec<Segments> = Vec::new();
        let mut operator = String::new();
        let mut is_operator_whole = true;
        for token in tokens {
            if let TokenTree::Punct(punct) = &token {
                if is_operator_whole {
                    operator.clear();
                }
                operator.push(punct.as_char());
                is_operator_whole = punct.spacing() == Spacing::Alone;
                continue;
            }
            match (token, std::mem::take(&mut operator).as_str()) {
                (TokenTree::Group(group), _) => self.collect_tokens(group.stream()),
                (TokenTree::Ident(name), "::") => {
                    paths.last_mut().into_iter().for_each(|path| path.push(name.to_string()));
                }
                (TokenTree::Ident(_), "." | "?.") => {}
                (TokenTree::Ident(name), _) => paths.push(vec![name.to_string()]),
                _ => {}
            }
        }
        self.module().mentions.extend(paths.into_iter().map(|path| (Role::Inline, path)));
    }
}

macro_rules! skip_if_for_tests {
    ($($visit:ident: $node:ident),*) => {$(
        fn $visit(&mut self, node: &syn::$node) {
            if !is_for_tests(node) {
                visit::$visit(self, node);
            }
        }
    )*};
}

impl Visit<'_> for Collector<'_> {
    skip_if_for_tests!(
        visit_impl_item: ImplItem, visit_trait_item: TraitItem, visit_stmt: Stmt, visit_arm: Arm,
        visit_field: Field, visit_field_value: FieldValue, visit_variant: Variant
    );

    fn visit_attribute(&mut self, _: &Attribute) {}

    fn visit_visibility(&mut self, _: &Visibility) {}

    fn visit_item_mod(&mut self, item: &ItemMod) {
        let (read, own_file) = (self.read, self.module().file.clone());
        let (at, folder) =
            (joined(&self.at, &item.ident), self.folder.join(item.ident.to_string()));
        let mut child = Collector { read, modules: self.modules, at, folder };
        if let Some((_, items)) = &item.content {
            child.collect(own_file, items);
        } else if let Some(path) = given_path(item) {
            let file = Path::new(&own_file).with_file_name(path);
            child.folder = file.with_file_name("");
            child.collect_file(&file);
        } else {
            let plain = Some(child.folder.with_extension("rs")).filter(|it| read(it).is_some());
            child.collect_file(&plain.unwrap_or(child.folder.join("mod.rs")));
        }
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        let is_private = matches!(item.vis, Visibility::Inherited);
        self.collect_use(if is_private { Role::Import } else { Role::ReExport }, &[], &item.tree);
    }

    fn visit_item_impl(&mut self, item: &syn::ItemImpl) {
        if let (None, Type::Path(it)) = (&item.trait_, &*item.self_ty) {
            self.module().mentions.insert((Role::InherentImpl, segments(&it.path)));
        }
        visit::visit_item_impl(self, item);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.leading_colon.is_none() {
            self.module().mentions.insert((Role::Inline, segments(path)));
        }
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.collect_tokens(call.tokens.clone());
    }
}
