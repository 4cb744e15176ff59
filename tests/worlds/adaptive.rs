//! The adaptive limit in every world.

use taskwright::{Executor, layer::AdaptiveLayer};

use crate::{
    Extent,
    judge::judge,
    run::{Client, on_all_cores, play},
    world::{COLUMNS, Kind, TIMEOUT, World, grid},
};

fn client(World { t, .. }: World) -> Client {
    Executor::tokio()
        .with_timeout(t.mul_f64(TIMEOUT))
        .with_adaptive_limit(AdaptiveLayer::new(1..=400).shed(t / 2, t * 5))
        .into_dyn()
}

#[test]
fn it_passes_every_healthy_world_and_nine_in_ten_of_all() {
    let Extent { worlds, seeds } = Extent::of(grid(), 5);
    let verdicts = on_all_cores(&worlds, |&(number, world)| {
        let judged = |seed| judge(world, &play(world, 1000 * seed + number, || client(world)));
        Vec::from_iter(seeds.clone().map(judged))
    });

    println!("\n{COLUMNS}");
    let mut runs = Vec::new();
    for ((_, world), verdicts) in worlds.iter().zip(verdicts) {
        print!("{world}");
        for (passed, figures) in verdicts {
            print!(" | {} {figures:<27}", if passed { "ok  " } else { "FAIL" });
            runs.push((world.kind, passed));
        }
        println!();
    }
    let passed_of = |name: &str, picks: fn(Kind) -> bool| {
        let picked = || runs.iter().filter(|(kind, _)| picks(*kind));
        let (passed, all) = (picked().filter(|(_, passed)| *passed).count(), picked().count());
        println!("{name:<9} {passed:>3} of {all}");
        passed as f64 / all as f64
    };
    let healthy = passed_of("healthy", |kind| kind == Kind::Healthy);
    passed_of("change", |kind| matches!(kind, Kind::Slower | Kind::Busier));
    passed_of("queueing", |kind| kind == Kind::Queueing);
    passed_of("refusing", |kind| kind == Kind::Refusing);
    passed_of("outage", |kind| matches!(kind, Kind::Down(_) | Kind::Stalled(_)));
    let all = passed_of("all", |_| true);
    assert!(healthy == 1.0 && all >= 0.9);
}
