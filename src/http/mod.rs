//! The layers on HTTP, with no glue.
//!
//! [`verdict`] judges a response, for any client.

mod status;

pub use self::status::verdict;
