//! Carries a request's extensions from one attempt to the next, and back to the caller.
//!
//! Later middleware gets them by `&mut`, but a hedge runs two attempts at once. So each attempt
//! works on a copy, which replaces the original when the attempt ends or is dropped.

use std::mem;

use http::Extensions;
use reqwest::{Request, Response};
use reqwest_middleware::{Error, Next};

use crate::util::Mutex;

/// The rest of the middleware chain, with the extensions of one request.
pub(super) struct Chain<'a> {
    next: Next<'a>,
    original: Mutex<Original<'a>>,
}

struct Original<'a> {
    extensions: &'a mut Extensions,
    /// How often a copy has replaced them.
    version: u32,
}

struct AttemptCopy<'a, 'b> {
    original: &'b Mutex<Original<'a>>,
    extensions: Extensions,
    version: u32,
    has_ended: bool,
}

impl<'a> Chain<'a> {
    pub(super) fn new(next: Next<'a>, extensions: &'a mut Extensions) -> Self {
        Self { next, original: Mutex::new(Original { extensions, version: 0 }) }
    }

    /// Makes one attempt.
    pub(super) async fn send(&self, request: Request) -> Result<Response, Error> {
        let mut copy = self.copy();
        let outcome = self.next.clone().run(request, &mut copy.extensions).await;
        copy.has_ended = true;
        outcome
    }

    fn copy(&self) -> AttemptCopy<'a, '_> {
        let Original { extensions, version } = &*self.original.lock();
        let extensions = Extensions::clone(extensions);
        AttemptCopy { original: &self.original, extensions, version: *version, has_ended: false }
    }
}

impl Drop for AttemptCopy<'_, '_> {
    fn drop(&mut self) {
        let mut original = self.original.lock();
        // The loser of a hedge is dropped after the winner has ended, and must not undo its changes.
        if self.has_ended || original.version == self.version {
            mem::swap(original.extensions, &mut self.extensions);
            original.version = original.version.wrapping_add(1);
        }
    }
}
