#[path = "../../../examples/fetch/fetcher.rs"]
pub mod fetcher;
#[path = "../../../examples/fetch/site.rs"]
pub mod site;

use std::sync::{Arc, Mutex};

use fetcher::{AT_ONCE, Target, fetcher};
use taskwright::promise;

use super::support::{self, loopback_client, serve};
use crate::support::secs;

#[tokio::test]
async fn the_server_sees_the_attempts_and_the_limit() {
    let traffic = Arc::new(Mutex::new(site::Traffic::default()));
    let site = serve(site::router(Arc::clone(&traffic))).await.unwrap();
    let web = fetcher(loopback_client().unwrap(), secs(2));

    let healthy = (0..24).map(|n| web.submit(Target::new(format!("{site}healthy/{n}"))));
    assert!(promise::collect_outcomes(healthy).await.iter().all(Result::is_ok));
    assert_eq!(traffic.lock().unwrap().healthy_peak, AT_ONCE);

    let cases =
        [("flaky", "16", 3), ("slow", "timed out", 3), ("missing", "HTTP 404 Not Found", 1)];
    let targets = cases.map(|(path, ..)| Target::new(format!("{site}{path}")));
    let outcomes =
        promise::collect_outcomes(targets.clone().map(|target| web.submit(target))).await;
    for (((path, expected, attempts), target), outcome) in
        cases.into_iter().zip(targets).zip(outcomes)
    {
        assert_eq!(
            outcome.map_or_else(|error| error.to_string(), |size| size.to_string()),
            expected
        );
        assert_eq!(
            (traffic.lock().unwrap().requests[&format!("/{path}")], target.attempts()),
            (attempts, attempts)
        );
    }
}
