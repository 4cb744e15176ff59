//! Seeded simulations on the paused clock. `--nocapture` shows their figures.

mod dead_shard;
mod finding_the_limit;
mod metastable;
mod model;
#[allow(dead_code)] // It is shared with the API tests.
#[path = "../api/support.rs"]
mod support;
mod tail_at_scale;
