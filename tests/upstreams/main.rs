//! `ClientPolicy` beside reqwest-retry, in a grid of simulated upstreams on the paused clock.
//!
//! A plain run takes a third of the grid and one seed. The whole, with its table, is
//! `UPSTREAM_SEEDS=1..4 cargo test --release --test upstreams -- --nocapture`. Each seed draws other
//! worlds. The peer's jitter cannot be seeded, so its figures vary a little between runs.

mod judge;
mod run;
#[path = "../../examples/support/mod.rs"]
mod support;
mod upstream;
mod world;

use std::{env, ops::Range, thread};

use judge::Score;
use run::{Client, play};
use world::{Kind, World};

/// By how much the policy's share of lost calls may exceed the peer's.
const ONE_POINT: f64 = 0.01;

struct Row {
    world: World,
    ours: Score,
    peer: Score,
}

impl Row {
    fn of(world: World) -> Self {
        let score = |client| Score::of(&world, &play(&world, client));
        Self { ours: score(Client::Policy), peer: score(Client::ReqwestRetry), world }
    }

    fn loses_more(&self) -> bool {
        self.world.kind() != Kind::Overload && self.ours.lost > self.peer.lost + ONE_POINT
    }
}

fn chosen_worlds() -> Vec<World> {
    let Ok(seeds) = env::var("UPSTREAM_SEEDS") else {
        return world::draw_all(1).into_iter().step_by(3).collect();
    };
    let parse = |(from, to): (&str, &str)| Some(from.parse().ok()?..to.parse().ok()?);
    let seeds: Option<Range<u64>> = seeds.split_once("..").and_then(parse);
    seeds.expect("UPSTREAM_SEEDS is a range, as in 1..4").flat_map(world::draw_all).collect()
}

fn play_all(worlds: &[World]) -> Vec<Row> {
    let threads = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| {
        let play_part = |part: &[World]| Vec::from_iter(part.iter().copied().map(Row::of));
        let parts = worlds.chunks(worlds.len().div_ceil(threads));
        let parts = Vec::from_iter(parts.map(|part| scope.spawn(move || play_part(part))));
        parts.into_iter().flat_map(|part| part.join().unwrap()).collect()
    })
}

fn print_table(rows: &[Row]) {
    println!("\n{:<78} {:>7} {:>7} {:>9}", "world", "lost", "peer's", "requests");
    for row @ Row { world, ours, peer } in rows {
        let (lost, peers) = (100.0 * ours.lost, 100.0 * peer.lost);
        let worse = if row.loses_more() { " LOSES MORE" } else { "" };
        let (requests, faults) = (ours.requests_per_call, ours.faults.join(", "));
        println!(
            "{:<78} {lost:>6.1}% {peers:>6.1}% {requests:>9.2} {faults}{worse}",
            world.to_string()
        );
    }
    println!("\n{:<9} {:>6} {:>6} {:>6}", "passed", "worlds", "ours", "peer");
    for kind in Kind::ALL.map(Some).into_iter().chain([None]) {
        let rows = rows.iter().filter(|row| kind.is_none_or(|kind| row.world.kind() == kind));
        let ours = rows.clone().filter(|row| row.ours.passes()).count();
        let peer = rows.clone().filter(|row| row.peer.passes()).count();
        let name = kind.map_or("All".to_owned(), |kind| format!("{kind:?}"));
        println!("{name:<9} {:>6} {ours:>6} {peer:>6}", rows.count());
    }
}

#[test]
fn it_passes_three_worlds_in_four_and_never_loses_more_than_reqwest_retry() {
    let rows = play_all(&chosen_worlds());
    print_table(&rows);
    for row @ Row { world, ours, .. } in &rows {
        let must_pass = matches!(world.kind(), Kind::Healthy | Kind::Restart);
        assert!(ours.passes() || !must_pass, "{world}: {:?}", ours.faults);
        assert!(!row.loses_more(), "{world} loses more calls than under reqwest-retry");
    }
    let passed = rows.iter().filter(|row| row.ours.passes()).count();
    assert!(4 * passed >= 3 * rows.len(), "{passed} of {} worlds pass", rows.len());
}
