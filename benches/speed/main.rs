//! Time for each item, as a ratio to a peer. `cargo bench -- jobs` runs the rows that name `jobs`.

mod collect;
mod get;
mod guards;
mod instructions;
mod jobs;
#[cfg(feature = "metrics")]
mod recorded;
mod scale;
mod server;
mod stack;
#[path = "../support/mod.rs"]
mod support;
mod threads;

fn main() {
    scale::serve_sample();
    let unit = if instructions::are_wanted() { "instructions" } else { "nanoseconds" };
    let other = if instructions::are_checked() { "record" } else { "peer" };
    support::heading(&format!("{unit} for each item"), "ours", other);
    get::run();
    stack::run_in_turn();
    guards::run();
    server::run();
    if instructions::are_wanted() {
        return instructions::conclude();
    }
    stack::run_across_threads();
    jobs::run();
    threads::run();
    collect::run();
    support::heading("nanoseconds for each item, at ten times the size", "large", "small");
    scale::run();
    // Last, because a recorder cannot be removed again.
    #[cfg(feature = "metrics")]
    recorded::run();
}
