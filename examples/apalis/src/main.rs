//! taskwright's layers, unchanged, on apalis workers that share a Redis queue.
//!
//! `REDIS_URL push COUNT` adds jobs, and `REDIS_URL work NAME` runs a worker. `check.sh` does both,
//! and kills a worker midway. A worker prints the address at which it serves its metrics.

mod metrics;

use std::time::Duration;

use anyhow::bail;
use apalis::{layers::prometheus::PrometheusLayer, prelude::*};
use apalis_redis::{Config, RedisStorage};
use redis::{AsyncCommands, aio::ConnectionManager};
use taskwright::{
    Backoff,
    layer::{RetryLayer, ThrottleLayer, TimeoutLayer},
};

/// A job may be delivered more than once, so its effect has to be safe to repeat.
async fn square(
    job: u64,
    redis: Data<ConnectionManager>,
    worker: WorkerContext,
) -> Result<(), BoxDynError> {
    let mut redis = ConnectionManager::clone(&redis);
    let () = redis.sadd(format!("started:{}", worker.name()), job).await?;
    let attempt: u64 = redis.hincr("attempts", job, 1).await?;
    match (attempt, job % 10) {
        (1, 3) => return Err("a passing failure".into()),
        (1, 7) => std::future::pending().await,
        _ => tokio::time::sleep(Duration::from_millis(200)).await,
    }
    let () = redis.hset("squares", job, job * job).await?;
    Ok(redis.sadd(format!("finished:{}", worker.name()), job).await?)
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [url, command, argument] = &arguments[..] else {
        bail!("usage: REDIS_URL push COUNT, or REDIS_URL work NAME");
    };
    let redis = apalis_redis::connect(url.as_str()).await?;
    // The jobs of a worker that has been silent for three seconds go to the others.
    let config = Config::default()
        .batch_size(4)
        .heartbeat_interval(Duration::from_secs(1))
        .missed_heartbeats(3);
    let mut queue = RedisStorage::new(redis.clone()).with_config(config);

    match command.as_str() {
        "push" => {
            for job in 0..argument.parse::<u64>()? {
                queue.push(job).await?;
            }
        }
        "work" => {
            println!("metrics at http://{}/metrics", metrics::serve().await?);
            WorkerBuilder::new(argument.as_str())
                .backend(queue)
                // The throttle is always ready, so this is what stops a worker taking every job.
                .concurrency(8)
                // Outermost, so that apalis counts jobs rather than attempts.
                .layer(PrometheusLayer::default())
                .layer(ThrottleLayer::new(4))
                .layer(RetryLayer::new(Backoff::default().sleep(Duration::from_millis(50))))
                .layer(TimeoutLayer::new(Duration::from_secs(1)))
                .data(redis)
                .build(square)
                .run()
                .await?;
        }
        other => bail!("unknown command {other:?}; it is `push` or `work`"),
    }
    Ok(())
}
