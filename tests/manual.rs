//! The Markdown pages, as a browser shows them. `src/lib.rs` compiles their code.

use std::path::{Path, PathBuf};

fn pages() -> Vec<(PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let docs = root.join("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let pages = docs
        .filter(|path| path.extension().is_some_and(|it| it == "md"))
        .chain([root.join("README.md")]);
    pages.map(|path| (path.clone(), std::fs::read_to_string(path).unwrap())).collect()
}

#[test]
fn no_code_has_lines_that_only_rustdoc_hides() {
    for (path, text) in pages() {
        let code = text
            .split("```rust")
            .skip(1)
            .flat_map(|block| block.split("```").next().unwrap().lines());
        let hidden =
            Vec::from_iter(code.filter(|line| line.trim_start().split(' ').next() == Some("#")));
        assert!(hidden.is_empty(), "{}: {hidden:?}", path.display());
    }
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    for (path, text) in pages() {
        let links = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.starts_with("https://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let has_heading = || {
                let text = std::fs::read_to_string(&target).unwrap().to_lowercase();
                let headings =
                    text.lines().filter_map(|line| line.trim_start_matches('#').strip_prefix(' '));
                headings
                    .map(|heading| heading.replace([',', '\''], "").replace(' ', "-"))
                    .any(|it| it == anchor)
            };
            assert!(
                target.exists() && (anchor.is_empty() || has_heading()),
                "{}: {link}",
                path.display()
            );
        }
    }
}
