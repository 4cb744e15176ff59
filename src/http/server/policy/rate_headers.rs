//! The headers that tell a client what is left of its rate.

use std::sync::Arc;

use http::{HeaderName, Response, StatusCode, header::Entry};

use super::rate::{Client, ClientRate};
use crate::{Key, admission::Balance, http::server::fault_response::whole_seconds, time::Moment};

const LIMIT: HeaderName = HeaderName::from_static("x-ratelimit-limit");
const REMAINING: HeaderName = HeaderName::from_static("x-ratelimit-remaining");
const RESET: HeaderName = HeaderName::from_static("x-ratelimit-reset");

/// Where the headers of one response come from.
pub(super) enum RateHeaders {
    /// The client has no rate.
    None,
    Known(Balance),
    /// The balance was not known when the request came, as when Redis had yet to reply.
    Later(Box<(Arc<ClientRate>, Key)>),
}

impl RateHeaders {
    #[inline]
    pub(super) fn new(client: Client<'_>, balance: Option<Balance>) -> Self {
        match (balance, client.rate.zip(client.key)) {
            (Some(balance), _) => Self::Known(balance),
            (None, Some((rate, key))) => Self::Later(Box::new((Arc::clone(rate), key))),
            (None, None) => Self::None,
        }
    }

    /// Adds the headers, unless there are some already that leave the client less. Those are then the
    /// ones that it has to keep to.
    #[inline]
    pub(super) fn add_to<B>(&self, response: &mut Response<B>) {
        let Balance { burst, remaining, full_at } = match self {
            Self::None => return,
            Self::Known(balance) => *balance,
            Self::Later(later) => later.0.balance(&later.1),
        };
        // A 403 with nothing remaining is GitHub's way to say 429, and clients, ours too, obey it. The
        // handler's own 403 must not look like that.
        if remaining == 0 && response.status() == StatusCode::FORBIDDEN {
            return;
        }
        let headers = response.headers_mut();
        match headers.entry(REMAINING) {
            Entry::Vacant(entry) => _ = entry.insert(remaining.into()),
            Entry::Occupied(mut entry) => {
                let other = entry.get().to_str().ok().and_then(|text| text.parse::<u32>().ok());
                if other.is_some_and(|other| other <= remaining) {
                    return;
                }
                entry.insert(remaining.into());
            }
        }
        headers.insert(LIMIT, burst.into());
        headers.insert(RESET, whole_seconds(full_at.since(Moment::now())).into());
    }
}
