//! Time for each item, as a ratio to a peer. `cargo bench -- jobs` runs the rows that name `jobs`.

mod collect;
mod jobs;
#[cfg(feature = "metrics")]
mod recorded;
mod scale;
mod stack;
#[path = "../support/mod.rs"]
mod support;
mod threads;

fn main() {
    scale::serve_sample();
    support::heading("nanoseconds for each item", "ours", "peer");
    stack::run();
    jobs::run();
    threads::run();
    collect::run();
    support::heading("nanoseconds for each item, at ten times the size", "large", "small");
    scale::run();
    // Last, because a recorder cannot be removed again.
    #[cfg(feature = "metrics")]
    recorded::run();
}
