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
        Encoder::new(command, topology).encode(operations, connection.round_trip());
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

struct Encoder<'a> {
    command: &'a mut Cmd,
    topology: Topology,
    input: Vec<u8>,
    /// The key that is being added, and its last part. Both are kept for their allocations.
    key: String,
    key_name: String,
}

impl<'a> Encoder<'a> {
    // The script has the same codes.
    const PAUSE: u8 = 0;
    const PROBE: u8 = 1;
    const TAKE: u8 = 2;

    fn new(command: &'a mut Cmd, topology: Topology) -> Self {
        Self { command, topology, input: Vec::new(), key: String::new(), key_name: String::new() }
    }

    fn encode(mut self, operations: &[Operation], round_trip: Duration) {
        let count_keys = |operation: &Operation| match operation {
            Operation::Take { entries, .. } => 3 * entries.len(),
            Operation::Pause { .. } => 1,
            Operation::Probe(_) => 2,
        };
        self.command.arg(operations.iter().map(count_keys).sum::<usize>());
        let longest_lease = timing::lease_length(round_trip);
        let horizon = timing::horizon(round_trip);
        self.add_numbers([SHORTEST_LEASE, longest_lease, horizon, LONGEST_GAP].map(micros));
        for operation in operations {
            match operation {
                Operation::Take { entries, patience } => {
                    self.add_operation(Self::TAKE, entries.len() as u8, micros(*patience));
                    entries.iter().for_each(|entry| self.add_entry(entry));
                }
                Operation::Pause { member, scope, until } => self.add_pause(member, scope, *until),
                Operation::Probe(member) => {
                    self.add_operation(Self::PROBE, 0, 0.0);
                    self.add_key(member, "probe");
                    self.add_key(member, "pause");
                }
            }
        }
        self.command.arg(&self.input);
    }

    fn add_entry(&mut self, entry: &Entry) {
        let Entry { member, key, rate, settings_age, is_per_key, settled, demand } = entry;
        self.set_key_name(key.as_ref());
        self.add_named_key(member, "tokens:");
        self.add_named_key(member, "pause:");
        self.add_key(member, "pause");
        let Demand { waiting, wanted, .. } = demand.unwrap_or_default();
        self.add_numbers([
            member.id as f64,
            micros(rate.interval),
            rate.burst.map_or(0.0, f64::from),
            micros(*settings_age),
            *settled as f64,
            demand.map_or(-1.0, |demand| demand.tokens.into()),
            waiting as f64,
            wanted as f64,
        ]);
        self.input.extend([*is_per_key, member.quota.caps_debts].map(u8::from));
    }

    fn add_pause(&mut self, member: &Member, scope: &PauseScope, until: Option<Moment>) {
        let left = until.map(|until| until.since(Moment::now()).min(LONGEST_PAUSE));
        self.add_operation(Self::PAUSE, 0, left.map_or(-1.0, |left| (micros(left) / 1e3).ceil()));
        match scope {
            PauseScope::Limit => self.add_key(member, "pause"),
            PauseScope::Key(key) => {
                self.set_key_name(key.as_ref());
                self.add_named_key(member, "pause:");
            }
        }
    }

    fn add_operation(&mut self, code: u8, buckets: u8, time: f64) {
        self.input.extend([code, buckets]);
        self.add_numbers([time]);
    }

    fn add_numbers<const N: usize>(&mut self, numbers: [f64; N]) {
        self.input.extend_from_slice(numbers.map(f64::to_le_bytes).as_flattened());
    }

    /// The user's key comes last in a key of Redis, so no text can pass for another.
    fn set_key_name(&mut self, key: Option<&Key>) {
        self.key_name.clear();
        let written = match key {
            None => write!(self.key_name, "none"),
            Some(key) if key.is_text() => write!(self.key_name, "text:{key}"),
            Some(key) => write!(self.key_name, "id:{key}"),
        };
        written.expect("writing to a string cannot fail");
    }

    fn add_key(&mut self, member: &Member, what: &str) {
        self.begin_key(member, what);
        self.command.arg(&self.key);
    }

    fn add_named_key(&mut self, member: &Member, what: &str) {
        self.begin_key(member, what);
        self.key.push_str(&self.key_name);
        self.command.arg(&self.key);
    }

    fn begin_key(&mut self, member: &Member, what: &str) {
        self.key.clear();
        self.key.push_str(match self.topology {
            Topology::Single => &member.single_prefix,
            Topology::Cluster => &member.cluster_prefix,
        });
        self.key.push_str(what);
    }
}

fn micros(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e6
}
