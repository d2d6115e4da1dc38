//! The rules of the source's layout, which `docs/architecture.md` explains.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

/// From the bottom up. A folder imports only from those in earlier rows.
const LAYERS: &[&[&str]] = &[
    &["memory"],
    &["base"],
    &["policy"],
    &["config"],
    &["protocol", "telemetry"],
    &["store"],
    &["peer"],
    &["cluster"],
    FEATURES,
    &["server", "client", "sim"],
    &["cli"],
    &["testkit"],
];
const FEATURES: &[&str] = &["copies", "cooperation", "coded"];
/// The only places outside a feature's folder that may name it.
const WIRING: &[&str] = &["server/start.rs", "client/router.rs", "cli", "sim", "testkit"];

struct Source {
    /// Within `src`.
    path: PathBuf,
    /// Without comments.
    code: String,
}

impl Source {
    fn folder(&self) -> &str {
        self.path.iter().next().unwrap().to_str().unwrap()
    }

    /// The other top-level folders that it names.
    fn imports(&self) -> BTreeSet<&str> {
        let after =
            self.code.split("crate::").skip(1).flat_map(|rest| match rest.strip_prefix('{') {
                Some(list) => list.split('}').next().unwrap().split(',').collect(),
                None => vec![rest],
            });
        after.map(first_word).filter(|&it| it != self.folder() && layer(it).is_some()).collect()
    }
}

fn first_word(text: &str) -> &str {
    text.trim_start().split(|it: char| !it.is_alphanumeric() && it != '_').next().unwrap()
}

fn layer(folder: &str) -> Option<usize> {
    LAYERS.iter().position(|row| row.contains(&folder))
}

fn sources() -> Vec<Source> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (mut all, mut folders) = (Vec::new(), vec![root.clone()]);
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|it| it == "rs") {
                let text = fs::read_to_string(&path).unwrap();
                let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
                let code = code.collect::<Vec<_>>().join("\n");
                all.push(Source { path: path.strip_prefix(&root).unwrap().into(), code });
            }
        }
    }
    assert!(all.len() > 100);
    all.retain(|it| !["lib.rs", "main.rs"].contains(&it.folder()));
    all
}

#[test]
fn every_file_is_in_a_layer_and_imports_only_from_below() {
    for source in sources() {
        let (path, own) = (source.path.display(), layer(source.folder()));
        assert!(own.is_some(), "{path} is in no layer");
        assert!(!source.code.contains("#[path"), "{path} includes a file by its path");
        for import in source.imports() {
            assert!(layer(import) < own, "{path} imports {import}");
            assert!((source.folder(), import) != ("client", "cluster"), "{path} imports {import}");
        }
    }
}

#[test]
fn a_feature_is_named_only_where_it_is_wired_in() {
    for source in sources().iter().filter(|it| !WIRING.iter().any(|at| it.path.starts_with(at))) {
        let feature = source.imports().into_iter().find(|it| FEATURES.contains(it));
        assert_eq!(feature, None, "{} names a feature", source.path.display());
    }
}

#[test]
fn a_type_gets_methods_only_in_its_own_folder() {
    let sources = sources();
    for source in &sources {
        let heads = source.code.lines().filter_map(|line| line.strip_prefix("impl"));
        for head in heads.filter(|head| head.ends_with('{') && !head.contains(" for ")) {
            let after_generics =
                if head.starts_with('<') { head.split_once("> ").unwrap().1 } else { head };
            let path = after_generics.trim_start().trim_start_matches("dyn ");
            let name = first_word(path.split('<').next().unwrap().rsplit("::").next().unwrap());
            let defines = |it: &&Source| {
                let mut kinds = ["struct ", "enum ", "trait "].into_iter();
                kinds.any(|kind| it.code.split(kind).skip(1).any(|rest| first_word(rest) == name))
            };
            // A folder's tests may be in a folder of their own.
            let folder = source.path.parent().unwrap();
            let folder = if folder.ends_with("tests") { folder.parent().unwrap() } else { folder };
            let is_here = sources.iter().filter(defines).any(|it| it.path.parent() == Some(folder))
                || defines(&source);
            assert!(is_here, "{} adds methods to {name}", source.path.display());
        }
    }
}
