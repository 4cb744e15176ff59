//! `repeated_tests OLD LATER..`: each argument is a `tests/api` folder.
//!
//! Takes the test attribute off every test in `OLD` that one of the `LATER` versions repeats. Such
//! a test is still type-checked, but no code is generated for it and it does not run.
//!
//! A later version repeats a test if it has the same text in the same module, and the same helpers
//! in every module that the test's own module can reach. In any doubt, the test runs. So does every
//! test that a `macro_rules!` declares, or whose modules use a file outside the folder.

use std::{
    collections::{BTreeMap, BTreeSet},
    env, fs,
    path::{Path, PathBuf},
};

/// Signs that a module uses a file that is not compared, such as an example or a page of the manual.
const USES_OTHER_FILES: [&str; 6] =
    ["#[path", "include!", "include_str!", "include_bytes!", "\"../", "CARGO_MANIFEST_DIR"];

/// A path that starts with one of these does not lead to a module of the tests.
const OTHER_CRATES: [&str; 4] = ["std::", "taskwright::", "tokio::", "tower::"];

/// The modules by their paths, such as `crate::layer::retry`.
type Version = BTreeMap<String, Module>;

struct Module {
    file: PathBuf,
    source: String,
    tests: BTreeSet<String>,
    /// Every other top-level item. Each imported name counts as an item of its own.
    helpers: BTreeSet<String>,
}

fn main() {
    let mut versions = env::args().skip(1).map(|folder| read(Path::new(&folder), "crate"));
    let old = versions.next().expect("usage: repeated_tests OLD LATER..");
    let later: Vec<_> = versions.collect();

    let mut repeated = 0;
    for (path, module) in &old {
        let reached = reachable(&old, path);
        let has_the_same_helpers = |version: &&Version| {
            reached.iter().all(|&other| {
                version.get(other).is_some_and(|new| keeps_helpers(&old[other], new, module))
            })
        };
        let alike: Vec<_> = later.iter().filter(has_the_same_helpers).collect();
        let mut source = String::new();
        for item in items(&module.source) {
            let text = comparable(item);
            if alike.iter().any(|version| version[path].tests.contains(&text)) {
                repeated += 1;
                // An empty line takes the attribute's place, so that line numbers stay right.
                let lines =
                    item.lines().map(|line| if is_test_attribute(line) { "" } else { line });
                source.extend(lines.flat_map(|line| [line, "\n"]));
            } else {
                source += item;
            }
        }
        fs::write(&module.file, source).unwrap();
    }
    println!("{repeated} tests are only type-checked, since a later version repeats them");
}

fn read(folder: &Path, parent: &str) -> Version {
    let mut version = Version::new();
    for entry in folder.read_dir().unwrap() {
        let file = entry.unwrap().path();
        let path = match file.file_stem().unwrap().to_str().unwrap() {
            "main" | "mod" => parent.to_owned(),
            name => format!("{parent}::{name}"),
        };
        if file.is_dir() {
            version.extend(read(&file, &path));
        } else if file.extension().is_some_and(|extension| extension == "rs") {
            version.insert(path, parse(file));
        }
    }
    version
}

fn parse(file: PathBuf) -> Module {
    let source = fs::read_to_string(&file).unwrap();
    let (mut tests, mut helpers) = (BTreeSet::new(), BTreeSet::new());
    for item in items(&source).into_iter().map(comparable) {
        // A test that is named in a string is started by another, as the entry of a child process.
        let is_entry = || !name(&item).is_empty() && source.contains(&format!("{}\"", name(&item)));
        if let Some(tree) = item.strip_prefix("use ") {
            helpers.extend(imports(tree).iter().map(|path| format!("use {path}")));
        } else if is_test(&item) && !is_entry() {
            tests.insert(item);
        } else {
            helpers.insert(item);
        }
    }
    Module { file, source, tests, helpers }
}

/// Splits a file into its top-level items. rustfmt ends each on a line that is not indented.
fn items(source: &str) -> Vec<&str> {
    let (mut items, mut start, mut end) = (Vec::new(), 0, 0);
    for line in source.split_inclusive('\n') {
        end += line.len();
        let is_last = !line.starts_with([' ', '/']) && line.trim_end().ends_with([';', '}']);
        if is_last || end == source.len() {
            items.push(&source[start..end]);
            start = end;
        }
    }
    items
}

/// Leaves out comments and empty lines, and feature gates, since every version runs with all features.
fn comparable(item: &str) -> String {
    let is_ignored = |line: &str| {
        line.is_empty() || line.starts_with("//") || line.starts_with("#[cfg(feature = ")
    };
    item.lines().filter(|line| !is_ignored(line.trim())).collect::<Vec<_>>().join("\n")
}

fn is_test_attribute(line: &str) -> bool {
    line.trim() == "#[test]" || line.trim().starts_with("#[tokio::test")
}

fn is_test(item: &str) -> bool {
    item.starts_with("proptest! {")
        || item.lines().any(|line| line.starts_with('#') && is_test_attribute(line))
}

fn words(text: &str) -> impl DoubleEndedIterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty())
}

/// The name that an item declares or imports. It is empty for other items, such as an `impl`.
fn name(item: &str) -> &str {
    const KEYWORDS: [&str; 9] =
        ["const", "enum", "fn", "macro_rules", "mod", "static", "struct", "trait", "type"];
    if item.starts_with("use ") {
        return words(item).next_back().unwrap_or_default();
    }
    let header = item.lines().find(|line| !line.starts_with('#')).unwrap_or_default();
    let mut from_keyword = words(header).skip_while(|word| !KEYWORDS.contains(word));
    from_keyword.find(|word| !KEYWORDS.contains(word)).unwrap_or_default()
}

/// Turns `a::{b, c::d};` into `a::b` and `a::c::d`.
fn imports(tree: &str) -> Vec<String> {
    let (mut prefixes, mut paths) = (Vec::new(), Vec::new());
    for part in tree.split_inclusive(['{', '}', ',', ';']) {
        let (text, delimiter) = part.split_at(part.len() - 1);
        if delimiter == "{" {
            prefixes.push(text.trim());
        } else if !text.trim().is_empty() {
            paths.push(prefixes.concat() + text.trim());
        }
        if delimiter == "}" {
            prefixes.pop();
        }
    }
    paths
}

/// The module, its ancestors, every module whose name one of them uses in a path, and so on.
fn reachable<'a>(version: &'a Version, start: &'a str) -> BTreeSet<&'a str> {
    let (mut reached, mut queue) = (BTreeSet::new(), vec![start]);
    while let Some(path) = queue.pop() {
        if !reached.insert(path) {
            continue;
        }
        let module = &version[path];
        let segments: BTreeSet<_> = (module.helpers.iter().chain(&module.tests))
            .flat_map(|item| item.split(|c: char| !c.is_alphanumeric() && c != '_' && c != ':'))
            .filter(|token| token.contains("::"))
            .filter(|token| !OTHER_CRATES.iter().any(|other| token.starts_with(other)))
            .flat_map(words)
            .collect();
        let is_reached = |other: &&str| {
            // Past the modules that both paths have in common, each one has to be named.
            let mut own = words(path);
            let mut rest = words(other).skip_while(|name| own.next() == Some(name));
            rest.all(|name| segments.contains(name))
        };
        queue.extend(version.keys().map(String::as_str).filter(is_reached));
    }
    reached
}

/// Whether the helpers of `old` mean the same in `new`, as far as the tests of `user` can tell.
fn keeps_helpers(old: &Module, new: &Module, user: &Module) -> bool {
    // An added item could shadow a name that was in use, and an added `impl` could change a type.
    let was_in_use = |name: &str| {
        let mut items = [old, user].into_iter().flat_map(|m| m.helpers.iter().chain(&m.tests));
        items.any(|item| words(item).any(|word| word == name))
    };
    let is_harmless = |added: &String| match name(added) {
        "" => false,
        name => added.starts_with("mod ") || !was_in_use(name),
    };
    !USES_OTHER_FILES.iter().any(|sign| old.source.contains(sign))
        && old.helpers.is_subset(&new.helpers)
        && new.helpers.difference(&old.helpers).all(is_harmless)
}
