//! Which imports are allowed.

use std::collections::BTreeMap;

use pathfinding::directed::strongly_connected_components::strongly_connected_components;

use super::modules::{Library, Role};

/// A *part* is a top-level module of the library, and `lib` is `lib.rs` itself.
pub struct Rules {
    /// Every part, from the top. Each may use only those after it.
    pub layers: &'static [&'static str],
    /// The parts whose files may not use each other in a circle. A method call names no file, so in
    /// these a type's own methods must also be in the file that defines it.
    pub without_circles: &'static [&'static str],
}

/// One file's use of another.
struct Import<'a> {
    from: Place<'a>,
    to: Place<'a>,
    role: Role,
    /// As it is written.
    path: String,
    /// Whether the path only passes through `to`, or ends at a module that holds no code.
    is_passing: bool,
}

#[derive(Clone, Copy)]
struct Place<'a> {
    part: &'a str,
    file: &'a str,
}

fn place<'a>(library: &'a Library, module: &[String]) -> Place<'a> {
    let (path, module) = library.modules.get_key_value(module).expect("a module of the library");
    Place { part: path.first().map_or("lib", String::as_str), file: &module.file }
}

fn imports(library: &Library) -> Vec<Import<'_>> {
    let mut imports = Vec::new();
    for (at, module) in &library.modules {
        for (role, path) in &module.mentions {
            let mut add = |to: &[String], is_passing| {
                let (from, to) = (place(library, at), place(library, to));
                imports.push(Import { from, to, role: *role, path: path.join("::"), is_passing });
            };
            match library.resolve(at, path) {
                // A variable that has the name of a module.
                Some(to) if to.is_module && *role == Role::Inline && path.len() == 1 => {}
                Some(to) if to.is_module && to.module.is_empty() => {}
                Some(to) => add(&to.module, !library.modules[&to.module].has_code),
                None => {}
            }
            let on_the_way = (1..path.len()).filter_map(|n| library.resolve_prefix(at, &path[..n]));
            on_the_way.filter(|it| !it.module.is_empty()).for_each(|it| add(&it.module, true));
        }
    }
    imports.retain(|it| it.from.file != it.to.file);
    imports
}

impl Rules {
    /// A message for each breach.
    pub fn faults(&self, library: &Library) -> Vec<String> {
        let imports = imports(library);
        let circles = self.without_circles.iter().flat_map(|part| circles(&imports, part));
        [
            self.unlisted(library),
            self.upward(&imports),
            self.stray_impls(&imports),
            circles.collect(),
        ]
        .concat()
    }

    fn depth(&self, part: &str) -> Option<usize> {
        self.layers.iter().position(|it| *it == part)
    }

    fn unlisted(&self, library: &Library) -> Vec<String> {
        let parts = library.modules.keys().filter(|it| it.len() == 1).map(|it| place(library, it));
        parts
            .filter(|it| self.depth(it.part).is_none())
            .map(|Place { part, file }| format!("{file}: {part} is not in the list of layers"))
            .collect()
    }

    /// One message for each file and each part above it that it uses.
    fn upward(&self, imports: &[Import]) -> Vec<String> {
        let mut faults = BTreeMap::new();
        for Import { from, to, path, .. } in imports {
            if self.depth(from.part).zip(self.depth(to.part)).is_some_and(|(from, to)| to < from) {
                faults.entry((from.file, to.part)).or_insert_with(|| {
                    format!("{} uses `{path}` of {}, which is above it", from.file, to.file)
                });
            }
        }
        faults.into_values().collect()
    }

    fn stray_impls(&self, imports: &[Import]) -> Vec<String> {
        let is_strict = |it: Place| self.without_circles.contains(&it.part);
        imports
            .iter()
            .filter(|it| it.role == Role::InherentImpl && !it.is_passing)
            .filter(|it| is_strict(it.from) || is_strict(it.to))
            .map(|it| format!("{} has `impl {}`, a type of {}", it.from.file, it.path, it.to.file))
            .collect()
    }
}

/// One message for each group of the part's files that all reach each other. A file does not depend
/// on what it only re-exports.
fn circles(imports: &[Import], part: &str) -> Vec<String> {
    let mut edges = BTreeMap::new();
    for Import { from, to, role, path, is_passing } in imports {
        if from.part == part && to.part == part && *role != Role::ReExport && !is_passing {
            edges.entry((from.file, to.file)).or_insert(path);
        }
    }
    let files = Vec::from_iter(edges.keys().map(|edge| edge.0));
    let used_by = |file: &&str| {
        Vec::from_iter(edges.keys().filter(|edge| edge.0 == *file).map(|edge| edge.1))
    };
    let describe = |mut group: Vec<&str>| {
        group.sort_unstable();
        let lines = edges
            .iter()
            .filter(|((from, to), _)| group.contains(from) && group.contains(to))
            .map(|((from, to), path)| format!("\n  {from} uses `{path}` of {to}"));
        format!("a circle among {}:{}", group.join(", "), String::from_iter(lines))
    };
    let groups = strongly_connected_components(&files, used_by);
    let mut faults = Vec::from_iter(groups.into_iter().filter(|it| it.len() > 1).map(describe));
    faults.sort();
    faults
}
