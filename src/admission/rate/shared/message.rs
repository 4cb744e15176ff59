//! What a limit sends to its driver.
//!
//! A message says only which key needs attention. The driver reads the rest from the limit when it
//! sends, so nothing goes out of date in the backlog. `L` is the limit, which this file need not know.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use smallvec::SmallVec;
use tokio::sync::mpsc::UnboundedSender;

use super::script::PauseScope;
use crate::{Key, time::Moment};

/// Each message comes with the time at which to handle it.
pub(super) type Sender<L> = UnboundedSender<(Moment, Message<L>)>;

pub(super) enum Message<L> {
    Ask(Request<L>),
    /// Gives back the tokens of a key that have lapsed, and reports its charges and refunds.
    Flush(BucketId<L>),
    /// Makes a pause last until then, or with `None` ends it.
    Pause {
        limit: Arc<L>,
        scope: PauseScope,
        until: Option<Moment>,
    },
}

pub(super) struct BucketId<L> {
    pub(super) limit: Arc<L>,
    pub(super) key: Option<Key>,
}

/// Asks for a lease on each of its buckets, in one step.
pub(in crate::admission::rate) struct Request<L> {
    pub(super) id: u64,
    pub(super) made_at: Moment,
    /// The call waits in the queue of the first one.
    pub(super) parts: SmallVec<[RequestPart<L>; 1]>,
    /// How far away a turn may be for it to be reserved.
    pub(super) patience: Duration,
    /// Whether the call needs nothing but these leases. The driver then asks again by itself, so a busy
    /// runtime does not miss its turn. Otherwise the call has to look at its other limits first.
    pub(super) is_complete: bool,
}

pub(super) struct RequestPart<L> {
    pub(super) bucket: BucketId<L>,
    /// The calls that wait for this bucket in the layer's own queue.
    pub(super) waiting_in_layer: u64,
}

impl<L> Request<L> {
    /// Returns a request that has no buckets yet.
    pub(in crate::admission::rate) fn new(
        patience: Duration,
        is_complete: bool,
        now: Moment,
    ) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        Self { id, made_at: now, parts: SmallVec::new(), patience, is_complete }
    }
}
