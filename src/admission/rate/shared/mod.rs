//! A limit whose tokens are in Redis.
//!
//! Calls wait in the process, as under any limit. The first one asks for a *lease*: its own tokens and
//! those of the next few calls. One *driver* for each connection sends the requests of all keys in
//! batches. Redis grants a lease whose tokens are about due. For any other it *reserves* a turn behind
//! the processes that have waited longer, and the driver sleeps until then and asks again. Each reply
//! is copied into the local bucket, the *mirror*, which tells calls when to expect their tokens and
//! takes over at a share of the rate while Redis fails.
//!
//! ```text
//!             the lease covers it, and is due
//!  ┌────────┐ ───────────────────────────────────────────────────────────────► started
//!  │ queued │                                                                     ▲
//!  └────────┘ ──────────────► ┌──────┐ ─────────────► ┌─────────┐ ────────────────┘
//!    ▲    ▲    it is first    │ sent │  tokens due    │ granted │  they are due
//!    │    │                   └──────┘  within 20 ms  └─────────┘
//!    │    └── Redis failed ────┘ │ │ ▲
//!    │                           │ │ └─────────────────────────┐ the driver, just
//!    │  at the time  ┌────────┐  │ │  a later    ┌──────────┐  │ before the turn
//!    └────────────── │ denied │ ◄┘ └───────────► │ reserved │ ─┘
//!       Redis named  └────────┘       turn       └──────────┘
//! ```
//!
//! A request is denied if the call cannot wait so long. One whose call also needs other limits counts as
//! denied too, though Redis keeps its turn, since the call has to look at those before it asks again.
//! After any reply, a call is refused if the mirror says that it would miss its deadline or have to
//! wait in a full queue.
//!
//! Each file uses only those below it:
//!
//! - `driver.rs` batches the messages of `backlog.rs`, and `outage.rs` handles a batch that failed.
//! - `exchange.rs` turns a message into an operation, and applies the reply.
//! - `../limit.rs` owns a `SharedState`, from `state.rs`, and sends what `message.rs` defines.
//! - `../bucket.rs` owns a `Lease`, from `lease.rs`.
//! - `script.rs` talks to `tokens.lua`, which decides whose turn it is. `timing.rs` has their times.

mod backlog;
mod driver;
mod exchange;
pub(super) mod lease;
pub(super) mod message;
mod outage;
pub(super) mod script;
pub(super) mod state;
mod timing;

use std::sync::Arc;

use self::{script::Member, state::SharedState};
use super::limit::Limit;
use crate::{redis_client::SharedQuota, telemetry::FallbackGauge};

impl Limit {
    /// Moves the tokens to Redis.
    #[track_caller]
    pub(crate) fn share(self: &Arc<Self>, quota: SharedQuota) {
        let name = Arc::clone(&quota.name);
        let driver = driver::sender_for(&quota.endpoint);
        let shared = Box::new(SharedState::new(Arc::new(Member::new(quota)), self, driver));
        let mut state = self.state.lock();
        let was_shared = state.shared.is_some();
        state.shared.get_or_insert(shared);
        drop(state);
        assert!(!was_shared, "this limit, or a clone of it, is shared already");
        FallbackGauge::announce(&name);
    }

    fn quota(&self) -> Option<SharedQuota> {
        self.state.lock().shared.as_ref().map(|shared| shared.member.quota.clone())
    }
}

/// Panics unless one script can take from all of `limits` that are shared.
#[track_caller]
pub(super) fn check_joinable(limits: &[Arc<Limit>]) {
    let quotas = Vec::from_iter(limits.iter().filter_map(|limit| limit.quota()));
    for (index, SharedQuota { endpoint, name, .. }) in quotas.iter().enumerate() {
        for other in &quotas[..index] {
            assert!(
                other.endpoint == *endpoint,
                "and needs shared limits to have the same Redis URL"
            );
            assert!(
                other.name != *name,
                "and needs a name for each shared limit, got {name:?} twice"
            );
        }
    }
}
