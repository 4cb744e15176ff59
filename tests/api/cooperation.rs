//! Every public future and stream under tokio's budget.

use std::{
    any::type_name,
    collections::BTreeSet,
    future::{pending, poll_fn, ready},
    path::Path,
    pin::pin,
    process::Command,
    task::Poll,
};

use futures::{FutureExt as _, StreamExt, future::LocalBoxFuture};
use taskwright::{
    Backoff, BoxError, CancellationToken, Executor, Fault, Promise, Scheduler,
    layer::*,
    promise::{self, value},
};
use tokio::task::{coop, yield_now};
use tower::{Layer, Service, ServiceBuilder, service_fn};

use crate::support::*;

/// Four times tokio's budget.
const TOO_MANY: usize = 512;

type Child = LocalBoxFuture<'static, Outcome>;
type Parent = fn(Vec<Child>) -> Child;

fn one() -> std::future::Ready<Outcome> {
    value(1)
}

fn none() -> [std::future::Ready<Outcome>; 0] {
    []
}

/// Always has work to do, as the reader of a busy channel has.
async fn busy() -> Outcome {
    loop {
        coop::consume_budget().await;
    }
}

/// Leaves this task exactly `units` of its budget.
async fn leave_budget(units: usize) {
    yield_now().await;
    for _ in units..128 {
        coop::consume_budget().await;
    }
}

/// The paths of the types that have been tried, without their type parameters.
#[derive(Default)]
struct Tried(BTreeSet<&'static str>);

impl Tried {
    fn add<T>(&mut self) {
        self.0.insert(type_name::<T>().split('<').next().unwrap());
    }

    /// `make` gives a future that never waits for anything.
    async fn yields<F: Future>(&mut self, mut make: impl FnMut() -> F) {
        self.add::<F>();
        yield_now().await;
        let mut first_polls = (0..TOO_MANY).map(|_| make().now_or_never());
        assert!(first_polls.next().unwrap().is_some(), "{} is not ready", type_name::<F>());
        assert!(first_polls.any(|output| output.is_none()), "{} never yields", type_name::<F>());
        yield_now().await;
    }

    async fn layer_yields<L, S>(&mut self, layer: L)
    where
        L: Layer<tower::util::ServiceFn<fn(Outcome) -> std::future::Ready<Outcome>>, Service = S>,
        S: Service<Outcome>,
    {
        // Both ways, since an error takes another path through most layers.
        let mut service = layer.layer(service_fn(ready));
        self.yields(|| service.call(Ok(1))).await;
        self.yields(|| service.call(Err(Oops::Task(1)))).await;
    }
}

macro_rules! table {
    ($tried:ident.$check:ident: $($row:expr),+ $(,)?) => {$(
        Box::pin($tried.$check($row)).await;
    )+};
}

async fn try_promises(tried: &mut Tried) {
    let (resolver, _handle) = promise::channel();
    let shared = one().share();
    let past = tokio::time::Instant::now();
    after(secs(1), ()).await;
    table!(tried.yields:
        || one().map_value(|n| n),
        || one().handle(|_| 0),
        || one().flat_map(value),
        || one().rescue(|_| one()),
        || one().transform(ready),
        || one().filter(|_| true),
        || one().unit(),
        || one().lift(),
        || one().catch_panic(),
        || one().on_success(|_| ()),
        || one().on_failure(|_| ()),
        || one().respond(|_| ()),
        || one().ensure(|| ()),
        || one().proxy_to(resolver.clone()),
        || one().within(secs(1)),
        || never().by(past),
        || taskwright::deadline::scope(secs(1), one()),
        || promise::wait::<Oops>(ms(0)),
        || promise::retry(Backoff::default(), one),
        || one().zip(one()),
        || one().or(one()),
        || promise::zip((one(),)),
        || promise::apply(value(|n: u32| n), (one(),)),
        || Promise::collect([one()]),
        || Promise::join(none()),
        || promise::collect_outcomes([one()]),
        || promise::traverse_limited([1], 1, value::<_, Oops>),
        || promise::any([one()], |_| true),
        || promise::all(none(), |_| true),
        || Promise::select([one()]),
        || Promise::select(none()),
        || shared.clone(),
        || resolver.update(one()),
        || resolver.update_if_empty(one()),
    );
}

async fn try_layers(tried: &mut Tried) {
    let cancelled = CancellationToken::new();
    cancelled.cancel();
    table!(tried.layer_yields:
        MapLayer::new(|n: u32| n),
        TryMapLayer::new(Outcome::<u32>::Ok),
        HandleLayer::new(|_: Oops| 0),
        FlatMapLayer::new(value::<u32, Oops>),
        ClassifyLayer::new(|_: &Outcome| taskwright::Verdict::Answered),
        RescueLayer::new(|_: Oops| one()),
        LiftLayer::new(),
        IsolateLayer::new(),
        taskwright::layer::MonitorLayer::new(),
        MapRefusalLayer::new(|_: taskwright::Refused| Oops::Task(0)),
        RateLimitLayer::new(1, secs(1)).burst(u32::MAX),
        RateLimitLayer::new(1, secs(1)).queue_limit(0),
        taskwright::layer::AdaptiveLayer::new(1..=9),
        taskwright::layer::BreakerLayer::new(),
        taskwright::layer::HedgeLayer::after(secs(1)),
        DeadlineLayer::new(secs(1)),
        DeadlineLayer::new(ms(0)),
        OptionsLayer::new(|_: &Outcome| taskwright::Options::new().key(1)),
        TimeoutLayer::new(secs(1)),
        RetryLayer::new(Backoff::default().max_attempts(1)),
        ThrottleLayer::new(1),
        ThrottleLayer::new(0).queue_limit(0),
        CancelOnShutdownLayer::new(CancellationToken::new()),
        CancelOnShutdownLayer::new(cancelled),
    );
    let throttle = ThrottleLayer::new(1);
    tried.yields(|| throttle.acquire(taskwright::Options::new())).await;
    let watch = PollLayer::<u32, u32, Oops>::new(|_| async { Ok(None) });
    let mut polling = watch.layer(service_fn(ready));
    tried.yields(|| polling.call(Err(Oops::Task(1)))).await;
}

/// The service directly inside an executor.
fn base_of<S: Clone>(executor: Executor<S>) -> S {
    let base = std::cell::OnceCell::new();
    drop(executor.layer(tower::layer::layer_fn(|inner| _ = base.set(inner))));
    base.into_inner().unwrap()
}

async fn try_executors(tried: &mut Tried) {
    let (mut open, mut closed) = (Executor::sync(), Executor::tokio());
    closed.shutdown().await;
    let erased = Executor::tokio().into_dyn();
    let mut tokio = base_of(Executor::tokio());
    let mut tower = base_of(Executor::from_service(service_fn(ready::<Outcome>)));
    let mut pool = base_of(Executor::thread_pool(1));
    let mut ran: Vec<_> = (0..TOO_MANY).map(|_| pool.call(|| Outcome::Ok(1))).collect();
    pool.call(|| Outcome::Ok(1)).await.unwrap();
    table!(tried.yields:
        || open.call(|| Outcome::Ok(1)),
        || open.submit(|| Outcome::Ok(1)),
        || closed.call(one),
        || closed.submit(one),
        || closed.shutdown(),
        || closed.shutdown_timeout(secs(1)),
        || erased.run(one),
        || erased.task().run_holding(one),
        || tokio.call(one),
        || tower.call(Ok(1)),
        || ran.pop().unwrap(),
    );

    for requests in [0, usize::MAX] {
        let each = std::cell::RefCell::new(closed.submit_each((0..requests).map(|_| one), 4));
        let next = || poll_fn(|cx| each.borrow_mut().poll_next_unpin(cx));
        Tried::default().yields(next).await;
    }
    tried.add::<taskwright::executor::SubmitEach<(), (), (), ()>>();
    let cancel = || async { closed.submit(one).cancel().await };
    Tried::default().yields(cancel).await;

    #[cfg(feature = "process")]
    {
        #[derive(serde::Serialize, serde::Deserialize)]
        struct Unregistered;
        impl taskwright::process::Task for Unregistered {
            type Output = ();
            type Error = Fault;

            fn run(self) -> Result<(), Fault> {
                Ok(())
            }
        }
        let mut processes = base_of(Executor::process_pool(1));
        tried.yields(|| processes.call(Unregistered)).await;
    }
}

#[cfg(feature = "http")]
async fn try_http(tried: &mut Tried) {
    use taskwright::http::{Handler, ServerLayer};

    let answer = |()| ready(Ok(http::Response::new(String::new())));
    let handler = std::cell::OnceCell::new();
    let keep = tower::layer::layer_fn(|inner: Handler<_>| handler.get_or_init(|| inner).clone());
    let mut server = ServerLayer::new(keep).layer(service_fn(answer));
    let mut handler = handler.into_inner().unwrap();
    table!(tried.yields: || server.call(()), || handler.call(()));
}

async fn try_scheduler(tried: &mut Tried) {
    let (open, closed) = (Scheduler::new(), Scheduler::new());
    let ended = || closed.shield(async {});
    closed.close().await;
    let (job, mut atomic) = (ended(), closed.atomic_layer().layer(service_fn(ready::<Outcome>)));
    table!(tried.yields:
        || open.idle(),
        || open.spawn(async {}),
        || closed.spawn(async {}),
        || open.job().key(1).after(secs(9)).spawn_unique(async {}),
        || closed.close(),
        || closed.wait_and_close(secs(1)),
        ended,
        || ended().wait_timeout(secs(1)),
        || job.close(),
        || job.to_ref().close(),
        || atomic.call(Ok(1)),
    );
}

async fn try_all() -> Tried {
    let mut tried = Tried::default();
    try_promises(&mut tried).await;
    try_layers(&mut tried).await;
    try_executors(&mut tried).await;
    #[cfg(feature = "http")]
    try_http(&mut tried).await;
    try_scheduler(&mut tried).await;
    tried
}

#[tokio::test(start_paused = true)]
async fn every_future_and_stream_yields_when_it_is_always_ready() {
    try_all().await;
}

/// The paths of the public types that implement `Future` or `Stream`, according to rustdoc.
fn public_futures_and_streams() -> BTreeSet<String> {
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap();
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["doc", "--no-deps", "--all-features", "--target-dir"]).arg(target);
    assert!(cargo.status().unwrap().success());

    let mut paths = BTreeSet::new();
    for list in ["core/future/future/trait.Future.js", "futures_core/stream/trait.Stream.js"] {
        let list = std::fs::read_to_string(target.join("doc/trait.impl").join(list)).unwrap();
        // Each entry is a header in HTML: `impl Future for <a title=\"struct PATH\">`, and so on.
        for header in list.split(r#"["impl"#).skip(1) {
            let (_, implementor) = header.split_once(" for ").expect(header);
            let title = implementor.split(r#"title=\""#).nth(1).expect(header);
            paths.insert(title.split([' ', '\\']).nth(1).expect(header).to_owned());
        }
    }
    paths
}

#[tokio::test(start_paused = true)]
#[ignore = "runs `cargo doc`, and needs --all-features"]
async fn the_table_has_every_public_future_and_stream() {
    // `type_name` says where a type is defined and rustdoc where it is exported, so only the names
    // can be compared. They are counted, since two modules may use the same name.
    let name = |path: &str| path.rsplit("::").next().unwrap().to_owned();
    let mut not_public: Vec<_> = try_all().await.0.into_iter().map(name).collect();
    let mut missing = Vec::new();
    for path in public_futures_and_streams() {
        match not_public.iter().position(|tried| *tried == name(&path)) {
            Some(index) => _ = not_public.swap_remove(index),
            None => missing.push(path),
        }
    }
    assert!(missing.is_empty(), "these have to join the table: {missing:?}");
    assert!(not_public.is_empty(), "rustdoc does not list these: {not_public:?}");
}

/// Every way to hold several children. Each ends with the error of the first that fails.
fn parents() -> Vec<(&'static str, Parent)> {
    macro_rules! rows {
        ($($name:literal: |$children:ident| $parent:expr,)+) => {
            vec![$(($name, |$children| Box::pin(async move { $parent }))),+]
        };
    }
    fn pairwise(children: Vec<Child>, pair: fn(Child, Child) -> Child) -> Child {
        children.into_iter().reduce(pair).unwrap()
    }
    rows! {
        "zip": |all| pairwise(all, |a, b| Box::pin(a.zip(b).map_value(|both| both.0))).await,
        "or": |all| pairwise(all, |a, b| Box::pin(a.or(b))).await,
        "tuple": |all| pairwise(all, |a, b| Box::pin(promise::zip((a, b)).map_value(|v| v.0))).await,
        "apply": |all| pairwise(all, |a, b| Box::pin(promise::apply(a.map_value(|_| |n| n), (b,)))).await,
        "select": |all| Promise::select(all).await?.0,
        "collect": |all| Promise::collect(all).await.map(|_| 0),
        "join": |all| Promise::join(all).await.map(|()| 0),
        "traverse_limited": |all| promise::traverse_limited(all, 1000, |child| child).await.map(|_| 0),
        "all": |all| promise::all(all, |_| true).await,
        "any": |all| {
            let succeeding = all.into_iter().map(|child| child.transform(value::<_, Oops>));
            promise::any(succeeding, |_| true).await?
        },
        "collect_outcomes": |all| {
            let (resolver, first) = promise::channel();
            let all = promise::collect_outcomes(all.into_iter().map(|child| child.proxy_to(resolver.clone())));
            tokio::select! { _ = all => unreachable!(), first = first => first }
        },
    }
}

/// Fails at its `polls`th poll that has budget, so only if it is given turns.
fn fails_after(polls: usize, code: u32) -> Child {
    Box::pin(async move {
        for _ in 0..polls {
            yield_now().await;
            coop::consume_budget().await;
        }
        Err(Oops::Task(code))
    })
}

/// The outcome, unless it takes over 2,000 polls.
async fn in_bounded_polls<F: Future>(future: F) -> Option<F::Output> {
    let (mut future, mut polls) = (pin!(future), 0..2000);
    poll_fn(|cx| polls.next().map_or(Poll::Ready(None), |_| future.as_mut().poll(cx).map(Some)))
        .await
}

#[tokio::test]
async fn a_child_gets_its_turn_among_busy_ones() {
    for (name, parent) in parents() {
        for (before, behind) in [(1, 0), (0, 1), (1, 1), (7, 5), (140, 0)] {
            let busy = |count| (0..count).map(|_| Box::pin(busy()) as Child);
            let children = busy(before).chain([fails_after(3, 7)]).chain(busy(behind)).collect();
            let outcome = in_bounded_polls(parent(children)).await;
            assert_eq!(
                outcome,
                Some(Err(Oops::Task(7))),
                "{name}, {before} before, {behind} behind"
            );
        }
    }
}

#[tokio::test]
async fn parents_nested_deeper_than_the_budget_still_reach_their_child() {
    for (name, parent) in parents() {
        let spends_much: Child = Box::pin(async {
            for _ in 0..TOO_MANY {
                coop::consume_budget().await;
            }
            Err(Oops::Task(7))
        });
        let nested =
            (0..140).fold(spends_much, |child, _| parent(vec![child, Box::pin(pending())]));
        assert_eq!(in_bounded_polls(nested).await, Some(Err(Oops::Task(7))), "{name}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_tie_goes_as_documented_whatever_budget_is_left() {
    let in_steps =
        || one().unit().flat_map(|()| one().unit()).flat_map(|()| value(2).filter(|_| true));
    let fails = |code| promise::error::<u32, _>(Oops::Task(code));
    let past = tokio::time::Instant::now();
    after(secs(1), ()).await;
    for units in 0..5 {
        leave_budget(units).await;
        assert_eq!(in_steps().or(one()).await, Ok(2));
        leave_budget(units).await;
        assert_eq!(in_steps().flat_map(fails).zip(fails(1)).await, Err(Oops::Task(2)));
        leave_budget(units).await;
        let both: [Child; 2] = [Box::pin(in_steps()), Box::pin(one())];
        assert_eq!(Promise::select(both).await.unwrap().0, Ok(2));
        leave_budget(units).await;
        assert_eq!(in_steps().by(past).await, Ok(2));
    }
}

#[tokio::test]
async fn a_failure_ends_a_long_traversal_of_ready_items_at_once() {
    let taken = Count::default();
    let item = |n| {
        taken.hit();
        if n == 0 { fails_after(3, 0) } else { Box::pin(one()) }
    };
    let outcome = promise::traverse_limited(0..1_000_000, 100, item).await;
    assert!(outcome == Err(Oops::Task(0)) && taken.get() < 2000, "{} were taken", taken.get());
}

#[tokio::test]
async fn a_long_list_of_ready_promises_lets_other_tasks_run() {
    let other = tokio::spawn(async {});
    Promise::join((0..TOO_MANY).map(|_| one())).await.unwrap();
    assert!(other.is_finished());
}

#[tokio::test]
async fn calls_that_a_full_throttle_rejects_let_the_slots_holder_finish() {
    let mut executor = Executor::tokio().with_throttle(ThrottleLayer::new(1).queue_limit(0));
    let _holder = executor.submit(one);
    for _ in 0..TOO_MANY {
        if executor.call(one).await != fault(Fault::Rejected) {
            return;
        }
    }
    panic!("the holder starved");
}

#[tokio::test]
async fn a_spent_budget_sheds_nothing_and_keeps_the_order() {
    let seen = Log::new();
    let log = seen.clone();
    let echo = move |n: u32| ready(Ok::<_, BoxError>((log.push(n), n).1));
    let executor =
        Executor::from_service(ServiceBuilder::new().load_shed().buffer(10_000).service_fn(echo));
    let handles: Vec<_> = (0..500).map(|n| executor.submit(n)).collect();
    assert_eq!(Promise::collect(handles).await.unwrap(), Vec::from_iter(0..500));
    assert_eq!(seen.get(), Vec::from_iter(0..500));

    // Out of a queue, a call asks for readiness in a later poll.
    let throttle = ThrottleLayer::new(0);
    let mut executor = executor.with_throttle(throttle.clone());
    let calls: Vec<_> = (0..500).map(|n| executor.call(n)).collect();
    throttle.set_limit(None);
    futures::future::try_join_all(calls).await.unwrap();
}

#[tokio::test]
async fn the_sync_base_resolves_inside_submit_whatever_budget_is_left() {
    let executor = Executor::sync().with_timeout(secs(600)).with_flat_map(value::<u32, Oops>);
    for units in 0..3 {
        leave_budget(units).await;
        assert!(executor.submit(|| Ok(1)).is_defined());
    }
}

#[tokio::test]
async fn a_timeout_fires_though_each_poll_has_one_unit_of_budget() {
    let mut bounded = pin!(busy().within(ms(0)));
    let mut polls = 0..100;
    let outcome = loop {
        leave_budget(1).await;
        if let Poll::Ready(outcome) = poll_once(&mut bounded) {
            break outcome;
        }
        std::thread::sleep(ms(1));
        polls.next().expect("it never fires");
    };
    assert_eq!(outcome, fault(Fault::TimedOut));
}

#[tokio::test]
async fn cancel_asks_a_pool_through_a_layer_that_spends_the_budget() {
    let spending = tower::util::MapFutureLayer::new(|call| async move {
        tokio::select! { biased; _ = busy() => unreachable!(), outcome = call => outcome }
    });
    let holder = Holder::new();
    let mut running = Executor::thread_pool(1).layer(spending).submit(holder.task(Ok(1)));
    holder.holds(1).await;
    yield_now().await;
    assert!(!running.cancel().await);
}

/// Its future is not exported, so it is not in the table.
#[cfg(feature = "http")]
#[tokio::test(start_paused = true)]
async fn the_future_of_a_server_policy_yields_too() {
    use taskwright::http::{ServerConfig, ServerPolicy};

    let policy = ServerPolicy::new("api", ServerConfig::default(), |_| taskwright::Options::new());
    let answer = |_| ready(Ok(http::Response::new(String::new())));
    let mut server = policy.unwrap().layer(service_fn(answer));
    Tried::default().yields(|| server.call(http::Request::new(()))).await;
}
