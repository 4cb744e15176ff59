//! "An API client" of docs/recipes.md, on real sockets.

include!("page.rs");

use super::{
    support::loopback_client,
    transient::assert_retries_only_what_is_transient,
    troubled::{Trouble, Troubled},
};

fn client() -> Client {
    Client::new(loopback_client().unwrap())
}

#[test]
fn the_code_under_test_is_that_of_the_page() {
    let block = format!("```rust\n{}```\n", include_str!("page.rs"));
    assert!(include_str!("../../../../docs/recipes.md").contains(&block), "copy it to page.rs");
}

#[tokio::test]
async fn it_retries_only_what_is_transient() {
    assert_retries_only_what_is_transient(async |url| _ = client().page(url.as_str()).await).await;
}

/// Whether a call is refused after 25 others, which get `trouble` or else have a malformed URL.
async fn opens_the_breaker(trouble: Option<Trouble>) -> bool {
    let (client, server) = (client(), Troubled::start(move |_| trouble).await);
    let url = if trouble.is_some() { server.url.as_str() } else { "not a url" };
    for _ in 0..25 {
        client.order(url).await.unwrap_err();
    }
    matches!(client.order(server.url.as_str()).await, Err(ApiError::Fault(Fault::CircuitOpen)))
}

#[tokio::test]
async fn an_outage_opens_its_breaker_and_a_malformed_url_or_a_429_does_not() {
    let troubles = [Some(Trouble::Status(503)), None, Some(Trouble::Status(429))];
    let opened = futures::future::join_all(troubles.map(opens_the_breaker)).await;
    assert_eq!(opened, [true, false, false]);
}
