use taskwright::layer::BreakerState::{Closed, Open};
use tokio::time::Instant;

use super::*;
use crate::{
    http::mock::*,
    support::{after, ms, secs, timed},
};

/// Gives 502 for this many seconds.
fn down_for(seconds: u64) -> Mock {
    let back_at = Instant::now() + secs(seconds);
    Mock::statuses(move |_| if Instant::now() < back_at { 502 } else { 200 })
}

/// Makes ten calls a second.
async fn traffic(http: &ClientWithMiddleware, seconds: u64) -> Vec<Summary> {
    let call = async |n| get(http, after(ms(100 * n), URL).await).await;
    futures::future::join_all((0..10 * seconds).map(call)).await
}

#[tokio::test(start_paused = true)]
async fn calls_ride_out_a_restart() {
    let outcomes = traffic(&down_for(5).behind(policy("")), 20).await;
    assert!(outcomes.iter().all(|outcome| matches!(outcome, Ok((200, _)))), "{outcomes:?}");
}

#[tokio::test(start_paused = true)]
async fn an_outage_opens_the_breaker_of_its_host_after_10_s_and_is_probed_every_2_s() {
    let (mock, policy) = (down_for(60), policy(""));
    let (http, breaker) = (mock.behind(policy.clone()), policy.breaker());
    let states = async {
        let mut states = Vec::new();
        for wait in [9900, 500, 52_000] {
            after(ms(wait), ()).await;
            states.push([HOST, "127.0.0.1:81"].map(|host| breaker.for_key(host).state()));
        }
        states
    };
    let (outcomes, states) = tokio::join!(traffic(&http, 70), states);
    assert_eq!(states, [[Closed, Closed], [Open, Closed], [Closed, Closed]]);
    let probes = mock.arrivals().into_iter().filter(|at| (secs(20)..secs(60)).contains(at)).count();
    assert!((19..=20).contains(&probes), "{probes}");
    assert!(matches!(outcomes[50], Ok((502, _))), "it keeps its last response: {:?}", outcomes[50]);
    assert!(outcomes[300..400].contains(&Err(Fault::CircuitOpen)));
    assert!(outcomes[560..].iter().all(|outcome| matches!(outcome, Ok((200, _)))));
}

#[tokio::test(start_paused = true)]
async fn a_breaker_that_is_forced_open_ends_calls_at_once_until_it_is_reset() {
    let (mock, policy) = (Mock::statuses(|_| 200), policy(""));
    let http = mock.behind(policy.clone());
    policy.breaker().for_key(HOST).force_open();
    assert_eq!(timed(get(&http, URL)).await, (Err(Fault::CircuitOpen), ms(0)));
    assert_eq!(get(&http, OTHER_URL).await, Ok((200, 1)));
    policy.breaker().force_open();
    assert_eq!(get(&http, OTHER_URL).await, Err(Fault::CircuitOpen));
    policy.breaker().reset();
    assert_eq!((get(&http, URL).await, mock.requests.get()), (Ok((200, 1)), 2));
}

#[tokio::test(start_paused = true)]
async fn a_forced_breaker_ends_calls_at_once_even_with_endless_attempts() {
    let policy = policy("max_attempts = 1000\ntimeout = '200 years'");
    policy.breaker().force_open();
    let http = Mock::hanging().behind(policy);
    assert_eq!(timed(get(&http, URL)).await, (Err(Fault::CircuitOpen), ms(0)));
}

#[tokio::test(start_paused = true)]
async fn a_breaker_that_is_forced_closed_lets_every_call_try() {
    let policy = policy("");
    policy.breaker().force_closed();
    let outcomes = traffic(&down_for(600).behind(policy), 60).await;
    assert!(outcomes.iter().all(|outcome| matches!(outcome, Ok((502, _)))));
}
