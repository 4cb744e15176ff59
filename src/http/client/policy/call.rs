//! The state of one request, from its arrival to its result.
//!
//! Only a small [`Failure`] and its signal go up through the layers in `layers.rs`. The response or
//! error stays here, so it is still there if a later attempt is refused.

use std::{
    mem,
    sync::{Arc, OnceLock},
    time::Duration,
};

use http::{Extensions, Method};
use reqwest::{Body, Request, Response};
use reqwest_middleware::{Error, Next};
use tokio::time::Instant;

use super::{
    Attempts, ClientConfig, ClientPolicy,
    failure::{Cause, Failure},
    host::Host,
    idle_timeout::IdleTimeout,
    prefetch::{is_short_upload, is_streamed},
    shared::Unfinished,
};
use crate::{
    Fault, Key, Options, Permit, Verdict,
    call::{CallOptions, Mistake, Signal},
    http::{
        HeldBody,
        client::{
            body,
            extensions::Chain,
            judge::is_timeout,
            request::{host_of, options_of},
        },
    },
    time::Moment,
    util::Mutex,
};

/// An attempt does not start with less than this share of its call's time left, or with less than
/// this many usual latencies. Under overload, answers take longer than usual.
const MARGIN: Margin = Margin { share: 1.0 / 6.0, latencies: 2 };

/// A call that has waited out a hang was not held up by overload, so it gets its last chance too.
const MARGIN_AFTER_HANG: Margin = Margin { share: 1.0 / 60.0, latencies: 1 };

struct Margin {
    share: f64,
    latencies: u32,
}

pub(super) struct Call<'a> {
    pub(super) policy: &'a ClientPolicy,
    /// The policy's config as the call began, with the timeouts that apply to this request.
    pub(super) config: ClientConfig,
    pub(super) host: Arc<Host>,
    /// The host and port, even if the request has a key of its own.
    pub(super) host_name: Key,
    pub(super) chain: Chain<'a>,
    began: Moment,
    /// The earlier of the call's own deadline and one around it. It is set at the first poll.
    pub(super) deadline: OnceLock<Option<Instant>>,
    pub(super) is_head: bool,
    pub(super) is_once: bool,
    /// Whether the request has a streamed body that is short enough to be read into memory.
    pub(super) buffers_upload: bool,
    /// The layers share the call, and its future must be `Send`. Nobody contends for the lock.
    pub(super) state: Mutex<CallState>,
    _unfinished: Unfinished<'a>,
}

pub(super) struct CallState {
    /// `None` once a request that cannot be cloned has been sent.
    pub(super) request: Option<Request>,
    /// How many attempts have been sent.
    pub(super) attempts: u32,
    /// How many of them ended in a 500 or a timeout.
    pub(super) costly_attempts: u32,
    /// When the first was sent. It is set when that fails.
    pub(super) first_sent_at: Option<Moment>,
    pub(super) last: LastAttempt,
    /// Keeps a slot for the body of the response in `last`.
    pub(super) permit: Option<Permit>,
}

pub(super) enum LastAttempt {
    None,
    /// It is under way, or has timed out.
    Unanswered,
    Ended(Result<Response, Error>, Verdict),
}

impl<'a> Call<'a> {
    pub(super) fn new(
        policy: &'a ClientPolicy,
        request: Request,
        extensions: &'a mut Extensions,
        next: Next<'a>,
    ) -> (Self, CallOptions) {
        let host_name = host_of(request.url());
        let options = extensions.get::<Options>().cloned().unwrap_or_default().or(&policy.options);
        let buffers_upload = is_streamed(&request) && is_short_upload(&request);
        let has_copy = buffers_upload || !is_streamed(&request);
        let options = options_of(&request, options, || host_name.clone(), has_copy);
        let is_once = !options.may_repeat(Signal::NONE);

        let began = Moment::now();
        let key = options.own_key().unwrap_or(&host_name);
        let (mut config, host, _unfinished) = policy.shared.begin_call(key, began);
        config.timeout = request.timeout().copied().unwrap_or(config.timeout);
        // Giving up on an attempt early is of no use if no other can follow.
        if is_once || config.max_attempts == 1 || request.timeout().is_some() {
            config.attempt_timeout = Duration::MAX;
        }

        let call = Self {
            policy,
            config,
            host,
            host_name,
            chain: Chain::new(next, extensions),
            began,
            deadline: OnceLock::new(),
            is_head: request.method() == Method::HEAD,
            is_once,
            buffers_upload,
            state: Mutex::new(CallState {
                request: Some(request),
                attempts: 0,
                costly_attempts: 0,
                first_sent_at: None,
                last: LastAttempt::None,
                permit: None,
            }),
            _unfinished,
        };
        (call, options.with_cost_check(&policy.shared.mistakes).into_call_options())
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.deadline.get().copied().flatten()
    }

    pub(super) fn is_past_half_time(&self) -> bool {
        let now = Moment::now();
        self.deadline()
            .is_some_and(|deadline| Moment::from(deadline).since(now) < now.since(self.began))
    }

    /// Returns the latest time at which an attempt may start. At least half of the call's time is
    /// always before it.
    pub(super) fn start_by(&self) -> Moment {
        let Some(deadline) = self.deadline().map(Moment::from) else { return Moment::NEVER };
        let history = self.host.history();
        let margin = if history.has_hung_since(self.began) { MARGIN_AFTER_HANG } else { MARGIN };
        let whole = deadline.since(self.began);
        let latencies = history.usual_latency().saturating_mul(margin.latencies);
        deadline - latencies.max(whole.mul_f64(margin.share)).min(whole / 2)
    }

    /// Returns what the caller gets, once the layers have ended with `outcome`.
    pub(super) fn result(&self, outcome: Result<(), Failure>) -> Result<Response, Error> {
        let mut state = self.state.lock();
        let attempts = state.attempts;
        match (mem::replace(&mut state.last, LastAttempt::None), outcome) {
            (LastAttempt::Ended(Ok(mut response), _), _) => {
                response.extensions_mut().insert(Attempts(attempts));
                Ok(self.watch_body(response, state.permit.take()))
            }
            (LastAttempt::Ended(Err(error), _), _) if !self.is_own_timeout(&error) => Err(error),
            (LastAttempt::None, Err(Failure { cause: Cause::Fault(fault), .. })) => {
                if fault == Fault::TimedOut
                    && self.host.open_bodies() >= self.config.max_concurrency
                {
                    self.policy.shared.mistakes.warn(Mistake::UnreadBodies);
                }
                Err(self.error_of(fault, attempts))
            }
            _ => Err(self.error_of(Fault::TimedOut, attempts)),
        }
    }

    /// A request's own timeout is also reqwest's, and either timer may fire first. The caller gets
    /// the same error both ways.
    fn is_own_timeout(&self, error: &Error) -> bool {
        is_timeout(error) && self.deadline().is_some_and(|deadline| deadline <= Instant::now())
    }

    fn watch_body(&self, response: Response, permit: Option<Permit>) -> Response {
        if body::length(&response, self.is_head) == Some(0) {
            return response;
        }
        let (head, body) = body::split(response);
        let body = match permit {
            Some(permit) => HeldBody::new(body, permit),
            None => HeldBody::unheld(Some(body)),
        };
        body::join(head, Body::wrap(IdleTimeout::new(body, self.config.body_idle_timeout)))
    }

    /// The message has no path, query or password, since those often hold secrets.
    #[cold]
    pub(super) fn error_of(&self, fault: Fault, attempts: u32) -> Error {
        let plural = if attempts == 1 { "" } else { "s" };
        let host = &self.host_name;
        let mut message =
            format!("request to {host} failed after {attempts} attempt{plural}: {fault}");
        if attempts == 0 && fault == Fault::TimedOut {
            message.push_str(
                " before it could be sent; if many calls wait for a limit, raise `timeout` or make \
                 fewer at once",
            );
        }
        match Error::from(fault) {
            Error::Middleware(error) => Error::Middleware(error.context(message)),
            error => error,
        }
    }
}
