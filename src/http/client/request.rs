//! What a request says about its call: whose it is, and whether it may be repeated.

use std::fmt::Write;

use reqwest::{Request, Url};

use crate::{Key, Options};

/// Fills in what `options` leave unset from the request's host and method. `has_copy` says whether
/// its body can be sent a second time.
pub(super) fn options_of(
    request: &Request,
    options: Options,
    host: impl FnOnce() -> Key,
    has_copy: bool,
) -> Options {
    let method = request.method();
    let is_idempotent = method.is_idempotent() || request.headers().contains_key("idempotency-key");
    options.or_of_request(host, method.is_safe(), is_idempotent, has_copy)
}

/// Returns the host and port, as in `example.org:443`.
pub(super) fn host_of(url: &Url) -> Key {
    let (host, port) = (url.host_str().unwrap_or(""), url.port_or_known_default().unwrap_or(0));
    let mut key = String::with_capacity(host.len() + ":65535".len());
    key.push_str(host);
    write!(key, ":{port}").expect("a string takes any text");
    key.into()
}
