//! Tower layers that keep the caller's error type.
//!
//! | To | Use |
//! |---|---|
//! | bound the time of an attempt, or of a whole call | [`TimeoutLayer`], [`DeadlineLayer`] |
//! | try again, or beside an attempt that is slow | [`RetryLayer`], [`HedgeLayer`] |
//! | set a concurrency limit, to a number or to what the service takes | [`ThrottleLayer`], [`AdaptiveLayer`] |
//! | limit calls or tokens in a period | [`RateLimitLayer`], and `SharedQuota` with the feature `redis` |
//! | stop calling a service that keeps failing | [`BreakerLayer`] |
//! | say what an outcome means, or whose call it is | [`ClassifyLayer`], [`OptionsLayer`] |
//! | get histograms, reasons and warnings | [`MonitorLayer`] |
//! | change the value | [`MapLayer`], [`TryMapLayer`], [`FlatMapLayer`] |
//! | recover from an error, or change it | [`HandleLayer`], [`RescueLayer`], [`MapRefusalLayer`], [`LiftLayer`] |
//! | wait for a remote task that the call starts | [`PollLayer`] |
//! | keep the calls that your own service makes out of the stack around it | [`IsolateLayer`] |
//! | end calls at shutdown | [`CancelOnShutdownLayer`] |
//!
//! The `with_*` methods of [`Executor`](crate::Executor) apply these. Each also works by itself:
//!
//! ```
//! use std::time::Duration;
//! use taskwright::layer::{RetryLayer, ThrottleLayer, TimeoutLayer};
//! use taskwright::{Backoff, Fault};
//! use tower::{ServiceBuilder, ServiceExt};
//!
//! # #[tokio::main] async fn main() {
//! // In a `ServiceBuilder` the first layer is the outermost.
//! let double = ServiceBuilder::new()
//!     .layer(ThrottleLayer::new(8).named("math"))
//!     .layer(RetryLayer::new(Backoff::default()))
//!     .layer(TimeoutLayer::new(Duration::from_secs(2)))
//!     .service_fn(|n: u32| async move { Ok::<_, Fault>(n * 2) });
//!
//! assert_eq!(double.oneshot(21).await, Ok(42));
//! # }
//! ```
//!
//! Without an executor, nothing catches a panic. An HTTP 500 or a gRPC status is a response, and so
//! a success, unless a [`ClassifyLayer`] says otherwise.
//!
//! Other tower layers may lie between ours. If one of them waits after the response, add it with
//! [`Executor::layer`](crate::Executor::layer): in a bare stack, the verdict is lost there.

/// Gives a layer, which has a `meter` field, its name and its place in an executor. `state` names
/// the field that a snapshot reads.
macro_rules! metered_layer {
    ($layer:ident $(<$($param:ident),+>)? $(, state: $state:ident)?) => {
        impl $(<$($param),+>)? $layer $(<$($param),+>)? {
            /// Sets the `executor` label of this layer's metrics and events. Default: the name of
            /// the executor whose `with_*` method applies it, else `default`.
            #[must_use = "this gives a new layer"]
            pub fn named(mut self, name: impl Into<String>) -> Self {
                self.meter = self.meter.named(name.into());
                self
            }

            $(/// What is stuck in it now, for a layer that is used without an executor. See
            /// [`snapshot`](crate::snapshot).
            pub fn snapshot(&self) -> crate::snapshot::LayerSnapshot {
                let (kind, name) = (self.meter.kind_label(), self.meter.name().into());
                crate::snapshot::LayerSnapshot::of(kind, name, Some(&*self.$state))
            })?
        }

        impl $(<$($param),+>)? crate::layer::Metered for $layer $(<$($param),+>)? {
            fn meter(&mut self) -> &mut crate::telemetry::Meter {
                &mut self.meter
            }

            $(fn state(&self) -> Option<std::sync::Arc<dyn crate::snapshot::Inspect>> {
                Some(self.$state.clone())
            })?
        }
    };
}

/// Declares a layer that holds one function, and its service.
macro_rules! function_layer {
    ($(#[$doc:meta])* $layer:ident, $service:ident, $kind:ident) => {
        $(#[$doc])*
        pub struct $layer<F> {
            f: std::sync::Arc<F>,
            meter: crate::telemetry::Meter,
        }

        #[doc = concat!("The service of [`", stringify!($layer), "`].")]
        pub struct $service<S, F> {
            inner: S,
            layer: $layer<F>,
        }

        impl<F> $layer<F> {
            /// A layer that applies `f`. Clones share it.
            pub fn new(f: F) -> Self {
                let meter = crate::telemetry::Meter::new(crate::telemetry::Kind::$kind, None);
                Self { f: f.into(), meter }
            }
        }

        metered_layer!($layer<F>);
        crate::util::opaque_debug!($layer<F>, $service<S, F>);

        impl<S, F> tower_layer::Layer<S> for $layer<F> {
            type Service = $service<S, F>;

            fn layer(&self, inner: S) -> Self::Service {
                let layer = Self { f: self.f.clone(), meter: self.meter.built() };
                $service { inner, layer }
            }
        }

        crate::util::clone_fields!([F] $layer<F> { f, meter });

        crate::util::clone_fields!([S: Clone, F] $service<S, F> { inner, layer });
    };
}

/// The `poll_ready` of a service that is ready when its `inner` one is.
macro_rules! forward_readiness {
    () => {
        #[inline]
        fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
            R::poll_ready(&mut self.inner, cx)
        }
    };
}

mod acquire;
mod adaptive;
mod breaker;
mod cancel_on_shutdown;
mod classify;
#[cfg(feature = "reqwest-013")]
pub(crate) mod closure;
mod continuation;
mod deadline;
mod flat_map;
mod gate;
mod health;
mod hedge;
mod isolate;
mod lift;
mod map;
mod monitor;
mod options;
mod poll;
mod queue_time;
mod rate_limit;
mod retry;
mod throttle;
mod timeout;

/// The layers' services and futures, which programs rarely name. Each is also a name of [`layer`](super).
///
/// In their bounds, `R: RequestFor<S>` means the same as `S: Service<R>`. You never need to write it.
pub mod parts {
    pub use super::{
        acquire::Acquire,
        adaptive::{Adaptive, AdaptiveFuture},
        breaker::{Breaker, BreakerFuture},
        cancel_on_shutdown::{CancelOnShutdown, CancelOnShutdownFuture},
        classify::{Classify, ClassifyFuture},
        deadline::{Deadline, DeadlineFuture},
        flat_map::{FlatMap, FlatMapFuture, Rescue, RescueFuture},
        hedge::{Hedge, HedgeFuture},
        isolate::{Isolate, IsolateFuture},
        lift::{Lift, LiftFuture},
        map::{
            HandleError, HandleErrorFuture, Map, MapFuture, MapRefusal, MapRefusalFuture, TryMap,
            TryMapFuture,
        },
        monitor::{Monitor, MonitorFuture},
        options::{WithOptions, WithOptionsFuture},
        poll::{PollFuture, Polling},
        rate_limit::{RateLimit, RateLimitFuture},
        retry::{Retry, RetryFuture, Retryable},
        throttle::{Throttle, ThrottleFuture},
        timeout::{Timeout, TimeoutFuture},
    };
}

#[cfg(feature = "http")]
pub(crate) use self::gate::GateFuture;
#[doc(hidden)]
pub use self::parts::*;
#[cfg(feature = "reqwest-013")]
pub(crate) use self::rate_limit::LONGEST_THROTTLED_PAUSE;
pub use self::{
    adaptive::AdaptiveLayer,
    breaker::{BreakerForKey, BreakerLayer},
    cancel_on_shutdown::CancelOnShutdownLayer,
    classify::ClassifyLayer,
    deadline::DeadlineLayer,
    flat_map::{FlatMapLayer, RescueLayer},
    hedge::HedgeLayer,
    isolate::IsolateLayer,
    lift::LiftLayer,
    map::{HandleLayer, MapLayer, MapRefusalLayer, TryMapLayer},
    monitor::MonitorLayer,
    options::OptionsLayer,
    poll::{PollDescriptor, PollLayer},
    rate_limit::{RateLimitForKey, RateLimitLayer},
    retry::RetryLayer,
    throttle::{ThrottleForKey, ThrottleLayer},
    timeout::TimeoutLayer,
};
#[cfg(feature = "redis")]
pub use crate::redis_client::SharedQuota;
pub use crate::snapshot::executor::BreakerState;

/// Lets an executor put its name on a layer, and list it in snapshots.
pub(crate) trait Metered {
    fn meter(&mut self) -> &mut crate::telemetry::Meter;

    fn state(&self) -> Option<std::sync::Arc<dyn crate::snapshot::Inspect>> {
        None
    }
}
