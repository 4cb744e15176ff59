//! What the tests of one process have in common.

use std::{
    io,
    ops::RangeInclusive,
    sync::{Mutex, Once},
    time::Duration,
};

use taskwright::{
    Key, Options,
    layer::{RateLimitLayer, SharedQuota},
};
use tokio::time::{Instant, sleep};

pub const SECOND: Duration = Duration::from_secs(1);
pub const HOUR: Duration = Duration::from_secs(3600);

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// It refuses a call that would have to wait for its tokens.
pub fn hourly_on(quota: SharedQuota, tokens: u32) -> RateLimitLayer {
    RateLimitLayer::new(tokens, HOUR).burst(tokens).queue_limit(0).shared(quota)
}

pub fn hourly_at(url: &str, name: &str, tokens: u32) -> RateLimitLayer {
    hourly_on(SharedQuota::redis(url, name).unwrap(), tokens)
}

pub async fn admits(layer: &RateLimitLayer, options: Options) -> bool {
    layer.acquire(options).await.is_ok()
}

/// Makes `calls` calls one after another, and returns how many were admitted.
pub async fn admitted_of(layer: &RateLimitLayer, calls: usize) -> usize {
    let mut admitted = 0;
    for _ in 0..calls {
        admitted += usize::from(admits(layer, Options::new()).await);
    }
    admitted
}

pub fn key(key: impl Into<Key>) -> Options {
    Options::new().key(key)
}

/// Long enough for Redis to hear of all that was settled or paused.
pub async fn settle() {
    sleep(ms(150)).await;
}

#[track_caller]
pub fn assert_within(value: f64, range: RangeInclusive<f64>) {
    assert!(range.contains(&value), "{value} is not in {range:?}");
}

static LOG: Mutex<Vec<u8>> = Mutex::new(Vec::new());

struct LogWriter;

impl io::Write for LogWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        LOG.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The lines that the process logs from now on. They come from the crate's own thread, so the subscriber
/// is global, and each test has to pick its lines by a quota's name that no other test uses.
pub struct Log {
    start: usize,
    text: &'static str,
}

impl Log {
    pub fn with(text: &'static str) -> Self {
        static SUBSCRIBER: Once = Once::new();
        SUBSCRIBER.call_once(|| tracing_subscriber::fmt().with_writer(|| LogWriter).init());
        Self { start: LOG.lock().unwrap().len(), text }
    }

    pub fn lines(&self) -> Vec<String> {
        let log = String::from_utf8_lossy(&LOG.lock().unwrap()[self.start..]).into_owned();
        log.lines().filter(|line| line.contains(self.text)).map(str::to_owned).collect()
    }

    #[track_caller]
    pub fn assert_empty(&self) {
        assert_eq!(self.lines(), [""; 0]);
    }

    /// Returns the only line.
    #[track_caller]
    pub fn only(&self) -> String {
        let [line] = self.lines().try_into().unwrap_or_else(|lines| panic!("{lines:#?}"));
        line
    }

    pub async fn wait_for(&self, text: &str) {
        let began = Instant::now();
        while !self.lines().iter().any(|line| line.contains(text)) {
            assert!(began.elapsed() < 20 * SECOND, "no {text:?} in {:#?}", self.lines());
            sleep(ms(10)).await;
        }
    }
}
