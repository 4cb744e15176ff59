//! Pins `Debug` and the auto traits of every public type. A change here breaks users.

use std::{
    fmt::Debug,
    future::Ready,
    panic::{RefUnwindSafe, UnwindSafe},
};

#[cfg(feature = "http")]
use taskwright::http;
use taskwright::{Fault, executor, layer, promise, scheduler, snapshot};

type E = Fault;
type F = Ready<Result<u32, E>>;
type S = executor::TokioBase;
type NotSendState = executor::ThreadState<std::rc::Rc<u32>, E>;
type Func = fn(u32) -> u32;
type Policy = taskwright::Backoff;

macro_rules! pin_traits {
    ($test:ident: $first:path $(, $bound:path)* => $($type:ty),+ $(,)?) => {
        #[test]
        fn $test() {
            fn has<T: Debug + Send + Sync + $first $(+ $bound)*>() {}
            $(has::<$type>();)+
        }
    };
}

pin_traits!(errors_are_errors: std::error::Error, Clone, Eq, Unpin =>
    Fault, taskwright::Error<std::fmt::Error>, taskwright::WorkerError, taskwright::Panic, promise::AlreadyResolved,
    taskwright::Refused,
);

pin_traits!(plain_data: Copy, Unpin, UnwindSafe, RefUnwindSafe =>
    taskwright::WorkerErrorKind, taskwright::ReportKind, taskwright::AnyError, taskwright::Reason,
    taskwright::Verdict,
);

pin_traits!(shared_by_cloning: Clone, Unpin =>
    taskwright::PollError, taskwright::Backoff, taskwright::RetryBudget, taskwright::Scheduler,
    taskwright::JobRef, taskwright::Executor<S>, taskwright::BoxExecutor<u32, u32, E>,
    snapshot::ExecutorSnapshot, snapshot::LayerSnapshot, snapshot::SchedulerSnapshot,
    taskwright::DynExecutor<E>, executor::Named, taskwright::Executor<executor::ThreadPool<NotSendState>, NotSendState>,
    executor::TokioBase, executor::SyncBase, executor::ThreadPool, executor::Tower<S>,
    executor::Boxed<u32, u32, E>, executor::Bind<S, Func>, executor::FlatBind<S, Func>,
    executor::BoundCall<Func, u32>, executor::FlatCall<Func, u32>,
    layer::MapLayer<Func>, layer::Map<S, Func>, layer::TryMapLayer<Func>, layer::TryMap<S, Func>,
    layer::HandleLayer<Func>, layer::HandleError<S, Func>, layer::FlatMapLayer<Func>,
    layer::FlatMap<S, Func>, layer::RescueLayer<Func>, layer::Rescue<S, Func>,
    taskwright::Key, taskwright::Options, layer::OptionsLayer<Func>, layer::WithOptions<S, Func>,
    layer::DeadlineLayer, layer::Deadline<S>, taskwright::Unset,
    layer::RateLimitLayer, layer::RateLimit<S>, layer::AdaptiveLayer, layer::Adaptive<S>,
    layer::BreakerLayer, layer::Breaker<S>, layer::BreakerState, layer::HedgeLayer, layer::Hedge<S>,
    layer::IsolateLayer, layer::Isolate<S>, layer::LiftLayer, layer::Lift<S>, layer::TimeoutLayer, layer::Timeout<S>,
    layer::RetryLayer<Policy>, layer::Retry<S, Policy>, layer::ThrottleLayer, layer::Throttle<S>,
    layer::MonitorLayer, layer::Monitor<S>, layer::ClassifyLayer<Func>, layer::Classify<S, Func>,
    layer::MapRefusalLayer<Func>, layer::MapRefusal<S, Func>,
    layer::BreakerForKey, layer::RateLimitForKey, layer::ThrottleForKey,
    layer::CancelOnShutdownLayer, layer::CancelOnShutdown<S>,
    layer::PollLayer<u32, u32, E>, layer::Polling<S, u32, u32, E>,
    scheduler::AtomicLayer, scheduler::Atomic<S>, promise::Resolver<u32, E>, promise::Share<F, u32, E>,
);

pin_traits!(movable: Unpin =>
    taskwright::Handle<u32, E>, taskwright::Proxy<u32, E>, taskwright::Job<u32, E>, taskwright::Report,
    executor::SubmitEach<S, std::ops::Range<u32>, u32, E>, layer::PollDescriptor<u32, u32, E>,
    executor::Parts<executor::ThreadPool<NotSendState>, NotSendState>,
    taskwright::Retries, taskwright::Permit, layer::Acquire, executor::TaskBuilder<'static, taskwright::Executor<S>>,
    scheduler::Builder, scheduler::JobBuilder<'static>, scheduler::Spawn<u32, E>, scheduler::SpawnUnique<u32, E>, scheduler::AtomicFuture<u32, E>,
    promise::Collect<F, u32>, promise::Join<F>, promise::CollectOutcomes<F, u32, E>, promise::Select<F>,
    promise::Any<F, Func>, promise::All<F, Func>, promise::TraverseLimited<std::ops::Range<u32>, Func, F, u32>,
);

pin_traits!(movable_when_their_parts_are: Unpin =>
    executor::Holding<F>,
    executor::TaskFuture<Func, F>, executor::ThreadPoolFuture<Func, F>, executor::TowerFuture<S, u32, F, E>,
    layer::MapFuture<F, Func>, layer::TryMapFuture<F, Func>, layer::HandleErrorFuture<F, Func>,
    layer::FlatMapFuture<F, Func, F>, layer::RescueFuture<F, Func, F>, layer::LiftFuture<F>, layer::IsolateFuture<F>,
    layer::TimeoutFuture<F>, layer::RetryFuture<S, Policy, u32, F, E>, layer::ThrottleFuture<S, u32, F, E>,
    layer::PollFuture<F, u32, u32, E>, layer::WithOptionsFuture<F>, layer::DeadlineFuture<F>,
    layer::RateLimitFuture<S, u32, F, E>, layer::AdaptiveFuture<S, Func, u32, F, E>,
    layer::BreakerFuture<S, Func, u32, F, E>, layer::HedgeFuture<S, u32, F, E>, layer::MonitorFuture<F>,
    promise::Map<F, Func>, promise::HandleError<F, Func>, promise::FlatMap<F, Func, F>, promise::Rescue<F, Func, F>,
    promise::Transform<F, Func, F>, promise::Filter<F, Func>, promise::Unit<F>, promise::Lift<F>,
    promise::CatchPanic<F>, promise::OnSuccess<F, Func>, promise::OnFailure<F, Func>, promise::Respond<F, Func>,
    promise::Ensure<F, fn()>, promise::ProxyTo<F, u32, E>, promise::Zip<F, F, u32, u32>, promise::Or<F, F>,
    promise::Zipped<F>, promise::Apply<F, F, Func, (u32,)>, promise::Retry<Policy, Func, F>,
    promise::Update<F, u32, E>, promise::UpdateIfEmpty<F, u32, E>,
);

pin_traits!(pinned_futures: Sized =>
    executor::CallFuture<F>, executor::Shutdown, executor::ShutdownTimeout,
    layer::CancelOnShutdownFuture<S, u32, F, E>, taskwright::deadline::Scope<F>, promise::Within<F>, promise::Wait<E>,
    scheduler::Idle, scheduler::Close, scheduler::WaitAndClose, scheduler::CloseJobRef,
    scheduler::CloseJob<'static, u32, E>, scheduler::WaitTimeout<u32, E>,
);

#[cfg(feature = "http")]
pin_traits!(http_services: Clone, Unpin =>
    http::ServerLayer<layer::ThrottleLayer>, http::Server<S>, http::Handler<S>,
    http::ServerPolicy, http::ServerConfig, http::Plan, http::ConfigError, http::Rate,
);

#[cfg(feature = "http")]
pin_traits!(http_futures_and_bodies: Unpin =>
    http::HeldBody<String>, http::HandlerFuture<F>, http::ServerFuture<S, Func, u32, F>,
);

#[cfg(feature = "reqwest-013")]
pin_traits!(the_reqwest_client: Clone, Unpin =>
    http::Middleware, http::ClientPolicy, http::ClientConfig, http::Attempts,
);

#[cfg(feature = "redis")]
pin_traits!(the_shared_quota: Clone, Unpin => layer::SharedQuota);

#[cfg(feature = "process")]
pin_traits!(the_process_pool: Unpin =>
    taskwright::process::ProcessPool, taskwright::process::ProcessBase, taskwright::process::Registry,
);

#[test]
fn outcomes_need_only_be_send() {
    fn shareable<T: Send + Sync + Unpin>() {}
    type NotSync = std::cell::Cell<std::marker::PhantomPinned>;
    shareable::<taskwright::Handle<NotSync, NotSync>>();
    shareable::<taskwright::Job<NotSync, NotSync>>();
    shareable::<promise::Resolver<NotSync, NotSync>>();
    shareable::<taskwright::DynExecutor<NotSync>>();
    fn is_send<T: Debug + Send>() {}
    is_send::<executor::DynFuture<'static, NotSync, NotSync>>();

    #[cfg(feature = "process")]
    {
        fn sendable<T: Debug + Send + Unpin>() {}
        sendable::<taskwright::process::ProcessFuture<NotSync, NotSync>>();
    }
}
