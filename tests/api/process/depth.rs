//! Deeply nested values. A test's thread has 2 MiB of stack, as a runtime's has.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize, Serializer, de::DeserializeOwned};
use taskwright::{
    Executor, Fault, WorkerErrorKind,
    process::{ProcessBase, ProcessPool, Registry, Task},
};

use super::{Act, act, task, worker_error};
use crate::support::*;

pub const LIMIT: usize = 1024;
pub const TOO_DEEP: &str = "nested deeper than the limit of 1024 levels";

#[test]
fn worker() {
    fn with<N: Nest>(registry: Registry) -> Registry {
        registry.task::<Measure<N>>().task::<Build<N>>()
    }
    let kinds = [
        with::<Variants>,
        with::<Tree>,
        with::<Untagged>,
        with::<Flattened>,
        with::<FlattenedVariant>,
        with::<Wide>,
    ];
    let registry = Registry::new().task::<Act>().task::<Fail>().task::<Cycle>().task::<GiveCycle>();
    kinds.iter().fold(registry, |registry, with| with(registry)).install();
}

fn pool() -> Executor<ProcessBase> {
    Executor::process_pool(ProcessPool::new(1).test_entry("process::depth::worker"))
}

/// A recursive type.
trait Nest: Serialize + DeserializeOwned + Send + 'static {
    /// The most links that stay within the limit.
    const MOST: usize;

    fn link(next: Option<Self>) -> Self;
    fn next(&self) -> Option<&Self>;

    fn with_links(links: usize) -> Self {
        (0..links).fold(Self::link(None), |next, _| Self::link(Some(next)))
    }

    fn links(&self) -> usize {
        std::iter::successors(self.next(), |nest| nest.next()).count()
    }
}

#[derive(Serialize, Deserialize)]
enum Variants {
    End,
    Link(Box<Self>),
}

#[derive(Serialize, Deserialize)]
struct Tree {
    children: Vec<Self>,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    End(u8),
    Link { next: Box<Self> },
}

#[derive(Serialize, Deserialize)]
struct Flattened {
    #[serde(flatten)]
    rest: BTreeMap<String, Self>,
}

/// serde copies this variant into a buffer of its own before the serializer sees it.
#[derive(Serialize, Deserialize)]
struct FlattenedVariant {
    #[serde(flatten)]
    variant: Holds,
}

#[derive(Serialize, Deserialize)]
enum Holds {
    Chain { chain: Variants },
}

/// Each level has a large stack frame, and wrappers that leave no bytes.
#[derive(Serialize, Deserialize)]
struct Wide {
    a: [[Option<String>; 16]; 4],
    b: [[Option<String>; 16]; 4],
    next: Wrapper,
}

#[derive(Serialize, Deserialize)]
struct Wrapper(Option<Box<Wide>>);

macro_rules! nest {
    ($nest:ty, $most:expr, $link:expr, $next:pat => $found:expr) => {
        impl Nest for $nest {
            const MOST: usize = $most;

            fn link(next: Option<Self>) -> Self {
                $link(next)
            }

            #[allow(irrefutable_let_patterns)]
            fn next(&self) -> Option<&Self> {
                if let $next = self { $found } else { None }
            }
        }
    };
}

nest!(
    Variants,
    LIMIT,
    |next: Option<_>| next.map_or(Self::End, |next| Self::Link(Box::new(next))),
    Self::Link(next) => Some(next)
);
nest!(
    Tree,
    LIMIT / 2 - 1,
    |next| Self { children: Vec::from_iter(next) },
    Self { children } => children.first()
);
nest!(
    Untagged,
    LIMIT,
    |next: Option<_>| next.map_or(Self::End(0), |next| Self::Link { next: Box::new(next) }),
    Self::Link { next } => Some(next)
);
nest!(
    Flattened,
    LIMIT - 1,
    |next: Option<_>| Self { rest: next.into_iter().map(|next| ("next".to_owned(), next)).collect() },
    Self { rest } => rest.get("next")
);
nest!(
    Wide,
    LIMIT - 3,
    |next: Option<_>| Self {
        a: Default::default(),
        b: Default::default(),
        next: Wrapper(next.map(Box::new))
    },
    Self { next, .. } => next.0.as_deref()
);

impl Nest for FlattenedVariant {
    const MOST: usize = LIMIT - 2;

    fn link(next: Option<Self>) -> Self {
        let chain = next.map(|Self { variant: Holds::Chain { chain } }| chain);
        Self { variant: Holds::Chain { chain: Variants::link(chain) } }
    }

    fn next(&self) -> Option<&Self> {
        None
    }

    fn links(&self) -> usize {
        let Holds::Chain { chain } = &self.variant;
        chain.links()
    }
}

/// Gives the number of links.
#[derive(Serialize, Deserialize)]
struct Measure<N>(N);

impl<N: Nest> Task for Measure<N> {
    type Output = usize;
    type Error = Oops;

    fn run(self) -> Outcome<usize> {
        Ok(self.0.links())
    }
}

/// Gives a value with so many links.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
struct Build<N>(usize, #[serde(skip)] std::marker::PhantomData<N>);

impl<N: Nest> Task for Build<N> {
    type Output = N;
    type Error = Oops;

    fn run(self) -> Outcome<N> {
        Ok(N::with_links(self.0))
    }
}

async fn crosses_up_to_the_limit<N: Nest>(too_many: &[usize]) {
    let pool = pool();
    let pid = pool.submit(Act::Nothing).await.unwrap();
    let send = |links| pool.submit(Measure(N::with_links(links)));
    let receive = async |links| {
        pool.submit(Build::<N>(links, Default::default())).await.map(|nest| nest.links())
    };
    for links in [0, 5, 12, 200, N::MOST] {
        assert_eq!((send(links).await, receive(links).await), (Ok(links), Ok(links)));
    }
    for &links in [N::MOST + 1].iter().chain(too_many) {
        worker_error(send(links).await, WorkerErrorKind::Encoding, TOO_DEEP);
        worker_error(receive(links).await, WorkerErrorKind::Encoding, TOO_DEEP);
    }
    assert_eq!(pool.submit(Act::Nothing).await, Ok(pid));
    pool.shutdown().await;
}

#[tokio::test]
async fn enum_variants_cross_up_to_the_limit() {
    crosses_up_to_the_limit::<Variants>(&[5_000, 200_000]).await;
}

#[tokio::test]
async fn a_tree_crosses_up_to_the_limit() {
    crosses_up_to_the_limit::<Tree>(&[5_000]).await;
}

#[tokio::test]
async fn values_that_serde_buffers_cross_up_to_the_limit() {
    crosses_up_to_the_limit::<Untagged>(&[5_000]).await;
    crosses_up_to_the_limit::<Flattened>(&[5_000]).await;
    crosses_up_to_the_limit::<FlattenedVariant>(&[]).await;
}

#[tokio::test]
async fn wide_structs_cross_up_to_the_limit() {
    crosses_up_to_the_limit::<Wide>(&[]).await;
}

/// Fails with an error that has so many links.
#[derive(Serialize, Deserialize)]
struct Fail(usize);

#[derive(Serialize, Deserialize)]
enum DeepError {
    Chain(Variants),
    Fault(Fault),
}

impl From<Fault> for DeepError {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl Task for Fail {
    type Output = ();
    type Error = DeepError;

    fn run(self) -> Result<(), DeepError> {
        Err(DeepError::Chain(Variants::with_links(self.0)))
    }
}

#[tokio::test]
async fn an_error_crosses_up_to_the_limit() {
    let pool = pool();
    let fail = async |links| match pool.submit(Fail(links)).await.unwrap_err() {
        DeepError::Chain(chain) => Ok(chain.links()),
        DeepError::Fault(fault) => Err(fault.into()),
    };
    worker_error(fail(LIMIT).await, WorkerErrorKind::Encoding, TOO_DEEP);
    assert_eq!(fail(LIMIT - 1).await, Ok(LIMIT - 1));
    pool.shutdown().await;
}

/// Serializes as a value that holds itself.
#[derive(Clone, Copy, Deserialize)]
enum Cycle {
    Option,
    Newtype,
    List,
}

impl Serialize for Cycle {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Option => serializer.serialize_some(self),
            Self::Newtype => serializer.serialize_newtype_struct("Cycle", self),
            Self::List => serializer.collect_seq([self, self]),
        }
    }
}

const CYCLES: [Cycle; 3] = [Cycle::Option, Cycle::Newtype, Cycle::List];

#[derive(Serialize, Deserialize)]
struct GiveCycle(usize);

task!(Cycle => u32, |_| act(Act::Nothing));
task!(GiveCycle => Cycle, |GiveCycle(index)| Ok(CYCLES[index]));

#[tokio::test]
async fn a_cyclic_value_is_refused() {
    let pool = pool();
    let pid = pool.submit(Act::Nothing).await.unwrap();
    for (index, cycle) in CYCLES.into_iter().enumerate() {
        worker_error(pool.submit(cycle).await, WorkerErrorKind::Encoding, TOO_DEEP);
        worker_error(pool.submit(GiveCycle(index)).await, WorkerErrorKind::Encoding, TOO_DEEP);
    }
    assert_eq!(pool.submit(Act::Nothing).await, Ok(pid));
    pool.shutdown().await;
}
