//! Probes and shorthands.

use std::{
    fmt::{Debug, Write},
    future::pending,
    pin::Pin,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
        mpsc,
    },
    task::{Context, Poll, Waker},
    time::Duration,
};

use taskwright::Fault;
use tokio::time::{Instant, sleep};
use tracing::{Event, Subscriber, subscriber::DefaultGuard};
use tracing_subscriber::{Layer, layer, prelude::*};

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[cfg_attr(feature = "process", derive(serde::Serialize, serde::Deserialize))]
pub enum Oops {
    #[error("oops {0}")]
    Task(u32),
    #[error(transparent)]
    Fault(#[from] Fault),
}

pub type Outcome<T = u32> = Result<T, Oops>;

pub fn fault<T>(fault: Fault) -> Outcome<T> {
    Err(fault.into())
}

pub fn panicked<T>(message: &str) -> Outcome<T> {
    fault(Fault::Panicked(message.into()))
}

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub async fn after<T>(wait: Duration, output: T) -> T {
    sleep(wait).await;
    output
}

pub async fn never() -> Outcome {
    pending().await
}

/// On the paused clock, returns once every other task is waiting. It takes 1 ms of that clock.
pub async fn settle() {
    sleep(ms(1)).await;
}

/// Moves the clock and lets no task run, as a blocked thread does.
pub fn stall(duration: Duration) {
    futures::FutureExt::now_or_never(tokio::time::advance(duration));
}

/// The output, and how long it took.
pub async fn timed<F: Future>(future: F) -> (F::Output, Duration) {
    let began = Instant::now();
    (future.await, began.elapsed())
}

pub fn poll_once<F: Future + Unpin>(future: &mut F) -> Poll<F::Output> {
    Pin::new(future).poll(&mut Context::from_waker(Waker::noop()))
}

/// `eventually`, for a plain thread.
pub fn block_until(what: &str, condition: impl FnMut() -> bool) {
    futures::executor::block_on(eventually(what, condition));
}

/// Waits for what a thread or a process does. It uses no timer, which a blocked worker can stall.
pub async fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let began = std::time::Instant::now();
    while !condition() {
        assert!(began.elapsed() < secs(60), "gave up waiting until {what}");
        std::thread::sleep(ms(1));
        tokio::task::yield_now().await;
    }
}

pub fn alive_tasks() -> usize {
    tokio::runtime::Handle::current().metrics().num_alive_tasks()
}

/// The message of the panic in `f`.
pub fn panic_of<T>(f: impl FnOnce() -> T) -> String {
    let outcome = taskwright::promise::eval(|| Ok::<_, Fault>(f())).into_inner();
    outcome.err().expect("it should panic").to_string()
}

#[derive(Clone, Default)]
pub struct Count(Arc<AtomicUsize>);

impl Count {
    /// Adds one, and gives the new count.
    pub fn hit(&self) -> usize {
        self.0.fetch_add(1, SeqCst) + 1
    }

    pub fn get(&self) -> usize {
        self.0.load(SeqCst)
    }

    pub fn on_drop(&self) -> OnDrop<impl FnMut() + use<>> {
        let count = self.clone();
        OnDrop(move || _ = count.hit())
    }

    /// Never ends, and is counted when it is dropped.
    pub fn never(&self) -> impl Future<Output = Outcome> + use<> {
        let guard = self.on_drop();
        async move {
            let _guard = guard;
            pending().await
        }
    }
}

pub struct OnDrop<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

/// The most that were inside at once.
#[derive(Clone, Default)]
pub struct Peak(Arc<(AtomicUsize, AtomicUsize)>);

impl Peak {
    pub fn enter(&self) -> OnDrop<impl FnMut() + use<>> {
        let counts = Arc::clone(&self.0);
        counts.1.fetch_max(counts.0.fetch_add(1, SeqCst) + 1, SeqCst);
        OnDrop(move || _ = counts.0.fetch_sub(1, SeqCst))
    }

    pub fn get(&self) -> usize {
        self.0.1.load(SeqCst)
    }
}

pub struct Log<T>(Arc<Mutex<Vec<T>>>);

impl<T: Clone> Log<T> {
    pub fn new() -> Self {
        Self(Arc::default())
    }

    pub fn push(&self, entry: T) {
        self.0.lock().unwrap().push(entry);
    }

    pub fn get(&self) -> Vec<T> {
        self.0.lock().unwrap().clone()
    }
}

impl<T> Clone for Log<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

/// Holds threads until it is dropped.
pub struct Holder {
    _release: mpsc::Sender<()>,
    released: Arc<Mutex<mpsc::Receiver<()>>>,
    arrived: Count,
}

impl Holder {
    pub fn new() -> Self {
        let (_release, released) = mpsc::channel();
        Self { _release, released: Arc::new(Mutex::new(released)), arrived: Count::default() }
    }

    /// A closure that blocks, and then gives `outcome`.
    pub fn task(&self, outcome: Outcome) -> impl FnOnce() -> Outcome + Clone + Send + use<> {
        let (released, arrived) = (Arc::clone(&self.released), self.arrived.clone());
        move || {
            arrived.hit();
            released.lock().unwrap().recv().unwrap_err();
            outcome
        }
    }

    pub async fn holds(&self, threads: usize) {
        eventually("the threads are held", || self.arrived.get() == threads).await;
    }
}

/// This thread's `tracing` events, each as `LEVEL field=value ...`.
pub struct Events {
    lines: Log<String>,
    _guard: DefaultGuard,
}

impl Events {
    pub fn capture() -> Self {
        // With one subscriber alive, tracing caches whether an event is wanted by asking only the
        // thread that first meets it, which may be another test's.
        static SECOND: std::sync::OnceLock<tracing::Dispatch> = std::sync::OnceLock::new();
        SECOND.get_or_init(|| tracing_subscriber::registry().into());
        let lines = Log::new();
        let _guard = tracing_subscriber::registry().with(lines.clone()).set_default();
        Self { lines, _guard }
    }

    /// The warnings about a wrong use of the library.
    pub fn mistakes(&self) -> Vec<String> {
        let mut lines = self.lines.get();
        lines.retain(|line| line.starts_with("WARN") && line.contains(" mistake="));
        lines
    }

    #[track_caller]
    pub fn assert_count(&self, count: usize, parts: &[&str]) {
        let lines = self.lines.get();
        let found = lines.iter().filter(|line| parts.iter().all(|part| line.contains(part)));
        assert_eq!(found.count(), count, "events with {parts:?} in {lines:#?}");
    }
}

impl<S: Subscriber> Layer<S> for Log<String> {
    fn on_event(&self, event: &Event<'_>, _: layer::Context<'_, S>) {
        let mut line = event.metadata().level().to_string();
        event.record(&mut |field: &tracing::field::Field, value: &dyn Debug| {
            write!(line, " {field}={value:?}").unwrap();
        });
        self.push(line);
    }
}

/// Runs one test of this binary in a process of its own, and asserts that it passes.
pub fn run_alone(test: &str, variable: &str, value: &str) {
    let mut command = std::process::Command::new(std::env::current_exe().unwrap());
    let output = command.args([test, "--exact"]).env(variable, value).output().unwrap();
    let stdout = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && stdout.contains("1 passed"), "{stdout}");
}
