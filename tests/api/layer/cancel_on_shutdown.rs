use taskwright::{CancellationToken, Fault, layer::CancelOnShutdownLayer};
use tower::{ServiceBuilder, ServiceExt};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_token_ends_calls_that_run_or_await_readiness_and_admits_no_more() {
    let (token, calls, dropped) = (CancellationToken::new(), Count::default(), Count::default());
    let (counted, work) = (calls.clone(), dropped.clone());
    let service = ServiceBuilder::new()
        .layer(CancelOnShutdownLayer::new(token.clone()))
        .concurrency_limit(1)
        .service_fn(move |()| {
            counted.hit();
            work.never()
        });
    let tasks = [(); 2].map(|()| tokio::spawn(service.clone().oneshot(())));
    settle().await;
    token.cancel();
    for task in tasks {
        assert_eq!(task.await.unwrap(), fault(Fault::Cancelled));
    }
    assert_eq!(service.oneshot(()).await, fault(Fault::Cancelled));
    assert_eq!((calls.get(), dropped.get()), (1, 1));
}
