//! A network between a client and Redis, on a thread of its own.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
    time::Duration,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    runtime::{Builder, Runtime},
    sync::mpsc,
    time::{Instant, sleep, sleep_until},
};

use crate::server::Redis;

pub struct Proxy {
    port: u16,
    /// A connection works only while this is what it was when the connection began.
    epoch: Arc<AtomicU32>,
    /// It is `None` only during the drop.
    runtime: Option<Runtime>,
}

impl Proxy {
    /// Delays each direction by half of `round_trip`, and a new connection by all of it. Each delay is
    /// rounded up to a millisecond.
    pub fn to(redis: &Redis, round_trip: Duration) -> Self {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let port = listener.local_addr().unwrap().port();
        let epoch = Arc::new(AtomicU32::new(0));
        runtime.spawn(serve(listener, redis.port, round_trip, Arc::clone(&epoch)));
        Self { port, epoch, runtime: Some(runtime) }
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Swallows all that is sent on the connections so far, as a NAT does that has forgotten them.
    pub fn forget_connections(&self) {
        self.epoch.fetch_add(1, Ordering::Relaxed);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.runtime.take().unwrap().shutdown_background();
    }
}

async fn serve(
    listener: std::net::TcpListener,
    redis_port: u16,
    round_trip: Duration,
    epoch: Arc<AtomicU32>,
) -> io::Result<()> {
    let listener = TcpListener::from_std(listener)?;
    loop {
        let (client, _) = listener.accept().await?;
        let epoch = Arc::clone(&epoch);
        tokio::spawn(async move {
            let began_in = epoch.load(Ordering::Relaxed);
            let works = || epoch.load(Ordering::Relaxed) == began_in;
            sleep(round_trip).await;
            let server = TcpStream::connect(("127.0.0.1", redis_port)).await?;
            client.set_nodelay(true)?;
            server.set_nodelay(true)?;
            let (from_client, to_client) = client.into_split();
            let (from_server, to_server) = server.into_split();
            tokio::try_join!(
                forward(from_client, to_server, round_trip / 2, works),
                forward(from_server, to_client, round_trip / 2, works),
            )
        });
    }
}

/// Goes on reading while earlier bytes are delayed, as a real network does.
async fn forward(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    delay: Duration,
    works: impl Fn() -> bool,
) -> io::Result<()> {
    let (sender, mut receiver) = mpsc::unbounded_channel();
    let read = async move {
        let mut bytes = vec![0; 65_536];
        while let length @ 1.. = from.read(&mut bytes).await? {
            if works() {
                _ = sender.send((Instant::now() + delay, bytes[..length].to_vec()));
            }
        }
        io::Result::Ok(())
    };
    let write = async move {
        while let Some((at, bytes)) = receiver.recv().await {
            if at > Instant::now() {
                sleep_until(at).await;
            }
            to.write_all(&bytes).await?;
        }
        Ok(())
    };
    tokio::try_join!(read, write).map(drop)
}
