//! One attempt: sends the request, judges what comes back, and keeps that in the call.

use std::mem;

use http::StatusCode;
use reqwest::{Request, Response};
use reqwest_middleware::Error;

use super::{
    call::{Call, LastAttempt},
    failure::{Blame, Cause, Failure},
    history::FailedAttempt,
    prefetch::{buffer_failure, buffer_upload},
};
use crate::{
    Permit, Verdict,
    call::UserFuture,
    http::{
        body::SMALL_BODY,
        client::{
            body,
            judge::{distrust_other_page, is_timeout, judge, reqwest_error},
        },
    },
    time::Moment,
};

impl Call<'_> {
    /// Reads the request's body into memory. If that fails, the error becomes the call's result.
    ///
    /// This is done after the queues, so that waiting calls take no memory for it.
    pub(super) async fn prepare_upload(&self) -> Result<(), Failure> {
        let Some(request) = self.state.lock().request.take() else { return Ok(()) };
        let buffered = UserFuture(buffer_upload(request)).await;
        let mut state = self.state.lock();
        match buffered {
            Ok(request) => state.request = Some(request),
            Err(error) => {
                state.last = LastAttempt::Ended(Err(error.into()), Verdict::Answered);
                return Err(Cause::Outcome.into());
            }
        }
        Ok(())
    }

    /// Returns `Ok` for a response that is an answer, and otherwise the verdict. The attempt is cut
    /// off soon after `last_moment`.
    pub(super) async fn exchange(&self, last_moment: Moment) -> Result<(), Verdict> {
        let outcome = self.chain.send(self.begin_attempt()).await;
        let verdict = self.judge(outcome.as_ref());
        let outcome = match outcome {
            // This is boxed, so that the future of every call need not have room for it.
            Ok(response) if verdict != Verdict::Answered => {
                Ok(Box::pin(buffer_failure(response, last_moment)).await)
            }
            outcome => outcome,
        };

        let answer = outcome.as_ref().ok().filter(|_| verdict == Verdict::Answered);
        let is_answer = answer.is_some();
        let permit = answer.and_then(|response| self.slot_for_body(response));
        let mut state = self.state.lock();
        state.last = LastAttempt::Ended(outcome, verdict);
        state.permit = permit;
        if is_answer { Ok(()) } else { Err(verdict) }
    }

    /// Counts an attempt, and returns its request.
    fn begin_attempt(&self) -> Request {
        let mut state = self.state.lock();
        state.attempts += 1;
        // This frees the connection of an earlier response that could not be read in full.
        drop(mem::replace(&mut state.last, LastAttempt::Unanswered));
        let copy = state.request.as_ref().and_then(Request::try_clone);
        copy.or_else(|| state.request.take()).expect("a call with no request left is not retried")
    }

    fn judge(&self, outcome: Result<&Response, &Error>) -> Verdict {
        let by_user = self.policy.classify.as_ref().zip(outcome.ok());
        let verdict = by_user.and_then(|(classify, response)| classify(response));
        let verdict = verdict.unwrap_or_else(|| judge(outcome));
        if self.is_once
            && let Some(request) = &self.state.lock().request
        {
            return distrust_other_page(verdict, outcome, request.url());
        }
        verdict
    }

    /// A small body gets no slot, so that a caller can collect many responses before it reads any.
    fn slot_for_body(&self, response: &Response) -> Option<Permit> {
        if body::length(response, self.is_head).is_some_and(|length| length <= SMALL_BODY) {
            return None;
        }
        let mut permit = Permit::empty();
        permit.add(self.host.limit.limiter().duplicate_slot());
        Some(permit)
    }

    /// Records that the attempt which was sent at `sent_at` has failed.
    #[cold]
    pub(super) fn note_failure(&self, sent_at: Moment) -> Blame {
        let mut state = self.state.lock();
        let (verdict, status, has_timed_out) = match &state.last {
            LastAttempt::Ended(Ok(response), verdict) => (*verdict, Some(response.status()), false),
            LastAttempt::Ended(Err(error), verdict) => {
                let status = reqwest_error(error).and_then(reqwest::Error::status);
                // A connect that times out has cost the host nothing.
                (*verdict, status, *verdict != Verdict::NotSent && is_timeout(error))
            }
            LastAttempt::None | LastAttempt::Unanswered => (Verdict::Failed(None), None, true),
        };
        let is_costly = has_timed_out || status == Some(StatusCode::INTERNAL_SERVER_ERROR);
        state.costly_attempts += u32::from(is_costly);
        let first_sent_at = *state.first_sent_at.get_or_insert(sent_at);
        drop(state);

        let pause = match verdict {
            // Later middleware has made an error of an answer, such as a 404.
            Verdict::Answered if status.is_some() => {
                self.host.note_success(sent_at);
                return Blame::BY_VERDICT;
            }
            // An error such as a bad URL shows neither that the host is up nor that it is down.
            Verdict::Answered => return Blame::default(),
            Verdict::Throttled(pause) => pause,
            _ => None,
        };
        self.host.note_failure(&FailedAttempt { sent_at, first_sent_at, has_timed_out, pause })
    }
}
