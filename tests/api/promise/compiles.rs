//! Chains that the compiler must accept.

use std::{cell::Cell, marker::PhantomPinned, rc::Rc};

use taskwright::{
    Backoff, BoxError, Fault, Promise,
    promise::{self, value},
};

use crate::support::*;

#[test]
fn every_method_but_map_is_unambiguous_beside_the_usual_traits() {
    use futures::{FutureExt, StreamExt, TryFutureExt};
    use tokio_util::future::FutureExt as _;
    use tracing::Instrument;

    let (resolver, copy) = promise::channel::<u32, Fault>();
    let chain = value::<u32, Fault>(1)
        .map_value(|n| n + 1)
        .flat_map(value)
        .handle(|_| 0)
        .rescue(|_| value::<_, Fault>(0))
        .transform(std::future::ready)
        .filter(|n| *n == 2)
        .on_success(|_| ())
        .on_failure(|_| ())
        .respond(|_| ())
        .ensure(|| ())
        .within(secs(60))
        .by(std::time::Instant::now() + secs(60))
        .or(value(0))
        .catch_panic()
        .proxy_to(resolver)
        .spawn()
        .no_cancel()
        .share()
        .zip(value(()).unit())
        .lift()
        .map_ok(|(n, ())| n)
        .in_current_span()
        .fuse();
    assert_eq!(chain.blocking_get(), Ok(2));
    assert_eq!(copy.blocking_get_or(0, secs(60)), 2);

    let lists = async {
        let two = || [value::<u32, Fault>(1), value(2)];
        Promise::join(two()).timeout(secs(60)).await.unwrap()?;
        let streamed: Vec<_> = futures::stream::iter(two()).then(|p| p).collect().await;
        assert_eq!(Promise::select(two()).await?.0, streamed[0]);
        Promise::collect(two()).await
    };
    assert_eq!(lists.blocking_get(), Ok(vec![1, 2]));
}

#[tokio::test(start_paused = true)]
async fn futures_need_not_be_send_unpin_or_static() {
    let (text, visits) = (String::from("four"), Rc::new(Cell::new(0)));
    let local = || async {
        let (_pinned, visits) = (PhantomPinned, Rc::clone(&visits));
        after(ms(1), ()).await;
        visits.set(visits.get() + 1);
        Outcome::Ok(text.as_str())
    };
    let chain = local()
        .flat_map(|_| local())
        .zip(local().or(local()).share())
        .map(|(a, b)| a.len() + b.len());
    assert_eq!(chain.within(secs(1)).ensure(|| visits.set(visits.get() + 10)).await, Ok(8));
    assert_eq!(Promise::collect([local(), local()]).await, Ok(vec!["four"; 2]));
    assert_eq!(promise::retry(Backoff::default(), local).await, Ok("four"));
    assert_eq!(visits.get(), 16);
}

macro_rules! spawnable_with {
    ($name:ident, $error:ty) => {
        #[tokio::test(start_paused = true)]
        async fn $name() {
            async fn first_word(text: &str) -> Result<&str, $error> {
                Ok(after(ms(1), text.split(' ').next().unwrap()).await)
            }
            let task = tokio::spawn(async {
                let texts = [String::from("a b"), String::from("cc d")];
                let lengths = || texts.iter().map(|text| first_word(text).map(|word| word.len()));
                let mut sum = first_word(&texts[0])
                    .filter(|word| !word.is_empty())
                    .flat_map(|word| first_word(word))
                    .rescue(|_| first_word(&texts[1]))
                    .on_failure(|error| println!("{error}"))
                    .zip(first_word(&texts[1]).or(first_word(&texts[1])))
                    .map(|(a, b)| a.len() + b.len())
                    .catch_panic()
                    .within(secs(1))
                    .await?;
                sum += Promise::collect(lengths()).within(secs(1)).await?.len();
                sum += promise::collect_outcomes(lengths()).await.len();
                sum += promise::any(lengths(), |n| *n == 2).await?;
                sum += promise::traverse_limited(&texts, 1, |text| first_word(text)).await?.len();
                sum += promise::retry(Backoff::default(), || first_word(&texts[1])).await?.len();
                sum += promise::zip((first_word(&texts[0]), first_word(&texts[1]))).await?.1.len();
                sum += first_word(&texts[0])
                    .map(|word| word.len())
                    .rescue(|_| value::<_, Fault>(0))
                    .share()
                    .await?;
                sum += value::<_, $error>(1).spawn().await?;
                Ok::<_, $error>(sum)
            });
            assert_eq!(task.await.unwrap().unwrap(), 17);
        }
    };
}

spawnable_with!(borrowing_chains_with_box_error_can_be_spawned, BoxError);
spawnable_with!(borrowing_chains_with_anyhow_can_be_spawned, anyhow::Error);
