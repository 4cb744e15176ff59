//! The one task for each connection, which sends the messages of all its limits in batches.
//!
//! It sends whatever has gathered as soon as it can, so batches grow with the load and a lone request
//! waits for nothing. Several batches can be under way, so distance does not limit the rate.
//!
//! Invariants:
//! 1. At most [`MAX_IN_FLIGHT`] messages, and those of one more poll of the backlog, are under way.
//!    The others wait here, where the time does not count against Redis.
//! 2. The backlog has one current request and one current flush for each key, at most. Those keys have
//!    buckets, so `max_keys` bounds it. Only pauses come on top of that.
//! 3. Every message ends in `apply` or `abandon`, so no call waits for ever.

use std::{
    collections::{BTreeMap, HashMap},
    future::poll_fn,
    mem,
    sync::{Arc, LazyLock, Mutex, PoisonError},
    task::Poll,
};

use futures::{StreamExt, stream::FuturesUnordered};
use tokio::sync::mpsc::{self, UnboundedReceiver, WeakUnboundedSender};

use super::{
    backlog::Backlog,
    message::{Message, Sender},
    outage,
    script::{self, BATCH_SIZE, Operation, Reply},
};
use crate::{
    admission::rate::limit::Limit,
    redis_client::{self, Connection, Endpoint, Failure},
    time::Moment,
};

/// Redis works this off in a small part of the time that it has for a reply.
const MAX_IN_FLIGHT: usize = 4096;

/// Returns the way to the driver for `endpoint`, which is started if there is none. It ends with the
/// last sender.
pub(super) fn sender_for(endpoint: &Endpoint) -> Sender<Limit> {
    type Drivers = HashMap<Endpoint, WeakUnboundedSender<(Moment, Message<Limit>)>>;
    static DRIVERS: LazyLock<Mutex<Drivers>> = LazyLock::new(Mutex::default);
    let mut drivers = DRIVERS.lock().unwrap_or_else(PoisonError::into_inner);
    drivers.get(endpoint).and_then(WeakUnboundedSender::upgrade).unwrap_or_else(|| {
        let (sender, receiver) = mpsc::unbounded_channel();
        drivers.retain(|_, sender| sender.strong_count() > 0);
        drivers.insert(endpoint.clone(), sender.downgrade());
        redis_client::spawn(drive(Connection::to(endpoint), receiver));
        sender
    })
}

/// What the driver does next.
enum Event {
    /// These messages are due.
    Due(Vec<Message<Limit>>),
    Replied(Batch, Result<Vec<Reply>, Failure>),
    /// No limit is left. Each message holds one, so nothing is under way either.
    Closed,
}

async fn drive(connection: Arc<Connection>, receiver: UnboundedReceiver<(Moment, Message<Limit>)>) {
    let mut backlog = Backlog::new(receiver);
    let mut round_trips = FuturesUnordered::new();
    let mut in_flight = 0;
    loop {
        let event = poll_fn(|cx| match round_trips.poll_next_unpin(cx) {
            Poll::Ready(Some((batch, replies))) => Poll::Ready(Event::Replied(batch, replies)),
            _ if in_flight < MAX_IN_FLIGHT => {
                backlog.poll_due(cx, BATCH_SIZE).map(|due| due.map_or(Event::Closed, Event::Due))
            }
            _ => Poll::Pending,
        });
        match event.await {
            Event::Due(messages) => {
                for batch in Batch::prepare(messages) {
                    in_flight += batch.messages.len();
                    round_trips.push(batch.send(&connection));
                }
            }
            Event::Replied(batch, replies) => {
                in_flight -= batch.messages.len();
                match replies {
                    Ok(replies) => batch.apply(&replies, &connection, &mut backlog),
                    Err(failure) => batch.fail(failure, &connection),
                }
            }
            Event::Closed => return,
        }
        // The connection's own task shares this thread, and has to write and read meanwhile.
        tokio::task::coop::consume_budget().await;
    }
}

/// Messages that go to Redis in one script, each with its operation.
#[derive(Default)]
struct Batch {
    messages: Vec<Message<Limit>>,
    operations: Vec<Operation>,
    size: usize,
}

impl Batch {
    /// Drops the messages that nobody needs any more, and puts the others into batches by limit.
    ///
    /// Different limits may be in different slots of a cluster, and the error of one must not fail
    /// another.
    fn prepare(messages: Vec<Message<Limit>>) -> impl Iterator<Item = Self> {
        let mut full = Vec::new();
        let mut by_limit = BTreeMap::<u64, Self>::new();
        for message in messages {
            let Some(operation) = message.prepare() else { continue };
            let batch = by_limit.entry(message.limits()[0].id).or_default();
            if batch.size >= BATCH_SIZE {
                full.push(mem::take(batch));
            }
            batch.size += operation.size();
            batch.messages.push(message);
            batch.operations.push(operation);
        }
        full.into_iter().chain(by_limit.into_values())
    }

    async fn send(self, connection: &Arc<Connection>) -> (Self, Result<Vec<Reply>, Failure>) {
        let replies = script::run(connection, &self.operations).await;
        (self, replies)
    }

    fn apply(
        self,
        mut replies: &[Reply],
        connection: &Connection,
        backlog: &mut Backlog<Message<Limit>>,
    ) {
        let round_trip = connection.round_trip();
        for (message, operation) in self.messages.into_iter().zip(&self.operations) {
            let Operation::Take { entries, .. } = operation else { continue };
            let Some(own) = replies.split_off(..entries.len()) else {
                message.abandon();
                continue;
            };
            if let Some(at) = message.apply(entries, own, round_trip) {
                backlog.delay(at, message);
            }
        }
    }

    fn fail(self, failure: Failure, connection: &Arc<Connection>) {
        let mut limits = Vec::from_iter(self.messages.iter().flat_map(Message::limits));
        limits.sort_by_key(|limit| limit.id);
        limits.dedup_by_key(|limit| limit.id);
        outage::begin(connection, &limits, failure);
        self.messages.iter().for_each(Message::abandon);
    }
}
