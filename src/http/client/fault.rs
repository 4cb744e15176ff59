//! A [`Fault`] on its way through reqwest's and anyhow's errors.

use std::{error::Error as StdError, io, iter};

use reqwest_middleware::Error;

use crate::Fault;

/// The fault stays inside, where [`fault`] and `downcast_ref` find it.
impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self::middleware(fault)
    }
}

/// Finds the [`Fault`] behind an error of a reqwest client, or of a response's body.
///
/// ```
/// use taskwright::{Fault, http::fault};
///
/// let error = reqwest_middleware::Error::from(Fault::CircuitOpen);
/// assert_eq!(fault(&error), Some(&Fault::CircuitOpen));
///
/// // The same after `?` into anyhow.
/// let error = anyhow::Error::from(error).context("cannot load the prices");
/// assert_eq!(fault(error.as_ref()), Some(&Fault::CircuitOpen));
/// ```
pub fn fault<'a>(error: &'a (dyn StdError + 'static)) -> Option<&'a Fault> {
    causes(error).find_map(<dyn StdError>::downcast_ref)
}

/// Returns `error` and all that lie behind it.
///
/// `source` alone would miss some: `reqwest_middleware::Error` and `io::Error` both skip the error
/// that they wrap, and give the source of that one.
pub(super) fn causes<'a>(
    error: &'a (dyn StdError + 'static),
) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    iter::successors(Some(error), |&error| match error.downcast_ref() {
        Some(Error::Middleware(inner)) => Some(inner.as_ref()),
        Some(Error::Reqwest(inner)) => Some(inner),
        None => match error.downcast_ref().and_then(io::Error::get_ref) {
            Some(inner) => Some(inner),
            None => error.source(),
        },
    })
}
