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

fn assert_is_a_recipe(code: &str) {
    let block = format!("```rust\n{code}```\n");
    assert!(include_str!("../../../docs/recipes.md").contains(&block), "copy it to page.rs");
}
