//! The usual hand-made scheduler.

use std::sync::Arc;

use tokio::{sync::Semaphore, task::JoinHandle};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

/// One tokio task for each job, which waits for a permit and can be cancelled.
pub struct Recipe {
    tracker: TaskTracker,
    permits: Arc<Semaphore>,
    stop: CancellationToken,
}

impl Recipe {
    pub fn new(limit: usize) -> Self {
        Self {
            tracker: TaskTracker::new(),
            permits: Arc::new(Semaphore::new(limit)),
            stop: CancellationToken::new(),
        }
    }

    pub fn spawn(&self, job: impl Future<Output = ()> + Send + 'static) -> JoinHandle<()> {
        let (permits, stop) = (Arc::clone(&self.permits), self.stop.clone());
        self.tracker.spawn(async move {
            tokio::select! {
                biased;
                () = stop.cancelled() => {}
                _permit = permits.acquire() => {
                    tokio::select! {
                        biased;
                        () = stop.cancelled() => {}
                        () = job => {}
                    }
                }
            }
        })
    }

    pub async fn wait(self) {
        self.tracker.close();
        self.tracker.wait().await;
    }

    pub async fn cancel(self) {
        self.stop.cancel();
        self.wait().await;
    }
}
