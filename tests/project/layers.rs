//! The source keeps its layers: a folder imports only those below it, and no files form a circle.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use petgraph::algo::tarjan_scc;
use petgraph::graph::DiGraph;

/// The folders of `src/`, from the top. The empty name is `src/` itself.
const LAYERS: [&str; 15] = [
    "cli",
    "pool",
    "job",
    "mutex",
    "",
    "inspect",
    "attach",
    "wait",
    "member",
    "file",
    "contest",
    "queue",
    "format",
    "algorithm",
    "sys",
];

fn root(directory: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(directory)
}

fn sources(directory: &Path) -> Vec<PathBuf> {
    let paths = directory.read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] }).collect()
}

/// The file of the module `name` in that directory, or else the directory's own.
fn module(directory: &Path, name: &str) -> PathBuf {
    let candidates = [format!("{name}.rs"), format!("{name}/mod.rs"), "mod.rs".into()];
    let mut paths = candidates.iter().map(|file| directory.join(file));
    paths.find(|path| path.exists()).unwrap_or_else(|| directory.join("lib.rs"))
}

/// The files that a file names, outside its comments and its tests.
fn imports(root: &Path, file: &Path) -> BTreeSet<PathBuf> {
    let text = fs::read_to_string(file).unwrap();
    let lines = text.split("#[cfg(test)]").next().unwrap().lines().map(str::trim_start);
    let code: String = lines.filter(|line| !line.starts_with("//")).collect();
    let here = file.parent().unwrap();
    let above = if file.ends_with("mod.rs") { here.parent().unwrap() } else { here };
    let starts = [("crate::", root), ("super::", above), ("self::", here), ("use ", here)];
    let mut found = BTreeSet::new();
    for (start, directory) in starts {
        for rest in code.split(start).skip(1) {
            let names: Vec<&str> = match rest.strip_prefix('{') {
                Some(list) => list.split('}').next().unwrap().split(',').collect(),
                None => vec![rest],
            };
            for name in names {
                let name = name.trim().split(|c: char| !c.is_alphanumeric() && c != '_').next();
                let target = module(directory, name.unwrap());
                // A plain `use` is of another crate, unless it names a module of this folder.
                if start != "use " || target.file_stem().unwrap() == name.unwrap() {
                    found.insert(target);
                }
            }
        }
    }
    found.remove(file);
    found
}

#[test]
fn a_folder_imports_only_those_below_it() {
    let root = root("src");
    let depth = |file: &Path| {
        let folder = file.strip_prefix(&root).unwrap().parent().unwrap().to_str().unwrap();
        (!file.ends_with("lib.rs"))
            .then(|| LAYERS.iter().position(|&layer| layer == folder).expect(folder))
    };
    for file in sources(&root) {
        for import in imports(&root, &file) {
            let allowed = depth(&import) >= depth(&file) || import.ends_with("error.rs");
            assert!(allowed, "{file:?} imports {import:?}");
        }
    }
}

#[test]
fn no_files_import_each_other() {
    for root in ["src", "bin/anonlock", "bindings/c/src", "verify/model_check"].map(root) {
        let files = sources(&root);
        let mut graph = DiGraph::<&Path, ()>::new();
        let nodes: Vec<_> = files.iter().map(|file| graph.add_node(file)).collect();
        for (file, &from) in files.iter().zip(&nodes) {
            for import in imports(&root, file) {
                if let Some(to) = files.iter().position(|file| *file == import) {
                    graph.add_edge(from, nodes[to], ());
                }
            }
        }
        for circle in tarjan_scc(&graph) {
            let circle: Vec<_> = circle.into_iter().map(|node| graph[node]).collect();
            assert_eq!(circle.len(), 1, "{circle:?}");
        }
    }
}
