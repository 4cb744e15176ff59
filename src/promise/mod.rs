//! The [`Promise`] trait, functions that make and combine promises, and their futures.
//!
//! A promise is any future of a `Result`.
//!
//! ```
//! use std::time::Duration;
//! use taskwright::{Promise, promise};
//!
//! # async fn fetch(path: &str) -> std::io::Result<String> { Ok(path.to_owned()) }
//! # #[tokio::main] async fn main() -> std::io::Result<()> {
//! let sizes = promise::traverse(["/a", "/bb"], |path| fetch(path).map(|page| page.len()))
//!     .within(Duration::from_secs(5))
//!     .await?;
//! assert_eq!(sizes, [2, 3]);
//! # Ok(()) }
//! ```

mod combinators;
mod list;
mod methods;
mod pair;
mod pool;
mod race;
mod ready;
mod resolver;
mod share;
mod timed;
mod tuple;

pub use self::{
    combinators::{
        CatchPanic, Ensure, Filter, FlatMap, HandleError, Lift, Map, OnFailure, OnSuccess, ProxyTo,
        Rescue, Respond, Transform, Unit,
    },
    list::{
        Collect, CollectOutcomes, Join, TraverseLimited, collect_outcomes, traverse,
        traverse_limited,
    },
    methods::Promise,
    pair::{Or, Zip},
    pool::{call, executor, set_executor},
    race::{All, Any, Select, all, any},
    ready::{cancelled, error, eval, value},
    resolver::{AlreadyResolved, Resolver, Update, UpdateIfEmpty, channel},
    share::Share,
    timed::{Retry, Wait, Within, retry, wait},
    tuple::{Apply, CallWith, PromiseTuple, Zipped, apply, zip},
};
