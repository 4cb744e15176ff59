//! The queries of docs/metrics.md, read from the page.

use super::*;

const WINDOW: f64 = 300.0;

/// The value of the query under `# {title}`, from the scrapes at the two ends of its window. It
/// knows only quotients of differences.
fn evaluate(title: &str, scrapes: [&Series; 2]) -> f64 {
    let page = include_str!("../../../docs/metrics.md");
    let query = page.split_once(&format!("# {title}\n")).unwrap().1.split("\n\n").next().unwrap();
    let query = query.replace([' ', '\n'], "");
    let term = |term: &str| {
        let (function, selector) = term.trim_matches(['(', ')']).split_once('(').unwrap();
        let name = selector.strip_prefix("more_executors_").unwrap();
        let name = name.strip_suffix(r#"{executor="http",type="throttle"}[5m]"#).unwrap();
        let [before, after] = scrapes.map(|series| series[&format!("{name} throttle http")]);
        match function {
            "rate" => (after - before) / WINDOW,
            "increase" | "delta" => after - before,
            _ => panic!("unknown function {function}"),
        }
    };
    let difference = |terms: &str| terms.split('-').map(term).reduce(|a, b| a - b).unwrap();
    query.split('/').map(difference).reduce(|a, b| a / b).unwrap()
}

#[tokio::test(start_paused = true)]
async fn mean_latency_and_error_rate_do_not_fall_while_calls_hang() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let web = Executor::named("http").tokio().with_throttle(1000);
    let before = series(&recorder);
    let _hung = [(); 80].map(|()| web.submit(never));
    for n in 0..20 {
        _ = web.run(|| after(ms(250), if n < 10 { Ok(1) } else { Err(Oops::Task(1)) })).await;
    }
    let scrapes = [&before, &series(&recorder)];
    let values = ["Mean latency in seconds", "Error rate"].map(|title| evaluate(title, scrapes));
    assert_eq!(values, [0.25, 0.5]);
}
