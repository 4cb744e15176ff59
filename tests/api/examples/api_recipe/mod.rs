//! "An API client" of docs/recipes.md, on real sockets.

include!("page.rs");

use taskwright::Fault;

use super::{
    assert_is_a_recipe,
    support::loopback_client,
    transient::assert_retries_what_is_transient_up_to_the_head,
    troubled::{Trouble, Troubled},
};

fn client() -> ClientWithMiddleware {
    api_client(loopback_client().unwrap())
}

#[test]
fn the_code_under_test_is_that_of_the_page() {
    assert_is_a_recipe(include_str!("page.rs"));
}

#[tokio::test]
async fn it_retries_only_what_is_transient() {
    assert_retries_what_is_transient_up_to_the_head(client()).await;
}

/// Whether a call is refused after 8 others, each with three attempts if `trouble` is transient.
async fn opens_the_breaker(trouble: Trouble) -> bool {
    let (http, server) = (client(), Troubled::start(move |_| Some(trouble)).await);
    futures::future::join_all((0..8).map(|_| page(&http, server.url.as_str()))).await;
    let error = page(&http, server.url.as_str()).await.unwrap_err();
    let Some(reqwest_middleware::Error::Middleware(error)) = error.downcast_ref() else {
        return false;
    };
    error.downcast_ref() == Some(&Fault::CircuitOpen)
}

#[tokio::test]
async fn an_outage_opens_its_breaker_and_a_429_does_not() {
    let troubles = [Trouble::Status(503), Trouble::Status(429)];
    assert_eq!(futures::future::join_all(troubles.map(opens_the_breaker)).await, [true, false]);
}
