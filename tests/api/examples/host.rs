//! A loopback server with healthy, flaky, busy and streaming paths, which records what it is asked.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
    time::{Duration, Instant, SystemTime},
};

use axum::{
    Router,
    body::Body,
    extract::State,
    http::{
        StatusCode, Uri,
        header::{DATE, RETRY_AFTER},
    },
    response::{IntoResponse, Response},
};
use futures::{StreamExt, stream};
use reqwest::Url;
use tokio::{net::TcpSocket, time::sleep};

pub struct Host {
    pub url: Url,
    traffic: Arc<Mutex<Traffic>>,
}

#[derive(Default)]
struct Traffic {
    arrivals: Vec<(String, Instant)>,
    running: usize,
    peak: usize,
}

impl Host {
    pub fn start() -> anyhow::Result<Self> {
        let (host, socket) = Self::reserve()?;
        host.listen(socket)?;
        Ok(host)
    }

    /// A host that has its port, but refuses connections until it is told to `listen`.
    pub fn reserve() -> anyhow::Result<(Self, TcpSocket)> {
        let socket = TcpSocket::new_v4()?;
        socket.bind("127.0.0.1:0".parse()?)?;
        let url = format!("http://{}/", socket.local_addr()?).parse()?;
        Ok((Self { url, traffic: Arc::default() }, socket))
    }

    pub fn listen(&self, socket: TcpSocket) -> anyhow::Result<()> {
        let router = Router::new().fallback(record).with_state(Arc::clone(&self.traffic));
        tokio::spawn(axum::serve(socket.listen(128)?, router).into_future());
        Ok(())
    }

    /// When each request came whose path begins with `prefix`.
    pub fn arrivals(&self, prefix: &str) -> Vec<Instant> {
        self.traffic.lock().unwrap().arrivals(prefix).collect()
    }

    /// The most requests that it had at once, with their bodies.
    pub fn peak(&self) -> usize {
        self.traffic.lock().unwrap().peak
    }
}

impl Traffic {
    fn arrivals(&self, prefix: &str) -> impl Iterator<Item = Instant> {
        self.arrivals.iter().filter(move |(path, _)| path.starts_with(prefix)).map(|(_, at)| *at)
    }

    /// Gives the request's number among those for its path.
    fn enter(&mut self, path: &str) -> usize {
        self.arrivals.push((path.to_owned(), Instant::now()));
        self.running += 1;
        self.peak = self.peak.max(self.running);
        self.arrivals(path).count()
    }
}

async fn record(State(traffic): State<Arc<Mutex<Traffic>>>, uri: Uri) -> Response {
    let nth = traffic.lock().unwrap().enter(uri.path());
    let leave = move || traffic.lock().unwrap().running -= 1;
    if uri.path() != "/stream" {
        leave();
        return answer(uri.path(), nth);
    }
    let last = stream::once(async move {
        sleep(Duration::from_millis(500)).await;
        leave();
        "and last"
    });
    Body::from_stream(stream::iter(["first "]).chain(last).map(Ok::<_, Infallible>)).into_response()
}

fn answer(path: &str, nth: usize) -> Response {
    let date = |later| httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(later));
    match path {
        "/page" => "hello".into_response(),
        "/down" => StatusCode::SERVICE_UNAVAILABLE.into_response(),
        "/flaky" if nth < 3 => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
        "/flaky" => "third time lucky".into_response(),
        "/busy" if nth < 2 => (StatusCode::TOO_MANY_REQUESTS, [(RETRY_AFTER, 2)]).into_response(),
        "/closed" if nth < 2 => {
            (StatusCode::SERVICE_UNAVAILABLE, [(DATE, date(0)), (RETRY_AFTER, date(2))])
                .into_response()
        }
        "/busy" | "/closed" => "thanks for waiting".into_response(),
        _ => StatusCode::NOT_FOUND.into_response(),
    }
}
