use taskwright::{
    Backoff, BoxError, DynExecutor, Executor, Fault, FromFault, Promise,
    layer::{RateLimitLayer, ThrottleLayer},
};

use crate::support::*;

fn api<E: FromFault + Send + 'static>() -> DynExecutor<E> {
    Executor::named("api")
        .tokio()
        .with_timeout(secs(2))
        .with_rate_limit(RateLimitLayer::new(10, secs(1)).per_key())
        .with_throttle(ThrottleLayer::new(64).per_key(4))
        .with_retry(Backoff::default().when(|_: &E| true))
        .with_rescue(|error: E| async { Err(error) })
        .layer(tower::limit::ConcurrencyLimitLayer::new(8))
        .with_cancel_on_shutdown()
        .with_deadline(secs(5))
        .into_dyn()
}

macro_rules! client_with {
    ($test:ident, $error:ty) => {
        #[tokio::test(start_paused = true)]
        async fn $test() {
            struct Client {
                text: String,
                api: DynExecutor<$error>,
            }

            impl Client {
                async fn word(&self, index: &usize) -> Result<&str, $error> {
                    Ok(after(ms(1), self.text.split(' ').nth(*index).unwrap()).await)
                }

                async fn both(&self, host: &str) -> Result<(&str, usize), $error> {
                    let index = 1;
                    let word = self.api.task().key(host).run(|| self.word(&index)).await?;
                    Ok((word, self.api.run(async || Ok(self.text.len())).await?))
                }
            }

            let client = Client { text: "a bb".into(), api: api() };
            let task = tokio::spawn(async move { client.both("host").await.unwrap() == ("bb", 4) });
            assert!(task.await.unwrap());
        }
    };
}

client_with!(a_client_borrows_and_gives_any_value_with_fault, Fault);
client_with!(a_client_borrows_and_gives_any_value_with_anyhow, anyhow::Error);
client_with!(a_client_borrows_and_gives_any_value_with_box_error, BoxError);

#[tokio::test(start_paused = true)]
async fn the_layers_and_options_work_as_before_erasing() {
    let (api, attempts) = (api::<Oops>(), Count::default());
    let flaky = || async { if attempts.hit() % 2 == 1 { Err(Oops::Task(1)) } else { Ok("fine") } };
    assert_eq!(timed(api.run(flaky)).await, (Ok("fine"), secs(1)));
    assert_eq!(api.task().once().run(flaky).await, Err(Oops::Task(1)));
    assert_eq!(timed(api.run(never)).await, (fault(Fault::TimedOut), secs(5)));
    assert_eq!(api.run(|| async { panic!("broken") }).await, panicked::<()>("broken"));

    let running = api.clone().submit(never);
    assert_eq!((api.name(), api.shutdown_timeout(secs(1)).await), ("api", Ok(())));
    assert_eq!(running.await, fault(Fault::Cancelled));
    assert_eq!(api.run(never).await, fault(Fault::Closed));
    assert_eq!(api.submit(never).await, fault(Fault::Closed));
}

#[tokio::test]
async fn the_queue_is_in_order_of_run_and_an_ended_call_holds_nothing() {
    let api: DynExecutor<Oops> = Executor::tokio().with_throttle(1).into_dyn();
    let (started, dropped) = (&Log::new(), Count::default());
    let mut calls = [1, 2, 3].map(|n| {
        let guard = dropped.on_drop();
        Box::pin(api.run(move || std::future::ready(Ok((&guard, started.push(n), n).2))))
    });
    Promise::join(calls.iter_mut().rev()).await.unwrap();
    assert_eq!((started.get(), dropped.get()), (vec![1, 2, 3], 3));
}
