//! A world is an upstream, its latency and its load. All three are drawn from a seed.

use std::{fmt, ops::Range};

use fastrand::Rng;

/// Times are in seconds, and rates in calls a second.
#[derive(Clone, Copy)]
pub struct World {
    pub behaviour: Behaviour,
    /// Whether each 429 has `Retry-After: 1`.
    pub asks_for_one_second: bool,
    /// The mean time of an answer.
    pub latency: f64,
    pub load: Load,
    pub calls: usize,
    pub seed: u64,
}

#[derive(Clone, Copy)]
pub enum Load {
    /// Each worker makes its next call when the last has ended.
    Batch { workers: usize },
    /// Calls come at random, whatever becomes of the others.
    Arrivals { rate: f64 },
}

#[derive(Clone, Copy)]
pub enum Behaviour {
    /// Each request gets the status with this chance.
    Stray {
        status: u16,
        share: f64,
    },
    /// This share of the calls goes to a route that always gives the status.
    BrokenRoute {
        status: u16,
        share: f64,
    },
    /// This share of the calls goes to a route that never answers.
    HungRoute {
        share: f64,
    },
    /// This share of the calls goes to a route that takes 4 s.
    SlowRoute {
        share: f64,
    },
    TokenBucket {
        status: u16,
        rate: f64,
        burst: f64,
    },
    AtOnce {
        status: u16,
        limit: usize,
    },
    /// Requests of the last second count, even those that were refused.
    SlidingWindow {
        rate: f64,
    },
    FixedWindow {
        rate: f64,
        window: f64,
        has_retry_after: bool,
    },
    /// Gives 502 for a time.
    Down {
        seconds: f64,
    },
    /// Its workers stop for a time. They finish abandoned work too.
    Stall {
        seconds: f64,
        workers: usize,
    },
    /// Requests queue for too few workers, which finish abandoned work too.
    Overload {
        workers: usize,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Healthy,
    Limited,
    Restart,
    Outage,
    Overload,
}

impl Kind {
    pub const ALL: [Self; 5] =
        [Self::Healthy, Self::Limited, Self::Restart, Self::Outage, Self::Overload];
}

const LATENCIES: Range<f64> = 0.02..4.0;
const WORKERS: Range<f64> = 16.0..200.0;
const ARRIVAL_RATES: Range<f64> = 1.0..300.0;
const LIMITS: Range<f64> = 5.0..200.0;

/// Arrivals stay below the default `max_concurrency`, beyond which calls are meant to wait.
const MAX_IN_FLIGHT: f64 = 700.0;

/// These bound a batch: one point must be several calls, and a run must be quick.
const FEWEST_CALLS: f64 = 400.0;
const MOST_CALLS: f64 = 5000.0;

/// Draws evenly on a logarithmic scale, so that small values are as common as large ones.
fn scaled(random: &mut Rng, range: Range<f64>) -> f64 {
    range.start * (range.end / range.start).powf(random.f64())
}

fn even(random: &mut Rng, range: Range<f64>) -> f64 {
    range.start + (range.end - range.start) * random.f64()
}

/// Draws a behaviour, given the latency and the rate at which calls would come to a healthy upstream.
type Family = fn(&mut Rng, f64, f64) -> Behaviour;

fn token_bucket(random: &mut Rng, status: u16) -> Behaviour {
    let rate = scaled(random, LIMITS);
    Behaviour::TokenBucket { status, rate, burst: scaled(random, 1.0..rate).round() }
}

fn fixed_window(random: &mut Rng, has_retry_after: bool) -> Behaviour {
    let window = scaled(random, 1.0..10.0).round();
    Behaviour::FixedWindow { rate: scaled(random, LIMITS).round(), window, has_retry_after }
}

const FAMILIES: [Family; 20] = [
    |random, _, _| Behaviour::Stray { status: 503, share: even(random, 0.0..0.25) },
    |random, _, _| Behaviour::Stray { status: 503, share: even(random, 0.25..0.45) },
    |random, _, _| Behaviour::BrokenRoute { status: 500, share: even(random, 0.1..0.5) },
    |random, _, _| Behaviour::BrokenRoute { status: 503, share: even(random, 0.1..0.5) },
    |_, _, _| Behaviour::BrokenRoute { status: 429, share: 0.05 },
    // These three could suffer from the cap on 500s, from the breaker and from the adaptive limit.
    |random, _, _| Behaviour::Stray { status: 500, share: even(random, 0.0..0.15) },
    |random, _, _| Behaviour::HungRoute { share: even(random, 0.01..0.05) },
    |random, _, _| Behaviour::SlowRoute { share: even(random, 0.02..0.3) },
    |random, _, _| token_bucket(random, 429),
    |random, _, _| token_bucket(random, 503),
    |random, _, _| Behaviour::AtOnce { status: 429, limit: random.usize(4..=10) },
    |random, _, _| Behaviour::AtOnce { status: 503, limit: random.usize(4..=10) },
    |random, _, _| Behaviour::SlidingWindow { rate: scaled(random, LIMITS).round() },
    |random, _, _| fixed_window(random, true),
    // A long run of 429s could leave the pace far too low.
    |random, _, _| fixed_window(random, false),
    |random, _, _| Behaviour::Down { seconds: even(random, 0.5..2.5) },
    |random, _, _| Behaviour::Down { seconds: even(random, 2.5..5.0) },
    |_, _, _| Behaviour::Down { seconds: 60.0 },
    |random, latency, rate| Behaviour::Stall {
        seconds: even(random, 15.0..40.0),
        workers: (rate * latency * even(random, 1.5..3.0)).ceil().max(2.0) as usize,
    },
    |random, latency, rate| Behaviour::Overload {
        workers: (rate * latency / 2.0).max(even(random, 1.0..4.0)) as usize,
    },
];

/// These answer with `Retry-After: 1`, though they take the next call much sooner. They could suffer
/// from the pause that this asks for.
const FAMILIES_WITH_ONE_SECOND: [Family; 2] = [
    |random, _, _| token_bucket(random, 429),
    |random, _, _| Behaviour::AtOnce { status: 429, limit: random.usize(4..=10) },
];

/// Draws four worlds of each family: two with a batch, and two with arrivals.
pub fn draw_all(seed: u64) -> Vec<World> {
    let mut random = Rng::with_seed(seed);
    let draws = FAMILIES
        .into_iter()
        .flat_map(|family| [true, true, false, false].map(|is_batch| (family, is_batch)));
    let mut worlds =
        Vec::from_iter(draws.map(|(family, is_batch)| World::draw(&mut random, family, is_batch)));
    for family in FAMILIES_WITH_ONE_SECOND {
        worlds.extend([true, true, false, false].map(|is_batch| World {
            asks_for_one_second: true,
            ..World::draw(&mut random, family, is_batch)
        }));
    }
    worlds
}

impl World {
    fn draw(random: &mut Rng, family: Family, is_batch: bool) -> Self {
        let latency = scaled(random, LATENCIES);
        let workers = scaled(random, WORKERS).round();
        let arrival_rate = scaled(random, ARRIVAL_RATES).min(MAX_IN_FLIGHT / latency);
        let behaviour =
            family(random, latency, if is_batch { workers / latency } else { arrival_rate });
        let load = Load::Batch { workers: workers as usize };
        let mut world = Self {
            behaviour,
            asks_for_one_second: false,
            latency,
            load,
            calls: 0,
            seed: random.u64(..),
        };

        if is_batch && world.kind() != Kind::Overload {
            world.calls = (60.0 * world.demand().min(world.capacity()))
                .clamp(FEWEST_CALLS, MOST_CALLS) as usize;
            return world;
        }
        let (rate, seconds) = match world.kind() {
            Kind::Limited => (world.capacity() * even(random, 0.5..0.95), 60.0),
            Kind::Overload => (world.capacity() * even(random, 1.5..3.0), 180.0),
            Kind::Outage => (arrival_rate, 150.0),
            Kind::Healthy | Kind::Restart => (arrival_rate, 60.0),
        };
        Self {
            load: Load::Arrivals { rate },
            calls: (rate * seconds).max(FEWEST_CALLS) as usize,
            ..world
        }
    }

    pub fn kind(&self) -> Kind {
        use Behaviour::*;
        match self.behaviour {
            Stray { .. } | BrokenRoute { .. } | HungRoute { .. } | SlowRoute { .. } => {
                Kind::Healthy
            }
            TokenBucket { .. } | AtOnce { .. } | SlidingWindow { .. } | FixedWindow { .. } => {
                Kind::Limited
            }
            Down { seconds: ..=5.0 } => Kind::Restart,
            Down { .. } | Stall { .. } => Kind::Outage,
            Overload { .. } => Kind::Overload,
        }
    }

    /// The rate at which calls come while all is well.
    pub fn demand(&self) -> f64 {
        match self.load {
            Load::Batch { workers } => workers as f64 / self.latency,
            Load::Arrivals { rate } => rate,
        }
    }

    /// The most calls that the upstream can serve in a second.
    pub fn capacity(&self) -> f64 {
        use Behaviour::*;
        match self.behaviour {
            TokenBucket { rate, .. } | SlidingWindow { rate } | FixedWindow { rate, .. } => rate,
            AtOnce { limit: workers, .. } | Stall { workers, .. } | Overload { workers } => {
                workers as f64 / self.latency
            }
            _ => f64::INFINITY,
        }
    }

    /// When the upstream is down or stalled, if it ever is.
    pub fn trouble(&self) -> Range<f64> {
        let (Behaviour::Down { seconds } | Behaviour::Stall { seconds, .. }) = self.behaviour
        else {
            return 0.0..0.0;
        };
        let start = (0.3 * self.calls as f64 / self.demand()).min(20.0);
        start..start + seconds
    }
}

impl fmt::Display for World {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use Behaviour::*;
        let percent = |share: f64| format!("{:.0}%", 100.0 * share);
        match self.behaviour {
            Stray { status, share } => write!(f, "{} stray {status}", percent(share)),
            BrokenRoute { status, share } => write!(f, "{} always {status}", percent(share)),
            HungRoute { share } => write!(f, "{} always hang", percent(share)),
            SlowRoute { share } => write!(f, "{} take 4 s", percent(share)),
            TokenBucket { status, rate, burst } => {
                write!(f, "{rate:.0}/s, burst {burst}, {status}")
            }
            AtOnce { status, limit } => write!(f, "{limit} at once, {status}"),
            SlidingWindow { rate } => write!(f, "{rate}/s, refused ones too"),
            FixedWindow { rate, window, has_retry_after } => {
                let header = if has_retry_after { ", Retry-After" } else { "" };
                write!(f, "{} in {window} s{header}", rate * window)
            }
            Down { seconds } => write!(f, "502 for {seconds:.1} s"),
            Stall { seconds, workers } => write!(f, "{workers} workers stall for {seconds:.0} s"),
            Overload { workers } => write!(f, "{workers} workers serve {:.1}/s", self.capacity()),
        }?;
        if self.asks_for_one_second {
            write!(f, ", wait 1 s")?;
        }
        write!(f, "; {:.0} ms; {} calls ", 1000.0 * self.latency, self.calls)?;
        match self.load {
            Load::Batch { workers } => write!(f, "by {workers} workers"),
            Load::Arrivals { rate } => write!(f, "at {rate:.1}/s"),
        }
    }
}
