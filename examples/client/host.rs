//! A loopback server with healthy, flaky, busy and slow paths, which records what it is asked.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use axum::{
    Json, Router,
    extract::State,
    http::{StatusCode, Uri, header::RETRY_AFTER},
    response::{IntoResponse, Response},
};
use reqwest::Url;
use serde_json::json;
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

    /// The most requests that it had at once.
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

async fn record(State(traffic): State<Arc<Mutex<Traffic>>>, uri: Uri, body: String) -> Response {
    let nth = traffic.lock().unwrap().enter(uri.path());
    let response = answer(uri.path(), nth, &body).await;
    traffic.lock().unwrap().running -= 1;
    response
}

async fn answer(path: &str, nth: usize, body: &str) -> Response {
    if let Some(Ok(id)) = path.strip_prefix("/users/").map(str::parse::<u64>) {
        return Json(json!({ "id": id, "name": "Ada" })).into_response();
    }
    match path {
        "/orders" if body.contains("tea") => Json(nth).into_response(),
        "/orders" | "/down" => StatusCode::SERVICE_UNAVAILABLE.into_response(),
        "/flaky" if nth < 3 => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
        "/flaky" => "third time lucky".into_response(),
        "/busy" if nth < 2 => (StatusCode::TOO_MANY_REQUESTS, [(RETRY_AFTER, 1)]).into_response(),
        "/busy" => "thanks for waiting".into_response(),
        "/slow" => {
            sleep(Duration::from_millis(500)).await;
            "at last".into_response()
        }
        _ => StatusCode::NOT_FOUND.into_response(),
    }
}
