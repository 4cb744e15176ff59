use taskwright::{Backoff, Executor, layer::*};
use tower::{ServiceBuilder, ServiceExt};

use crate::support::*;

/// Gives what `layer` makes of the value 1 and of the error 1.
macro_rules! through {
    ($layer:expr) => {{
        let service = ServiceBuilder::new()
            .layer($layer)
            .service_fn(|outcome: Outcome| after(ms(1), outcome));
        (service.clone().oneshot(Ok(1)).await, service.oneshot(Err(Oops::Task(1))).await)
    }};
}

#[tokio::test(start_paused = true)]
async fn each_layer_changes_one_side_and_passes_the_other() {
    let (value, error) = (Ok(1), Err(Oops::Task(1)));
    assert_eq!(through!(MapLayer::new(|n| n + 1)), (Ok(2), error.clone()));
    assert_eq!(
        through!(TryMapLayer::new(|n| Err(Oops::Task(n + 1)))),
        (Outcome::<u32>::Err(Oops::Task(2)), error.clone())
    );
    assert_eq!(through!(FlatMapLayer::new(|n| after(ms(1), Ok(n + 1)))), (Ok(2), error));
    assert_eq!(through!(HandleLayer::new(|_| 7)), (value.clone(), Ok(7)));
    assert_eq!(through!(RescueLayer::new(|_| after(ms(1), Ok(7)))), (value, Ok(7)));
    assert_eq!(through!(LiftLayer::new()), (Ok(1), Err(taskwright::Error::Task(Oops::Task(1)))));
}

#[tokio::test(start_paused = true)]
async fn an_outer_retry_sees_a_response_that_try_map_refuses() {
    let attempts = Count::default();
    let executor = Executor::sync()
        .with_try_map(|n: usize| if n < 3 { Err(Oops::Task(0)) } else { Ok(n) })
        .with_retry(Backoff::default());
    assert_eq!(executor.submit(move || Ok(attempts.hit())).await, Ok(3));
}

#[tokio::test(start_paused = true)]
async fn handle_sees_faults_from_the_layers_inside_it() {
    let executor = Executor::tokio()
        .with_timeout(secs(1))
        .with_handle(|error: Oops| error.to_string().len() as u32);
    assert_eq!(executor.submit(never).await, Ok("timed out".len() as u32));
}
