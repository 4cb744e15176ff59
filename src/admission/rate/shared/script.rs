//! The input and the reply of `tokens.lua`, and the names of its keys.
//!
//! The numbers of a whole batch are packed into one argument, which Lua reads several times faster
//! than it parses text.

use std::{
    fmt::Write,
    sync::{Arc, LazyLock},
    time::Duration,
};

use redis::Cmd;
use smallvec::SmallVec;

use super::timing::{self, LONGEST_GAP, SHORTEST_LEASE};
use crate::{
    Key,
    admission::rate::rates::Rate,
    redis_client::{Connection, Failure, Script, SharedQuota, Topology},
    time::Moment,
};

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("tokens.lua")));

/// A batch is full once it has so many buckets and pauses. Larger ones were slower, since Redis and
/// the process then take turns rather than work side by side.
pub(super) const BATCH_SIZE: usize = 64;

/// So that even a pause for ever expires.
const LONGEST_PAUSE: Duration = Duration::from_secs(365 * 86_400);

/// One limit of this process, as Redis knows it.
pub(super) struct Member {
    pub(super) quota: SharedQuota,
    /// Tells its reservations from those of others. Lua's numbers are exact up to 53 bits.
    id: u64,
    single_prefix: String,
    cluster_prefix: String,
}

impl Member {
    pub(super) fn new(quota: SharedQuota) -> Self {
        Self {
            id: fastrand::u64(..1 << 53),
            single_prefix: quota.key_prefix(Topology::Single),
            cluster_prefix: quota.key_prefix(Topology::Cluster),
            quota,
        }
    }
}

pub(super) enum Operation {
    /// Takes tokens from all the buckets or from none. If they are not due, it reserves a turn that is
    /// at most `patience` away.
    Take { entries: SmallVec<[Entry; 1]>, patience: Duration },
    /// Makes a pause last until then, or with `None` ends it.
    Pause { member: Arc<Member>, scope: PauseScope, until: Option<Moment> },
    /// Changes nothing, but fails if another operation on this limit would.
    Probe(Arc<Member>),
}

impl Operation {
    /// Returns how much of a batch it takes.
    pub(super) fn size(&self) -> usize {
        match self {
            Self::Take { entries, .. } => entries.len(),
            Self::Pause { .. } | Self::Probe(_) => 1,
        }
    }
}

#[derive(Clone)]
pub(in crate::admission::rate) enum PauseScope {
    Limit,
    Key(Option<Key>),
}

/// What the process says about one bucket.
pub(super) struct Entry {
    pub(super) member: Arc<Member>,
    pub(super) key: Option<Key>,
    pub(super) rate: Rate,
    /// For how long the process has had this rate and burst.
    pub(super) settings_age: Duration,
    pub(super) is_per_key: bool,
    /// Charges less refunds.
    pub(super) settled: i64,
    /// `None` if it only settles. It is then the only entry of its operation.
    pub(super) demand: Option<Demand>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Demand {
    /// The tokens for each call.
    pub(super) tokens: u32,
    /// The calls that wait now.
    pub(super) waiting: u64,
    /// The calls that are expected to use the lease.
    pub(super) wanted: u64,
}

/// What Redis says about one bucket.
#[derive(Clone, Copy)]
pub(super) struct Reply {
    pub(super) outcome: Outcome,
    /// When the tokens are due.
    pub(super) wait: Duration,
    /// When the bucket is full again, after the reservations that are ahead.
    pub(super) full_in: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Granted { calls: u64 },
    Reserved,
    Denied,
}

/// Runs the operations as one script. Returns a reply for each of their entries, in order.
pub(super) async fn run(
    connection: &Arc<Connection>,
    operations: &[Operation],
) -> Result<Vec<Reply>, Failure> {
    let add_arguments = |command: &mut Cmd, topology| {
        let mut encoder = Encoder::new(topology, connection.round_trip(), operations.len());
        operations.iter().for_each(|operation| encoder.add(operation));
        encoder.finish(command);
    };
    let numbers: Vec<i64> = connection.invoke(&SCRIPT, add_arguments).await?;
    let (replies, _) = numbers.as_chunks();
    Ok(replies.iter().map(decode).collect())
}

fn decode(&[calls, wait, full_in]: &[i64; 3]) -> Reply {
    Reply {
        outcome: match calls {
            1.. => Outcome::Granted { calls: calls.unsigned_abs() },
            0 => Outcome::Denied,
            ..0 => Outcome::Reserved,
        },
        wait: Duration::from_micros(wait.unsigned_abs()),
        full_in: Duration::from_micros(full_in.unsigned_abs()),
    }
}

/// Gathers the keys and the input of one script.
struct Encoder<'a> {
    topology: Topology,
    /// The limits that have been added. The script numbers them from 1.
    limits: SmallVec<[&'a Member; 2]>,
    /// All keys, one after another, and where each ends.
    keys: String,
    key_ends: Vec<usize>,
    input: Vec<u8>,
}

impl<'a> Encoder<'a> {
    // The script has the same codes.
    const LIMIT: u8 = 0;
    const TAKE: u8 = 1;
    const PAUSE: u8 = 2;
    const PROBE: u8 = 3;

    fn new(topology: Topology, round_trip: Duration, operations: usize) -> Self {
        // The capacities are about what the request of one key takes.
        let mut encoder = Self {
            topology,
            limits: SmallVec::new(),
            keys: String::with_capacity(128 * (operations + 1)),
            key_ends: Vec::with_capacity(2 * (operations + 1)),
            input: Vec::with_capacity(64 * (operations + 1)),
        };
        let longest_lease = timing::lease_length(round_trip);
        let horizon = timing::horizon(round_trip);
        encoder.add_numbers([SHORTEST_LEASE, longest_lease, horizon, LONGEST_GAP].map(micros));
        encoder
    }

    fn add(&mut self, operation: &'a Operation) {
        match operation {
            Operation::Take { entries, patience } => {
                let limits = entries.iter().map(|entry| self.number_of_limit(entry));
                let limits = SmallVec::<[u8; 4]>::from_iter(limits);
                self.add_operation(Self::TAKE, entries.len() as u8, micros(*patience));
                for (entry, limit) in entries.iter().zip(limits) {
                    self.add_bucket(entry, limit);
                }
            }
            Operation::Pause { member, scope, until } => {
                let left = until.map(|until| until.since(Moment::now()).min(LONGEST_PAUSE));
                self.add_operation(Self::PAUSE, 0, left.map_or(-1.0, micros));
                match scope {
                    PauseScope::Limit => self.add_key(member, "pause"),
                    PauseScope::Key(key) => self.add_key_for(member, "pause", key.as_ref()),
                }
            }
            Operation::Probe(member) => {
                // A slot that moves refuses only scripts with several keys, so this has two as well.
                self.add_limit(member, Duration::ZERO, false);
                self.add_operation(Self::PROBE, 0, 0.0);
                self.add_key(member, "probe");
            }
        }
    }

    fn finish(self, command: &mut Cmd) {
        command.arg(self.key_ends.len());
        let mut start = 0;
        for end in self.key_ends {
            command.arg(&self.keys[start..end]);
            start = end;
        }
        command.arg(self.input);
    }

    /// Returns the number of the entry's limit, which is added if it is new.
    fn number_of_limit(&mut self, entry: &'a Entry) -> u8 {
        let known = self.limits.iter().position(|known| known.id == entry.member.id);
        let index = known.unwrap_or_else(|| {
            self.add_limit(&entry.member, entry.settings_age, entry.is_per_key);
            self.limits.len() - 1
        });
        u8::try_from(index + 1).expect("a batch has fewer than 256 buckets")
    }

    fn add_limit(&mut self, member: &'a Member, settings_age: Duration, is_per_key: bool) {
        self.limits.push(member);
        self.add_operation(Self::LIMIT, 0, 0.0);
        self.add_numbers([member.id as f64, micros(settings_age)]);
        self.input.extend([is_per_key, member.quota.caps_debts].map(u8::from));
        self.add_key(member, "pause");
    }

    fn add_bucket(&mut self, entry: &Entry, limit: u8) {
        let Entry { member, key, rate, settled, demand, .. } = entry;
        let Demand { waiting, wanted, .. } = demand.unwrap_or_default();
        self.input.push(limit);
        self.add_numbers([
            micros(rate.interval),
            rate.burst.map_or(0.0, f64::from),
            *settled as f64,
            demand.map_or(-1.0, |demand| demand.tokens.into()),
            waiting as f64,
            wanted as f64,
        ]);
        self.add_key_for(member, "tokens", key.as_ref());
        self.add_key_for(member, "pause", key.as_ref());
    }

    fn add_operation(&mut self, code: u8, buckets: u8, time: f64) {
        self.input.extend([code, buckets]);
        self.add_numbers([time]);
    }

    fn add_numbers<const N: usize>(&mut self, numbers: [f64; N]) {
        self.input.extend_from_slice(numbers.map(f64::to_le_bytes).as_flattened());
    }

    fn add_key(&mut self, member: &Member, what: &str) {
        self.begin_key(member, what);
        self.key_ends.push(self.keys.len());
    }

    /// The user's key comes last in a key of Redis, so no text can pass for another.
    fn add_key_for(&mut self, member: &Member, what: &str, key: Option<&Key>) {
        self.begin_key(member, what);
        let written = match key {
            None => write!(self.keys, ":none"),
            Some(key) if key.is_text() => write!(self.keys, ":text:{key}"),
            Some(key) => write!(self.keys, ":id:{key}"),
        };
        written.expect("writing to a string cannot fail");
        self.key_ends.push(self.keys.len());
    }

    fn begin_key(&mut self, member: &Member, what: &str) {
        self.keys.push_str(match self.topology {
            Topology::Single => &member.single_prefix,
            Topology::Cluster => &member.cluster_prefix,
        });
        self.keys.push_str(what);
    }
}

fn micros(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e6
}
