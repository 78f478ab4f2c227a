//! No files of a crate import each other in a circle.
//!
//! A path counts against the file that defines what it names, however it is re-exported. So a `lib.rs` or
//! `mod.rs` that only declares and re-exports is in no circle. Code under `#[cfg(test)]` is left out.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

const DEFINING: [&str; 8] = ["const", "enum", "fn", "static", "struct", "trait", "type", "union"];

/// The segments of a path.
type Name = Vec<String>;

#[derive(Default)]
struct Module {
    file: PathBuf,
    defined: BTreeSet<String>,
    imported: BTreeMap<String, Name>,
    globs: Vec<Name>,
    mentioned: Vec<Name>,
}

/// A crate's modules, by their path from its root.
#[derive(Default)]
struct Crate(BTreeMap<Name, Module>);

enum Target {
    Module(Name),
    /// Something that this module defines.
    ItemOf(Name),
}

fn trees(stream: TokenStream) -> Vec<TokenTree> {
    stream.into_iter().collect()
}

fn is_punct(tree: &TokenTree, mark: char) -> bool {
    matches!(tree, TokenTree::Punct(punct) if punct.as_char() == mark)
}

fn is_block(tree: &TokenTree) -> bool {
    matches!(tree, TokenTree::Group(group) if group.delimiter() == Delimiter::Brace)
}

fn joined(name: &[String], last: impl ToString) -> Name {
    [name, &[last.to_string()]].concat()
}

impl Module {
    /// Reads what follows `use`.
    fn import(&mut self, prefix: &[String], tree: &[TokenTree]) {
        let mut name = prefix.to_vec();
        let mut alias = None;
        for (place, token) in tree.iter().enumerate() {
            match token {
                TokenTree::Ident(word) if word == "as" => {
                    alias = Some(tree[place + 1].to_string());
                    break;
                }
                TokenTree::Ident(word) if word == "self" && !name.is_empty() => {}
                TokenTree::Ident(word) => name.push(word.to_string()),
                TokenTree::Group(group) => {
                    let branches = trees(group.stream());
                    let branches =
                        branches.split(|token| is_punct(token, ',')).filter(|branch| !branch.is_empty());
                    return branches.for_each(|branch| self.import(&name, branch));
                }
                _ if is_punct(token, '*') => return self.globs.push(name),
                _ => {}
            }
        }
        let Some(last) = alias.or(name.last().cloned()) else { return };
        self.imported.insert(last, name.clone());
        self.mentioned.push(name);
    }
}

impl Crate {
    fn read(root: &Path) -> Self {
        let mut found = Self::default();
        found.read_file(&[], root, root.parent().unwrap());
        found
    }

    fn read_file(&mut self, module: &[String], file: &Path, source: &Path) {
        let stream = std::fs::read_to_string(file).unwrap().parse().unwrap();
        self.0.insert(module.to_vec(), Module { file: file.into(), ..Module::default() });
        self.scan(module, &trees(stream), source);
    }

    fn scan(&mut self, at: &[String], mut tokens: &[TokenTree], source: &Path) {
        use TokenTree::{Group, Ident};
        while !tokens.is_empty() {
            let module = self.0.get_mut(at).unwrap();
            let end = |is_end: &dyn Fn(&TokenTree) -> bool| {
                tokens.iter().position(is_end).unwrap_or(tokens.len() - 1)
            };
            let taken = match tokens {
                [mark, Group(attribute), ..]
                    if is_punct(mark, '#') && attribute.to_string().replace(' ', "") == "[cfg(test)]" =>
                {
                    end(&|token| is_block(token) || is_punct(token, ';')) + 1
                }
                [Ident(word), next, ..] if word == "use" && !is_punct(next, '<') => {
                    let end = end(&|token| is_punct(token, ';'));
                    module.import(&[], &tokens[1..end]);
                    end
                }
                [Ident(word), Ident(name), Group(body), ..] if word == "mod" => {
                    let inner = Module { file: module.file.clone(), ..Module::default() };
                    self.0.insert(joined(at, name), inner);
                    self.scan(&joined(at, name), &trees(body.stream()), source);
                    3
                }
                [Ident(word), Ident(name), ..] if word == "mod" => {
                    let child = joined(at, name);
                    let place = source.join(child.join("/"));
                    let file = if place.join("mod.rs").exists() {
                        place.join("mod.rs")
                    } else {
                        place.with_extension("rs")
                    };
                    self.read_file(&child, &file, source);
                    2
                }
                [Ident(word), Ident(name), ..] if DEFINING.iter().any(|defining| word == defining) => {
                    module.defined.insert(name.to_string());
                    1
                }
                [Ident(first), ..] => {
                    let mut name = vec![first.to_string()];
                    for step in tokens[1..].chunks(3) {
                        match step {
                            [one, two, Ident(next)] if is_punct(one, ':') && is_punct(two, ':') => {
                                name.push(next.to_string())
                            }
                            _ => break,
                        }
                    }
                    let taken = 3 * name.len() - 2;
                    module.mentioned.extend((name.len() > 1).then_some(name));
                    taken
                }
                [Group(group), ..] => {
                    self.scan(at, &trees(group.stream()), source);
                    1
                }
                _ => 1,
            };
            tokens = &tokens[taken..];
        }
    }

    /// What a path means in a module, unless it leads out of the crate. `depth` ends imports that name themselves.
    fn resolve(&self, from: &[String], name: &[String], depth: usize) -> Option<Target> {
        let mut at = from.to_vec();
        for (place, segment) in name.iter().enumerate() {
            let target = match segment.as_str() {
                "crate" => Target::Module(Vec::new()),
                "self" => Target::Module(at),
                "super" => Target::Module(at.split_last()?.1.to_vec()),
                _ => match self.look_up(&at, segment, depth.checked_sub(1)?) {
                    // A macro may have defined it there.
                    None if place > 0 && !self.0[&at].imported.contains_key(segment) => Target::ItemOf(at),
                    found => found?,
                },
            };
            match target {
                Target::Module(module) => at = module,
                item => return Some(item),
            }
        }
        Some(Target::Module(at))
    }

    fn look_up(&self, at: &[String], word: &str, depth: usize) -> Option<Target> {
        let module = &self.0[at];
        if self.0.contains_key(&joined(at, word)) {
            return Some(Target::Module(joined(at, word)));
        } else if let Some(name) = module.imported.get(word) {
            return self.resolve(at, name, depth);
        } else if module.defined.contains(word) {
            return Some(Target::ItemOf(at.to_vec()));
        }
        module.globs.iter().filter(|glob| glob[0] != word).find_map(|glob| {
            match self.resolve(at, glob, depth / 2)? {
                Target::Module(other) => self.look_up(&other, word, depth / 2),
                Target::ItemOf(_) => None,
            }
        })
    }

    /// For each file, the other files that it imports.
    fn imports(&self) -> BTreeMap<&Path, BTreeSet<&Path>> {
        let mut imports = BTreeMap::<_, BTreeSet<_>>::new();
        for (at, module) in &self.0 {
            let named = module.mentioned.iter().filter_map(|name| match self.resolve(at, name, 16)? {
                Target::ItemOf(other) => Some(other),
                Target::Module(_) => None,
            });
            let globbed = module.globs.iter().filter_map(|glob| match self.resolve(at, glob, 16)? {
                Target::ItemOf(other) | Target::Module(other) => Some(other),
            });
            let files = named.chain(globbed).map(|other| self.0[&other].file.as_path());
            imports
                .entry(module.file.as_path())
                .or_default()
                .extend(files.filter(|file| *file != module.file));
        }
        imports
    }
}

/// The shortest circle through each file, told once, as `a.rs → b.rs → a.rs`.
fn circles(root: &Path) -> Vec<String> {
    let found = Crate::read(root);
    let imports = found.imports();
    let mut circles = BTreeMap::new();
    for &start in imports.keys() {
        let mut trails = std::collections::VecDeque::from([vec![start]]);
        let mut seen = BTreeSet::new();
        while let Some(trail) = trails.pop_front() {
            let next = &imports[trail[trail.len() - 1]];
            if next.contains(start) {
                let names = trail
                    .iter()
                    .chain([&start])
                    .map(|file| file.strip_prefix(root.parent().unwrap()).unwrap());
                let text = names.map(|file| file.to_string_lossy()).collect::<Vec<_>>().join(" → ");
                circles.entry(BTreeSet::from_iter(trail)).or_insert(text);
                break;
            }
            trails.extend(
                next.iter().filter(|file| seen.insert(**file)).map(|file| [&trail[..], &[*file]].concat()),
            );
        }
    }
    circles.into_values().collect()
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let top = Path::new(env!("CARGO_MANIFEST_DIR"));
    let below = [top.into(), top.join("crates")].into_iter().flat_map(|folder| folder.read_dir().unwrap());
    let folders = below.map(|entry| entry.unwrap().path()).chain([top.into()]);
    let roots = folders.flat_map(|folder| ["src/lib.rs", "src/main.rs"].map(|root| folder.join(root)));
    let roots: Vec<PathBuf> = roots.filter(|root| root.exists()).collect();
    assert!(roots.len() >= 13, "{roots:?}");
    let of_crate = |root: &PathBuf| {
        circles(root).iter().map(|circle| format!("{}: {circle}\n", root.display())).collect::<String>()
    };
    let report: String = roots.iter().map(of_crate).collect();
    assert!(report.is_empty(), "\n{report}");
}

#[test]
fn a_circle_is_found_through_re_exports_globs_and_macros() {
    let circles_with = |b: &str| {
        let folder = tempfile::tempdir().unwrap();
        std::fs::create_dir(folder.path().join("inner")).unwrap();
        let files = [
            ("lib.rs", "mod a; mod inner; pub use a::A as First; pub use inner::*;"),
            ("a.rs", "use crate::{B, inner::{self}}; pub struct A(B);"),
            ("inner/mod.rs", "mod b; pub use self::b::B;"),
            ("inner/b.rs", &format!("pub struct B; {b}")),
        ];
        for (name, text) in files {
            std::fs::write(folder.path().join(name), text).unwrap();
        }
        circles(&folder.path().join("lib.rs"))
    };
    for b in ["use crate::First;", "use super::super::a::*;", "use crate::a; fn f() { m!(a::A::new()) }"] {
        assert_eq!(circles_with(b), ["a.rs → inner/b.rs → a.rs"], "{b}");
    }
    for b in ["", "/// [`crate::First`]\nuse std::fmt;", "#[cfg(test)] mod tests { use crate::First; }"] {
        assert_eq!(circles_with(b), [""; 0], "{b}");
    }
}
