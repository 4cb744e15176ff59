use rustix::process::Signal;

use super::{fetch::site, running::Running, support::serve};

#[track_caller]
fn assert_has_line(output: &str, parts: &[&str]) {
    assert!(
        output.lines().any(|line| parts.iter().all(|part| line.contains(part))),
        "no {parts:?} in\n{output}"
    );
}

#[test]
fn fetch_reads_a_file_and_prints_what_it_has_at_ctrl_c() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let site = runtime.block_on(serve(site::router(Default::default()))).unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("\u{feff}{site}healthy\r\n\r\n# a comment\r\n  {site}slow\r\n"))
        .unwrap();

    let mut fetch = Running::start("fetch", &[file.path().to_str().unwrap(), "not a url"]);
    fetch.line_with("healthy: 11 bytes (attempts: 1)");
    fetch.signal(Signal::INT);
    let output = fetch.output();
    assert_has_line(&output, &["not a url", "relative URL"]);
    assert_has_line(&output, &["[3/3]", "slow: cancelled"]);
    assert_has_line(&output, &["fetched 1 of 3"]);
}

#[test]
fn jobs_drains_on_either_signal() {
    for signal in [Signal::INT, Signal::TERM] {
        let mut jobs = Running::start("jobs", &[]);
        jobs.line_with(r#"job "letter 40" failed: no such address"#);
        jobs.signal(signal);
        let output = jobs.output();
        let numbers =
            output.lines().last().unwrap().split([' ', ',']).filter_map(|word| word.parse().ok());
        let [accepted, delivered, failed] = numbers.collect::<Vec<u32>>()[..] else {
            panic!("{output}")
        };
        assert!(accepted < 400 && accepted == delivered + failed, "{output}");
    }
}

#[test]
fn crawl_reports_each_page_once_down_to_its_depth() {
    let output = Running::start("crawl", &[]).output();
    assert_eq!(output.lines().count(), 6, "{output}");
    for line in [
        ["fetched", "/flaky"],
        ["fetched", "/docs/guide"],
        ["failed", "/missing"],
        ["timed out", "/stuck"],
    ] {
        assert_has_line(&output, &line);
    }
}

#[cfg(feature = "process")]
#[test]
fn isolate_loses_only_the_bad_tasks() {
    let output = Running::start("isolate", &[]).output();
    for line in [
        "(10000): 1229",
        "(50000): 5133",
        "(100000): 9592",
        "SIGABRT",
        "panicked: this task",
        "Spin: timed out",
    ] {
        assert_has_line(&output, &[line]);
    }
}
