//! Finds circles among the entries of each folder, with each subfolder as one entry.
//!
//! That covers files too: a circle of files is a circle of entries in the deepest folder that
//! holds them all.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::modules::Import;

/// The imports behind each edge, by the entries that it leads from and to.
type Graph<'a> = BTreeMap<(String, String), Vec<&'a Import>>;

/// A report for each circle, shortest first. An edge is reported in one circle only.
pub fn circles(imports: &BTreeSet<Import>) -> Vec<String> {
    let mut graph = Graph::new();
    for import in imports {
        let (from, to) = (components(&import.from), components(&import.to));
        let depth = from.iter().zip(&to).take_while(|(a, b)| a == b).count();
        let edge = (from[..=depth].join("/"), to[..=depth].join("/"));
        graph.entry(edge).or_default().push(import);
    }

    let mut reports = Vec::new();
    while let Some(circle) =
        graph.keys().filter_map(|(start, _)| shortest_circle(&graph, start)).min_by_key(Vec::len)
    {
        let mut report = circle.join(" -> ") + "\n";
        for step in circle.windows(2) {
            let edge = (step[0].clone(), step[1].clone());
            for Import { from, item, to } in graph.remove(&edge).expect("it is in the circle") {
                report += &format!("  {from} imports {item} from {to}\n");
            }
        }
        reports.push(report);
    }
    reports
}

/// `a/b.rs` counts as `a/b/mod.rs`, so that it is one entry with its folder, if it has one.
fn components(file: &str) -> Vec<&str> {
    if file == "lib.rs" || file.ends_with("/mod.rs") {
        return file.split('/').collect();
    }
    file.trim_end_matches(".rs").split('/').chain(["mod.rs"]).collect()
}

/// The entries on the shortest way from `start` back to it, with `start` at both ends.
fn shortest_circle(graph: &Graph<'_>, start: &str) -> Option<Vec<String>> {
    let mut seen = BTreeSet::new();
    let mut paths = VecDeque::from([vec![start.to_owned()]]);
    while let Some(path) = paths.pop_front() {
        for (_, next) in graph.keys().filter(|(from, _)| Some(from) == path.last()) {
            let longer = [&path[..], std::slice::from_ref(next)].concat();
            if next == start {
                return Some(longer);
            }
            if seen.insert(next) {
                paths.push_back(longer);
            }
        }
    }
    None
}
