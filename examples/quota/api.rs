//! A loopback API that streams its replies, and counts requests and tokens in each minute.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use axum::{
    Router,
    body::Body,
    extract::State,
    http::{StatusCode, header::RETRY_AFTER},
    response::{IntoResponse, Response},
    routing::post,
};
use futures::{StreamExt, stream};
use tokio::time::sleep;

/// Scaled down, so that the example ends soon.
pub const MINUTE: Duration = Duration::from_secs(2);
pub const REQUESTS: u32 = 300;
pub const TOKENS: u32 = 200_000;

/// What was used in each minute since the first request.
#[derive(Clone, Default)]
pub struct Account(Arc<Mutex<(Option<Instant>, Vec<Minute>)>>);

#[derive(Clone, Copy, Default)]
pub struct Minute {
    pub requests: u32,
    pub tokens: u32,
    pub refused: u32,
}

impl Account {
    pub fn router(&self) -> Router {
        Router::new().route("/chat", post(chat)).with_state(self.clone())
    }

    pub fn minutes(&self) -> Vec<Minute> {
        self.0.lock().unwrap().1.clone()
    }

    /// The error is the time until the next minute.
    fn spend(&self, tokens: u32) -> Result<(), Duration> {
        let (began, minutes) = &mut *self.0.lock().unwrap();
        let elapsed = began.get_or_insert_with(Instant::now).elapsed();
        minutes.resize(elapsed.div_duration_f64(MINUTE) as usize + 1, Minute::default());
        let left = MINUTE * minutes.len() as u32 - elapsed;
        let minute = minutes.last_mut().expect("there is at least one");
        if minute.requests == REQUESTS || minute.tokens + tokens > TOKENS {
            minute.refused += 1;
            return Err(left);
        }
        (minute.requests, minute.tokens) = (minute.requests + 1, minute.tokens + tokens);
        Ok(())
    }
}

/// Only the reply's last line says what it has cost.
async fn chat(State(account): State<Account>) -> Response {
    let tokens = fastrand::u32(500..1500);
    if let Err(wait) = account.spend(tokens) {
        return (StatusCode::TOO_MANY_REQUESTS, [(RETRY_AFTER, wait.as_secs() + 1)])
            .into_response();
    }
    let lines =
        (0..tokens / 250).map(|_| "some words\n".to_owned()).chain([format!("used: {tokens}\n")]);
    let slowly = stream::iter(lines).then(async |line| {
        sleep(MINUTE / 400).await;
        Ok::<_, Infallible>(line)
    });
    Body::from_stream(slowly).into_response()
}
