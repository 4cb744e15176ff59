//! A small site with a cycle, a flaky page, a missing one and one that never answers.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use axum::{Router, http::StatusCode, response::Html, routing::get};

pub fn router() -> Router {
    let failed_once = Arc::new(AtomicBool::new(false));
    let flaky = async move || match failed_once.swap(true, Ordering::Relaxed) {
        true => Ok(Html("<p>Back again.")),
        false => Err(StatusCode::SERVICE_UNAVAILABLE),
    };
    let home = r#"<a href="docs/">Docs</a> <a href=/flaky>News</a> <A HREF='/missing'>Old</A>
        <a href="mailto:nobody@example.invalid">Mail</a> <!-- <a href="/commented-out"> -->"#;
    let docs = r##"<a href="../">Home</a> <a href="guide#intro">Guide</a> <a href="#top">Top</a>
        <a href="/stuck">Search</a>"##;
    Router::new()
        .route("/", get(Html(home)))
        .route("/docs/", get(Html(docs)))
        .route("/docs/guide", get(Html(r#"<a href="/too-deep">More</a>"#)))
        .route("/flaky", get(flaky))
        .route("/stuck", get(std::future::pending::<()>))
}
