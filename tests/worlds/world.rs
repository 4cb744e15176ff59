//! The grid. Time is in units of T, the mean time of a call.

use std::{fmt, ops::Range, time::Duration};

use fastrand::Rng;

pub const TIMEOUT: f64 = 20.0;
pub const CHANGE_AT: f64 = 200.0;

#[derive(Clone, Copy, Debug)]
pub struct World {
    pub kind: Kind,
    /// Calls in each T, from all clients together. On a server with room, as many are in flight.
    pub traffic: f64,
    pub workers: usize,
    pub clients: usize,
    pub t: Duration,
    pub times: Times,
    /// The share of calls that fail whatever the load.
    pub stray_errors: f64,
    /// How long calls keep coming.
    pub span: f64,
    pub outage_lasts: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Healthy,
    /// Calls take three times as long from `CHANGE_AT` on.
    Slower,
    /// Four times as many come from `CHANGE_AT` on.
    Busier,
    /// Calls beyond the workers wait in a queue without a limit.
    Queueing,
    /// Calls beyond the workers fail at once.
    Refusing,
    /// From this time on, every call fails at once.
    Down(f64),
    /// From this time on, nothing is done. The calls wait, and are done afterwards.
    Stalled(f64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Times {
    /// T, give or take a tenth.
    Even,
    /// With a σ of 1.
    LogNormal,
    /// One call in ten takes 40 times as long as the others.
    FewSlow,
}

impl Times {
    pub const ALL: [Self; 3] = [Self::Even, Self::LogNormal, Self::FewSlow];

    pub fn draw(self, rng: &mut Rng) -> f64 {
        let even = 0.9 + 0.2 * rng.f64();
        match self {
            Self::Even => even,
            Self::LogNormal => {
                let angle = std::f64::consts::TAU * rng.f64();
                ((2.0 * exponential(rng)).sqrt() * angle.cos() - 0.5).exp()
            }
            Self::FewSlow => even * if rng.u8(..10) == 0 { 40.0 } else { 1.0 } / 4.9,
        }
    }
}

fn exponential(rng: &mut Rng) -> f64 {
    -(1.0 - rng.f64()).ln()
}

impl World {
    /// One client, on a server with half as many workers again as it ever needs, and four more.
    pub fn with_room(kind: Kind, traffic: f64) -> Self {
        let growth = match kind {
            Kind::Slower => 3.0,
            Kind::Busier => 4.0,
            _ => 1.0,
        };
        let workers = (1.5 * growth * traffic) as usize + 4;
        let (t, times) = (Duration::from_millis(100), Times::Even);
        Self {
            kind,
            traffic,
            workers,
            clients: 1,
            t,
            times,
            stray_errors: 0.0,
            span: 600.0,
            outage_lasts: 100.0,
        }
    }

    pub fn overloaded(kind: Kind, workers: usize, load: f64, clients: usize) -> Self {
        Self { workers, clients, ..Self::with_room(kind, load * workers as f64) }
    }

    pub fn outage(&self) -> Option<Range<f64>> {
        match self.kind {
            Kind::Down(at) | Kind::Stalled(at) => Some(at..at + self.outage_lasts),
            _ => None,
        }
    }

    /// When each call comes, at random, and to which client.
    pub fn arrivals(self, seed: u64) -> impl Iterator<Item = (f64, usize)> {
        let (mut rng, mut at) = (Rng::with_seed(!seed), 0.0);
        std::iter::from_fn(move || {
            let growth = if self.kind == Kind::Busier && at >= CHANGE_AT { 4.0 } else { 1.0 };
            at += exponential(&mut rng) / (growth * self.traffic);
            (at < self.span).then(|| (at, rng.usize(..self.clients)))
        })
    }
}

impl fmt::Display for World {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { kind, traffic, workers, clients, t, times, stray_errors, .. } = self;
        let (kind, t, times) = (format!("{kind:?}"), format!("{t:?}"), format!("{times:?}"));
        let errors = 100.0 * stray_errors;
        write!(
            f,
            "{kind:<14} {traffic:>7.2} {workers:>7} {clients:>7} {t:>6} {times:<9} {errors:>5}%"
        )
    }
}

/// The head of a table of worlds.
pub const COLUMNS: &str = "kind           traffic workers clients      T times     errors";

/// Each situation with each kind of call times and each share of stray errors. T goes round.
pub fn grid() -> Vec<World> {
    use Kind::*;
    let with_room = [
        (Healthy, 2.0),
        (Healthy, 15.0),
        (Healthy, 60.0),
        (Healthy, 200.0),
        (Slower, 5.0),
        (Slower, 60.0),
        (Busier, 40.0),
        (Down(CHANGE_AT), 60.0),
        (Down(0.0), 10.0),
        (Stalled(CHANGE_AT), 10.0),
        (Stalled(0.0), 60.0),
    ];
    let overloaded = [
        (Queueing, 4, 2.0, 1),
        (Queueing, 20, 3.0, 1),
        (Queueing, 100, 1.5, 1),
        (Queueing, 40, 2.0, 4),
        (Refusing, 4, 3.0, 1),
        (Refusing, 100, 2.0, 1),
        (Refusing, 40, 1.5, 4),
    ];
    let situations = with_room.map(|(kind, traffic)| World::with_room(kind, traffic)).into_iter();
    cross(situations.chain(overloaded.map(|(k, w, l, c)| World::overloaded(k, w, l, c))))
}

pub fn cross(situations: impl IntoIterator<Item = World>) -> Vec<World> {
    let mut ts = [20, 100, 1000, 5000].map(Duration::from_millis).into_iter().cycle();
    let mut worlds = Vec::new();
    for situation in situations {
        for times in Times::ALL {
            for (stray_errors, t) in [0.0, 0.01, 0.05].into_iter().zip(&mut ts) {
                worlds.push(World { t, times, stray_errors, ..situation });
            }
        }
    }
    worlds
}
