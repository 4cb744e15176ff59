//! "Call an API" of docs/client.md, on real sockets.

include!("page.rs");

use super::{
    assert_is_shown,
    support::loopback_client,
    transient::assert_retries_what_is_transient_up_to_the_head,
    troubled::{Trouble, Troubled},
};

fn client() -> ClientWithMiddleware {
    api_client(loopback_client().unwrap())
}

#[test]
fn the_code_under_test_is_that_of_the_page() {
    assert_is_shown("client.md", "rust", include_str!("page.rs"));
}

#[tokio::test]
async fn it_retries_only_what_is_transient() {
    assert_retries_what_is_transient_up_to_the_head(client()).await;
}

#[tokio::test]
async fn a_batch_rides_out_a_run_of_failures() {
    let server = Troubled::start(|nth| (nth <= 24).then_some(Trouble::Status(503))).await;
    let http = client();
    let pages = futures::future::try_join_all((0..20).map(|_| page(&http, server.url.as_str())));
    assert_eq!(pages.await.unwrap(), ["7"; 20]);
}
