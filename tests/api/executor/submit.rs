use std::sync::{Arc, OnceLock};

use futures::StreamExt;
use taskwright::{Backoff, BoxError, BoxExecutor, Executor, Fault, Handle, Promise};
use tower::{Service, service_fn};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn submit_runs_unpolled_on_one_task_and_call_on_none() {
    let mut executor =
        Executor::tokio().with_timeout(secs(9)).with_retry(Backoff::default()).with_throttle(4);
    let handle = executor.submit(|| after(secs(1), Outcome::Ok(1)));
    settle().await;
    assert_eq!(alive_tasks(), 1);
    after(secs(2), ()).await;
    assert!(handle.is_defined());
    assert_eq!(
        executor
            .call(|| async {
                after(secs(1), ()).await;
                Outcome::Ok(alive_tasks())
            })
            .await,
        Ok(0)
    );
}

#[tokio::test]
async fn one_executor_takes_many_kinds_of_closure() {
    let executor = Executor::named("mixed").tokio().with_retry(Backoff::default());
    assert_eq!(executor.name(), "mixed");
    assert_eq!(executor.submit(|| async { Outcome::Ok(1) }).await, Ok(1));
    assert_eq!(executor.submit(async || anyhow::Ok("two")).await.unwrap(), "two");
}

#[tokio::test(start_paused = true)]
async fn sync_resolves_inside_submit_unless_a_layer_waits() {
    let executor =
        Executor::sync().with_timeout(secs(9)).with_retry(Backoff::default()).with_throttle(1);
    let here = std::thread::current().id();
    let handle = executor.submit(|| Outcome::Ok(std::thread::current().id()));
    assert_eq!((handle.is_success(), alive_tasks()), (Some(true), 0));
    assert_eq!(handle.await, Ok(here));

    let handle = executor.submit(|| Outcome::<u32>::Err(Oops::Task(1)));
    assert!(!handle.is_defined());
    assert_eq!(timed(handle).await, (Err(Oops::Task(1)), secs(3)));
}

#[tokio::test(start_paused = true)]
async fn layers_on_either_side_of_bind_apply() {
    let executor = Executor::tokio()
        .with_map(|n: u32| n + 1)
        .bind(|n: u32| after(secs(n.into()), Outcome::Ok(n)))
        .with_map(|n: u32| n * 10)
        .with_timeout(secs(5));
    assert_eq!(executor.submit(2).await, Ok(30));
    assert_eq!(executor.submit(6).await, fault(Fault::TimedOut));
}

#[tokio::test]
async fn flat_bind_calls_on_the_pool_and_awaits_without_holding_the_thread() {
    let both_waiting = Arc::new(tokio::sync::Barrier::new(2));
    let executor = Executor::named("flat").thread_pool(1).flat_bind(move |n: u32| {
        let thread = std::thread::current().name().map(String::from);
        let both_waiting = Arc::clone(&both_waiting);
        async move {
            both_waiting.wait().await;
            Outcome::Ok(format!("{n} on {}", thread.unwrap()))
        }
    });
    let both = executor.submit(1).zip(executor.submit(2)).await.unwrap();
    assert_eq!(both, ("1 on flat-1".to_owned(), "2 on flat-1".to_owned()));
}

#[tokio::test(start_paused = true)]
async fn submit_each_keeps_order_and_its_window_on_endless_input() {
    let (peak, taken) = (Peak::default(), Count::default());
    let inside = peak.clone();
    let executor = Executor::tokio().bind(move |n: u32| {
        let inside = inside.enter();
        after(ms(50 - u64::from(n % 5) * 10), if n == 3 { Err(Oops::Task(3)) } else { Ok(n) })
            .ensure(|| drop(inside))
    });
    let requests = (0..).inspect(|_| _ = taken.hit());
    let outcomes: Vec<_> = executor.submit_each(requests, 3).take(6).collect().await;
    assert_eq!(outcomes, [Ok(0), Ok(1), Ok(2), Err(Oops::Task(3)), Ok(4), Ok(5)]);
    assert_eq!((peak.get(), taken.get()), (3, 8));
    assert_eq!(timed(executor.shutdown()).await.1, ms(0), "the rest went with the stream");
    assert_eq!(executor.submit_each([], 1).count().await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_a_layer_ends_the_call() {
    let mut executor =
        Executor::tokio().with_map(|_: u32| -> u32 { panic!("in map") }).with_throttle(1);
    assert_eq!(executor.submit(|| async { Ok(1) }).await, panicked("in map"));
    assert_eq!(executor.call(|| async { Ok(1) }).await, panicked("in map"));
    executor.shutdown().await;
}

#[tokio::test]
async fn a_task_or_callback_may_submit_to_its_own_executor() {
    type Stack = BoxExecutor<u32, u32, Oops>;
    #[derive(Clone, Default)]
    struct Again(Arc<OnceLock<Stack>>, Arc<std::sync::Mutex<Vec<Handle<u32, Oops>>>>);
    impl Again {
        fn step(&self, n: u32) -> Outcome {
            if n > 0 {
                let handle = self.0.get().unwrap().submit(n - 1);
                self.1.lock().unwrap().push(handle);
            }
            Ok(n)
        }
    }
    let bases: [fn(Again) -> Stack; 6] = [
        |again| Executor::tokio().bind(move |n| std::future::ready(again.step(n))).boxed(),
        |again| Executor::sync().bind(move |n| again.step(n)).boxed(),
        |again| Executor::thread_pool(1).bind(move |n| again.step(n)).boxed(),
        |again| Executor::unbounded_thread_pool().bind(move |n| again.step(n)).boxed(),
        |again| {
            Executor::from_service(service_fn(move |n| std::future::ready(again.step(n)))).boxed()
        },
        |again| Executor::sync().bind(Ok).with_try_map(move |n| again.step(n)).boxed(),
    ];
    for base in bases {
        let again = Again::default();
        let stack = again.0.get_or_init(|| base(again.clone()).with_throttle(1).boxed());
        assert_eq!(stack.submit(3).await, Ok(3));
        let mut rest = Vec::new();
        while let Some(handle) = { again.1.lock().unwrap().pop() } {
            rest.push(handle.await.unwrap());
        }
        rest.sort();
        assert_eq!(rest, [0, 1, 2]);
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_holds_a_value_or_request_once_it_is_delivered() {
    let large = Arc::new([0_u8; 4096]);
    let mut executor = Executor::tokio()
        .bind(|large: Arc<[u8; 4096]>| after(ms(1), Outcome::Ok(large)))
        .with_retry(Backoff::default())
        .with_map(|large: Arc<[u8; 4096]>| large.len())
        .with_timeout(secs(1))
        .with_throttle(1);
    let mut handle = executor.submit(Arc::clone(&large));
    assert_eq!((&mut handle).await, Ok(4096));
    let mut call = Box::pin(executor.call(Arc::clone(&large)));
    assert_eq!((&mut call).await, Ok(4096));
    assert_eq!(Arc::strong_count(&large), 1);
}

#[tokio::test]
async fn stacks_with_box_error_and_borrowed_data_can_be_spawned() {
    let task = tokio::spawn(async {
        let words = [String::from("four")];
        let mut executor = Executor::tokio()
            .with_timeout(secs(5))
            .with_retry(Backoff::default().when(|error: &BoxError| error.is::<Fault>()))
            .with_throttle(2)
            .with_cancel_on_shutdown();
        let word = words[0].as_str();
        let borrowed = executor.call(|| async { Ok::<_, BoxError>(word.len()) }).await?;
        let owned = executor.submit(|| async { Ok::<_, BoxError>(1) }).await?;
        let mut pool = Executor::thread_pool(1).with_retry(Backoff::default());
        Ok::<_, BoxError>(borrowed + owned + pool.call(|| Ok::<_, BoxError>(1)).await?)
    });
    assert_eq!(task.await.unwrap().unwrap(), 6);
}
