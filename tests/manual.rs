//! The Markdown pages, as a browser shows them. `src/lib.rs` compiles their code.

use std::path::{Path, PathBuf};

fn pages() -> Vec<(PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let docs = root.join("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let pages = docs
        .filter(|path| path.extension().is_some_and(|it| it == "md"))
        .chain([root.join("README.md"), root.join("CONTRIBUTING.md")]);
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

fn source_files(folder: &Path) -> Vec<String> {
    let entries = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| {
        if path.is_dir() {
            source_files(&path)
        } else {
            vec![std::fs::read_to_string(path).unwrap()]
        }
    };
    entries.flat_map(read).collect()
}

/// Returns what tells each warning and error in this source apart: its `mistake`, or else its message.
fn logged_in(source: &str) -> impl Iterator<Item = &str> {
    let events = source.split("emit!(").skip(1).map(str::trim_start);
    let serious = events.filter(|event| event.starts_with("warn,") || event.starts_with("error,"));
    // In an event, the first string is the `mistake` if there is one.
    let strings = serious.filter_map(|event| {
        let (fields, rest) = event.split_once('"')?;
        (!fields.contains(';')).then(|| rest.split('"').next().unwrap())
    });
    strings.filter(|text| !text.starts_with('{'))
}

#[test]
fn every_warning_is_on_the_troubleshooting_page() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let page = std::fs::read_to_string(root.join("docs/troubleshooting.md")).unwrap();
    let rows = page.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next());
    let listed = Vec::from_iter(rows);

    let sources = source_files(&root.join("src"));
    // Most mistakes are logged in one place, from a table of their names and messages.
    let table = include_str!("../src/call/mistake.rs").split("=> (").skip(1);
    let mistakes = table.map(|row| row.split('"').nth(1).unwrap());
    let logged = Vec::from_iter(sources.iter().flat_map(|it| logged_in(it)).chain(mistakes));

    assert!(logged.len() > 30, "the search no longer finds the events: {logged:?}");
    for text in logged {
        assert!(listed.iter().any(|start| text.starts_with(start)), "not listed: {text}");
    }
}
