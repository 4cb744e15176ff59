//! The connection to one endpoint, which connects again when it has to.
//!
//! A command has [`REPLY_TIMEOUT`] for its round trip, counted from when it is sent. If the
//! connection breaks or stays silent, the command gets one more try on a new connection. Only if that
//! fails too has Redis failed.
//!
//! Invariants:
//! 1. At most one attempt to connect is under way. Every command that needs it waits for that one.
//! 2. A session is replaced only by a command that has seen that very session fail.

use std::{
    collections::HashMap,
    pin::pin,
    sync::{Arc, LazyLock, Mutex, MutexGuard, Once, PoisonError, Weak},
    time::Duration,
};

use futures::{
    FutureExt,
    future::{BoxFuture, Either, Shared, select},
};
use redis::{Cmd, FromRedisValue};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{
    endpoint::Endpoint,
    failure::{Failure, needs_new_connection},
    runtime::spawn,
    session::{Session, Topology},
};
use crate::util::{emit, unwind};

const REPLY_TIMEOUT: Duration = Duration::from_millis(250);

/// Connecting takes many round trips: over ten for a cluster with TLS and a password.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// While a cluster moves a slot, it refuses the scripts for that slot. They wait for so long.
const LONGEST_SLOT_MOVE: Duration = Duration::from_secs(1);
const SLOT_MOVE_RETRY: Duration = Duration::from_millis(10);

/// A Lua script, which Redis is sent only if it does not know the hash.
pub(crate) struct Script {
    source: &'static str,
    hash: String,
}

impl Script {
    pub(crate) fn new(source: &'static str) -> Self {
        Self { source, hash: redis::Script::new(source).get_hash().to_owned() }
    }
}

pub(crate) struct Connection {
    endpoint: Endpoint,
    state: Mutex<ConnectionState>,
    eviction_warning: Once,
}

#[derive(Default)]
struct ConnectionState {
    /// The latest attempt to connect, which may be over.
    attempt: Option<Attempt>,
    /// What the last successful attempt took.
    connect_time: Duration,
    /// The latest round trips, the oldest first.
    round_trips: [Duration; 4],
}

/// An attempt to connect.
#[derive(Clone)]
struct Attempt {
    outcome: Shared<BoxFuture<'static, Result<Arc<Session>, Failure>>>,
    began: Instant,
    /// How long commands wait for it. It may go on after that, for the sake of later commands.
    patience: Duration,
}

/// What a command has found wrong with a session.
#[derive(Clone, Copy)]
enum Problem<'a> {
    Broken(&'a Arc<Session>),
    Silent(&'a Arc<Session>),
}

impl Connection {
    /// Returns the process's connection to `endpoint`. It connects at the first command.
    pub(crate) fn to(endpoint: &Endpoint) -> Arc<Self> {
        static ALL: LazyLock<Mutex<HashMap<Endpoint, Weak<Connection>>>> =
            LazyLock::new(Mutex::default);
        let mut all = ALL.lock().unwrap_or_else(PoisonError::into_inner);
        all.get(endpoint).and_then(Weak::upgrade).unwrap_or_else(|| {
            let new = Arc::new(Self {
                endpoint: endpoint.clone(),
                state: Mutex::default(),
                eviction_warning: Once::new(),
            });
            all.retain(|_, connection| connection.strong_count() > 0);
            all.insert(endpoint.clone(), Arc::downgrade(&new));
            new
        })
    }

    /// Returns the usual time of a round trip. That is the least of the last few, so that neither a
    /// backlog nor one slow reply counts as distance.
    pub(crate) fn round_trip(&self) -> Duration {
        self.lock().round_trips.into_iter().min().unwrap_or_default()
    }

    /// Runs `script`. `add_arguments` adds the count of keys, the keys and the arguments.
    ///
    /// This has to be polled on [our own thread](spawn). If a connection breaks between the script and
    /// its reply, the script runs twice.
    pub(crate) async fn invoke<T: FromRedisValue>(
        self: &Arc<Self>,
        script: &Script,
        add_arguments: impl Fn(&mut Cmd, Topology),
    ) -> Result<T, Failure> {
        let command = |topology| {
            let mut command = redis::cmd("EVALSHA");
            add_arguments(command.arg(&script.hash), topology);
            command
        };
        let load = |_| redis::cmd("SCRIPT").arg("LOAD").arg(script.source).take();
        let began = Instant::now();
        let mut has_loaded = false;
        loop {
            match self.send(command).await {
                Err(failure) if failure.has_code("NOSCRIPT") && !has_loaded => {
                    self.send::<()>(load).await?;
                    has_loaded = true;
                }
                Err(failure)
                    if failure.has_code("TRYAGAIN") && began.elapsed() < LONGEST_SLOT_MOVE =>
                {
                    sleep(SLOT_MOVE_RETRY).await;
                }
                outcome => return outcome,
            }
        }
    }

    /// Sends one command, and once more on a new connection if necessary.
    async fn send<T: FromRedisValue>(
        self: &Arc<Self>,
        command: impl Fn(Topology) -> Cmd,
    ) -> Result<T, Failure> {
        let query = async |session: &Session| {
            let command = command(session.topology);
            let sent_at = Instant::now();
            let reply = session.query(&command).await?;
            let round_trips = &mut self.lock().round_trips;
            round_trips[0] = sent_at.elapsed();
            round_trips.rotate_left(1);
            Ok(reply)
        };

        let old = self.session(None).await?;
        let mut first_try = pin!(query(&old));
        let new = match timeout(REPLY_TIMEOUT, &mut first_try).await {
            Ok(Err(error)) if needs_new_connection(&error) => {
                self.session(Some(Problem::Broken(&old))).await?
            }
            Ok(outcome) => return Ok(outcome?),
            // Either Redis is stalled, or a NAT has dropped the connection. A stalled Redis answers
            // the old connection before it has set up a new one, so the command does not run twice.
            Err(_) => {
                let replace = pin!(self.session(Some(Problem::Silent(&old))));
                match select(first_try, replace).await {
                    Either::Left((Err(error), replace)) if needs_new_connection(&error) => {
                        replace.await?
                    }
                    Either::Left((outcome, _)) => return Ok(outcome?),
                    Either::Right((new, _)) => new?,
                }
            }
        };
        let second_try = timeout(REPLY_TIMEOUT, query(&new)).await;
        Ok(second_try.map_err(|_| Failure::no_reply(REPLY_TIMEOUT))??)
    }

    /// Returns the current session, or a new one if that is the one with the `problem`.
    async fn session(
        self: &Arc<Self>,
        problem: Option<Problem<'_>>,
    ) -> Result<Arc<Session>, Failure> {
        let Attempt { outcome, began, patience } = self.current_attempt(problem);
        let outcome = timeout_at(began + patience, outcome).await;
        outcome.map_err(|_| Failure::no_connection(patience))?
    }

    /// Returns the attempt to wait for, and starts one if there is none that could succeed.
    fn current_attempt(self: &Arc<Self>, problem: Option<Problem<'_>>) -> Attempt {
        let mut state = self.lock();
        // Where there is a sign that Redis is down, calls wait only a little longer than a healthy
        // Redis has needed before. Otherwise a slow connect is no failure.
        let short_patience = REPLY_TIMEOUT + 2 * state.connect_time;
        let patience = match &state.attempt {
            None => CONNECT_TIMEOUT,
            Some(attempt) => match (attempt.outcome.peek(), problem) {
                (Some(Err(_)), _) => short_patience,
                (Some(Ok(current)), Some(Problem::Silent(old))) if Arc::ptr_eq(current, old) => {
                    short_patience
                }
                (Some(Ok(current)), Some(Problem::Broken(old))) if Arc::ptr_eq(current, old) => {
                    CONNECT_TIMEOUT
                }
                _ => return attempt.clone(),
            },
        };
        let outcome = Arc::clone(self).connect().boxed().shared();
        // The attempt has a task of its own, since the commands may stop waiting for it.
        spawn(outcome.clone());
        state.attempt.insert(Attempt { outcome, began: Instant::now(), patience }).clone()
    }

    async fn connect(self: Arc<Self>) -> Result<Arc<Session>, Failure> {
        let began = Instant::now();
        // rustls panics if it cannot choose a provider of cryptography.
        let open = unwind::catch_async(Session::open(&self.endpoint));
        let session = match timeout(CONNECT_TIMEOUT, open).await {
            Ok(Ok(session)) => Arc::new(session?),
            Ok(Err(panic)) => return Err(Failure::of_panic(&panic)),
            Err(_) => return Err(Failure::no_connection(CONNECT_TIMEOUT)),
        };
        let mut state = self.lock();
        state.connect_time = began.elapsed();
        state.round_trips.fill(session.first_round_trip);
        drop(state);
        spawn(timeout(CONNECT_TIMEOUT, self.warn_if_redis_evicts(Arc::clone(&session))));
        Ok(session)
    }

    async fn warn_if_redis_evicts(self: Arc<Self>, session: Arc<Session>) {
        if let Some(policy) = session.eviction_policy().await {
            self.eviction_warning.call_once(|| {
                emit!(
                    warn,
                    policy,
                    "Redis evicts keys when its memory is full, which resets shared quotas; set its \
                     maxmemory-policy to noeviction"
                );
            });
        }
    }

    fn lock(&self) -> MutexGuard<'_, ConnectionState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
