//! These tests pass by compiling: each would take hours if the time doubled with every layer.

use futures::StreamExt;
use taskwright::{Backoff, Executor};
use tower::{Service, service_fn};

use crate::support::*;

macro_rules! twenty_layers {
    ($base:expr) => {
        twenty_layers!(@five twenty_layers!(@other twenty_layers!(@five twenty_layers!(@other $base))))
    };
    (@five $stack:expr) => {
        $stack
            .with_timeout(secs(600))
            .with_retry(Backoff::default())
            .with_throttle(8)
            .with_map(|n: u32| n + 1)
            .with_cancel_on_shutdown()
    };
    (@other $stack:expr) => {
        $stack
            .with_try_map(|n: u32| Outcome::Ok(n + 1))
            .with_flat_map(echo)
            .with_rescue(|_: Oops| echo(0))
            .with_handle(|_: Oops| 0)
            .layer(tower::limit::ConcurrencyLimitLayer::new(8))
    };
}

macro_rules! through_every_entry {
    ($executor:expr, $request:expr) => {{
        let mut executor = $executor;
        assert_eq!(executor.submit($request).await, Ok(5));
        assert_eq!(executor.call($request).await, Ok(5));
        assert_eq!(executor.submit_each([$request], 1).next().await, Some(Ok(5)));
    }};
}

async fn echo(n: u32) -> Outcome {
    Ok(n)
}

#[tokio::test]
async fn twenty_layers_take_closures() {
    through_every_entry!(twenty_layers!(Executor::tokio()), || echo(1));
    through_every_entry!(twenty_layers!(Executor::thread_pool(1)), || Outcome::Ok(1));
}

#[tokio::test]
async fn a_requests_type_is_inferred_through_twenty_layers() {
    through_every_entry!(twenty_layers!(Executor::tokio().bind(echo)), 1_u8.into());
    through_every_entry!(twenty_layers!(Executor::from_service(service_fn(echo))), 1_u8.into());
}
