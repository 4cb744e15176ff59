//! The defences in a grid of simulated worlds: healthy, changing, overloaded and down.
//!
//! A plain run takes a part of the grid and one seed. The whole, with its tables, is
//! `WORLD_SEEDS=1..4 cargo test --release --test worlds -- --nocapture --test-threads 1`.

mod adaptive;
mod judge;
mod run;
mod server;
mod stacks;
mod world;

use std::{env, ops::Range};

use world::World;

/// What is to be run.
struct Extent {
    /// Each with its number in the whole list, so that it has draws of its own.
    worlds: Vec<(u64, World)>,
    seeds: Range<u64>,
}

impl Extent {
    /// A plain run takes one world in `every`, which must share no factor with the list's periods.
    fn of(worlds: Vec<World>, every: usize) -> Self {
        let worlds = (0..).zip(worlds);
        let Ok(seeds) = env::var("WORLD_SEEDS") else {
            return Self { worlds: worlds.step_by(every).collect(), seeds: 1..2 };
        };
        let parse = |(from, to): (&str, &str)| Some(from.parse().ok()?..to.parse().ok()?);
        let seeds = seeds.split_once("..").and_then(parse);
        Self { worlds: worlds.collect(), seeds: seeds.expect("WORLD_SEEDS is a range, as in 1..4") }
    }
}
