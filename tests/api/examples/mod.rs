//! The examples, over real sockets and with real signals.

mod api_recipe;
mod axum_recipe;
mod client;
mod download_recipe;
mod fetch;
mod host;
#[cfg(unix)]
mod programs;
mod remote_tasks;
#[cfg(unix)]
mod service;
#[path = "../../../examples/support/mod.rs"]
pub mod support;
mod transient;
pub mod troubled;

#[cfg(unix)]
mod running;
#[cfg(unix)]
mod worker;
mod worker_recipe;

/// Asserts that this page of the manual shows `code`, as a whole block in this language.
fn assert_is_shown(page: &str, language: &str, code: &str) {
    let text =
        std::fs::read_to_string(format!("{}/docs/{page}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    assert!(text.contains(&format!("```{language}\n{code}```\n")), "copy it from {page}");
}
