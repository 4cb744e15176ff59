//! The connection to one endpoint, which connects again when it has to.
//!
//! A command has [`REPLY_TIMEOUT`] for its round trip, counted from the last reply to a command that
//! was ahead of it. If the connection breaks or stays silent, the command gets one more try on a new connection. Only if that
//! fails too has Redis failed.
//!
//! Invariants:
//! 1. At most one attempt to connect is under way. Every command that needs it waits for that one.
//! 2. A session stays in use until its successor is ready. So on a cluster, the shards that work are not
//!    held up by one that does not.

use std::{
    collections::HashMap,
    mem,
    pin::pin,
    sync::{Arc, LazyLock, Mutex, MutexGuard, Once, PoisonError, Weak},
    time::Duration,
};

use futures::{
    FutureExt,
    future::{BoxFuture, Either, Shared, select},
};
use redis::{Cmd, FromRedisValue};
use tokio::time::{Instant, sleep, timeout};

use super::{
    endpoint::Endpoint,
    failure::{Failure, needs_new_connection},
    runtime::spawn,
    session::{Session, Topology},
    silence::{SLICE, unless_silent},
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
    /// `None` until an attempt to connect has succeeded.
    session: Option<Arc<Session>>,
    /// The latest attempt to connect, which may be over.
    attempt: Option<Attempt>,
    /// What the last successful attempt took.
    connect_time: Duration,
    /// The latest round trips, the oldest first.
    round_trips: [Duration; 4],
    /// When the last of them ended.
    measured_at: Option<Instant>,
    /// When the command was sent that was answered last.
    last_answered: Option<Instant>,
}

/// An attempt to connect.
#[derive(Clone)]
struct Attempt {
    outcome: Shared<BoxFuture<'static, Result<Arc<Session>, Failure>>>,
    began: Instant,
    /// How long commands wait for it. It may go on after that, for the sake of later commands.
    patience: Duration,
}

impl ConnectionState {
    /// Notes a round trip that ends now. Those that overlap count as one, since a single stall of Redis
    /// makes all of them slow.
    fn note_round_trip(&mut self, sent_at: Instant) {
        self.last_answered = Some(sent_at);
        if self.measured_at <= Some(sent_at) {
            let now = Instant::now();
            self.round_trips[0] = now - sent_at;
            self.round_trips.rotate_left(1);
            self.measured_at = Some(now);
        }
    }
}

/// Why a new session is needed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Problem {
    /// There is none yet, or it was closed. That is no sign that Redis is down.
    NotConnected,
    Silent,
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
            self.lock().note_round_trip(sent_at);
            Ok(reply)
        };

        let old = self.session_after(None, Problem::NotConnected).await?;
        let mut first_try = pin!(query(&old));
        let mut progress = self.progress_ahead();
        let new = loop {
            let outcome = match unless_silent(REPLY_TIMEOUT, &mut first_try, &mut progress).await {
                Some(outcome) => outcome,
                // Either Redis is stalled, or a NAT has dropped the connection. A stalled Redis answers
                // on the old connection before it has set up a new one, so the command does not run twice.
                None => {
                    let replace = pin!(self.session_after(Some(&old), Problem::Silent));
                    match select(&mut first_try, replace).await {
                        Either::Left((outcome, _)) => outcome,
                        Either::Right(_) if progress() => continue,
                        Either::Right((new, _)) => break new?,
                    }
                }
            };
            match outcome {
                Err(error) if needs_new_connection(&error) => {
                    break self.session_after(Some(&old), Problem::NotConnected).await?;
                }
                outcome => return Ok(outcome?),
            }
        };
        let second_try = unless_silent(REPLY_TIMEOUT, query(&new), self.progress_ahead()).await;
        Ok(second_try.ok_or_else(|| Failure::no_reply(REPLY_TIMEOUT))??)
    }

    /// Returns a function for a command that is sent now. It tells whether a command that is ahead of
    /// that one has been answered since it was last called, in which case Redis is working off a backlog.
    fn progress_ahead(&self) -> impl FnMut() -> bool {
        let sent_at = Some(Instant::now());
        let mut seen = self.lock().last_answered;
        move || {
            let last_answered = self.lock().last_answered;
            mem::replace(&mut seen, last_answered) != last_answered && last_answered <= sent_at
        }
    }

    /// Starts to replace the session. A server that keeps giving errors may no longer be the one that a
    /// new connection would reach.
    pub(crate) fn reconnect(self: &Arc<Self>) {
        self.current_attempt(&mut self.lock(), Problem::NotConnected);
    }

    /// Returns a session that is newer than `old`, and connects if there is none.
    async fn session_after(
        self: &Arc<Self>,
        old: Option<&Arc<Session>>,
        problem: Problem,
    ) -> Result<Arc<Session>, Failure> {
        let Attempt { outcome, began, patience } = {
            let mut state = self.lock();
            match &state.session {
                Some(current) if old.is_none_or(|old| !Arc::ptr_eq(old, current)) => {
                    return Ok(Arc::clone(current));
                }
                _ => self.current_attempt(&mut state, problem),
            }
        };
        let left = patience.saturating_sub(began.elapsed()).max(SLICE);
        unless_silent(left, outcome, || false)
            .await
            .ok_or_else(|| Failure::no_connection(patience))?
    }

    /// Returns the attempt that is under way, and starts one if there is none.
    fn current_attempt(self: &Arc<Self>, state: &mut ConnectionState, problem: Problem) -> Attempt {
        let has_failed = match state.attempt.as_ref().map(|last| (last, last.outcome.peek())) {
            Some((under_way, None)) => return under_way.clone(),
            Some((_, Some(outcome))) => outcome.is_err(),
            None => false,
        };
        // Where there is a sign that Redis is down, calls wait only a little longer than a healthy
        // Redis has needed before. Otherwise a slow connect is no failure.
        let patience = if has_failed || problem == Problem::Silent {
            REPLY_TIMEOUT + 2 * state.connect_time
        } else {
            CONNECT_TIMEOUT
        };
        let outcome = Arc::clone(self).connect().boxed().shared();
        // The attempt has a task of its own, since the commands may stop waiting for it.
        spawn(outcome.clone());
        state.attempt.insert(Attempt { outcome, began: Instant::now(), patience }).clone()
    }

    async fn connect(self: Arc<Self>) -> Result<Arc<Session>, Failure> {
        let began = Instant::now();
        let previous = self.lock().session.clone();
        // rustls panics if it cannot choose a provider of cryptography.
        let open = unwind::catch_async(Session::open(&self.endpoint, previous.as_deref()));
        let session = match timeout(CONNECT_TIMEOUT, open).await {
            Ok(Ok(session)) => Arc::new(session?),
            Ok(Err(panic)) => return Err(Failure::of_panic(&panic)),
            Err(_) => return Err(Failure::no_connection(CONNECT_TIMEOUT)),
        };
        let mut state = self.lock();
        state.session = Some(Arc::clone(&session));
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
