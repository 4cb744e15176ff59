//! Random values of every MessagePack kind, to a worker and back.

use std::fmt;

use proptest::{
    prelude::*,
    test_runner::{RngSeed, TestRunner},
};
use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{MapAccess, SeqAccess, Visitor},
    ser::{SerializeMap, SerializeSeq},
};
use taskwright::{
    Executor, WorkerErrorKind,
    process::{ProcessPool, Registry},
};

use super::{
    Act,
    depth::{LIMIT, TOO_DEEP},
    task, worker_error,
};
use crate::support::*;

#[test]
fn worker() {
    Registry::new().task::<Act>().task::<Raw<Shape>>().task::<Recipe>().install();
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Shape {
    Nil,
    Bool(bool),
    Unsigned(u64),
    Negative(i64),
    F32(f32),
    F64(f64),
    Text(String),
    Bytes(Vec<u8>),
    Extension(i8, Vec<u8>),
    Array(Vec<Shape>),
    Map(Vec<(Shape, Shape)>),
    /// An array or map that announces this length, or none.
    Announcing(Option<usize>, Box<Shape>),
}
use Shape::*;

impl Shape {
    fn depth(&self) -> usize {
        match self {
            Array(items) => 1 + items.iter().map(Self::depth).max().unwrap_or(0),
            Map(pairs) => {
                1 + pairs.iter().map(|(k, v)| k.depth().max(v.depth())).max().unwrap_or(0)
            }
            _ => 0,
        }
    }
}

/// Crosses as the MessagePack kind that the shape names.
#[derive(Debug, PartialEq)]
struct Raw<S>(S);

struct Binary<'a>(&'a [u8]);

impl Serialize for Binary<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

impl<B: std::borrow::Borrow<Shape>> Serialize for Raw<B> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (shape, announced) = match self.0.borrow() {
            Announcing(length, shape) => (&**shape, Some(*length)),
            shape => (shape, None),
        };
        match shape {
            Nil => serializer.serialize_unit(),
            Bool(value) => value.serialize(serializer),
            Unsigned(value) => value.serialize(serializer),
            Negative(value) => value.serialize(serializer),
            F32(value) => value.serialize(serializer),
            F64(value) => value.serialize(serializer),
            Text(value) => value.serialize(serializer),
            Bytes(bytes) => serializer.serialize_bytes(bytes),
            Extension(tag, bytes) => {
                serializer.serialize_newtype_struct("_ExtStruct", &(tag, Binary(bytes)))
            }
            Array(items) => {
                let mut array = serializer.serialize_seq(announced.unwrap_or(Some(items.len())))?;
                items.iter().try_for_each(|item| array.serialize_element(&Raw(item)))?;
                array.end()
            }
            Map(pairs) => {
                let mut map = serializer.serialize_map(announced.unwrap_or(Some(pairs.len())))?;
                pairs.iter().try_for_each(|(k, v)| map.serialize_entry(&Raw(k), &Raw(v)))?;
                map.end()
            }
            Announcing(..) => unreachable!(),
        }
    }
}

impl<'de> Deserialize<'de> for Raw<Shape> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AnyShape).map(Raw)
    }
}

struct AnyShape;

macro_rules! visit {
    ($($method:ident($kind:ty) => $shape:expr;)*) => {$(
        fn $method<E>(self, value: $kind) -> Result<Shape, E> {
            Ok($shape(value.into()))
        }
    )*};
}

impl<'de> Visitor<'de> for AnyShape {
    type Value = Shape;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("anything")
    }

    visit! {
        visit_bool(bool) => Bool;
        visit_u64(u64) => Unsigned;
        visit_i64(i64) => Negative;
        visit_f32(f32) => F32;
        visit_f64(f64) => F64;
        visit_str(&str) => Text;
        visit_bytes(&[u8]) => Bytes;
    }

    fn visit_unit<E>(self) -> Result<Shape, E> {
        Ok(Nil)
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, extension: D) -> Result<Shape, D::Error> {
        let (tag, bytes) = <(i8, &[u8])>::deserialize(extension)?;
        Ok(Extension(tag, bytes.to_vec()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut array: A) -> Result<Shape, A::Error> {
        let mut items = Vec::new();
        while let Some(Raw(item)) = array.next_element()? {
            items.push(item);
        }
        Ok(Array(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Shape, A::Error> {
        let mut pairs = Vec::new();
        while let Some((Raw(key), Raw(value))) = map.next_entry()? {
            pairs.push((key, value));
        }
        Ok(Map(pairs))
    }
}

/// A flat description, from which a worker can build a shape that could not be sent to it.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Recipe {
    core: Shape,
    /// Each puts one level around it.
    layers: Vec<u8>,
}

impl Recipe {
    fn of(core: Shape) -> Self {
        Self { core, layers: Vec::new() }
    }

    fn build(self) -> Shape {
        self.layers.iter().fold(self.core, |inner, layer| match layer % 5 {
            0 => Array(vec![inner]),
            1 => Array(vec![Nil, inner]),
            2 => Array(vec![inner, Nil]),
            3 => Map(vec![(Nil, inner)]),
            _ => Map(vec![(inner, Nil)]),
        })
    }
}

task!(Raw<Shape> => Raw<Shape>, Ok);
task!(Recipe => Raw<Shape>, |recipe: Recipe| Ok(Raw(recipe.build())));

/// Sends each recipe's shape there and back, and has the worker build it too. Both must give the
/// expected shape, or an `Encoding` fault with the expected text, and leave the worker usable.
fn check(cases: u32, inputs: impl Strategy<Value = (Recipe, Result<Shape, &'static str>)>) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let pool = Executor::process_pool(ProcessPool::new(1).test_entry("process::shapes::worker"));
    let pid = || runtime.block_on(async { pool.submit(Act::Nothing).await.unwrap() });
    let first_pid = pid();
    let mut runner = TestRunner::new(ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(3),
        failure_persistence: None,
        max_shrink_iters: 64,
        ..Default::default()
    });
    let run = runner.run(&inputs, |(recipe, expected)| {
        let outcomes = runtime.block_on(async {
            [pool.submit(Raw(recipe.clone().build())).await, pool.submit(recipe).await]
        });
        for outcome in outcomes {
            match &expected {
                Ok(shape) => assert!(outcome.unwrap().0 == *shape, "another value arrived"),
                Err(says) => drop(worker_error(outcome, WorkerErrorKind::Encoding, says)),
            }
        }
        assert_eq!(pid(), first_pid);
        Ok(())
    });
    runtime.block_on(pool.shutdown());
    run.unwrap();
}

fn shape() -> impl Strategy<Value = Shape> {
    let bytes = || prop::collection::vec(any::<u8>(), 0..20);
    let scalar = prop_oneof![
        Just(Nil),
        any::<bool>().prop_map(Bool),
        (any::<u64>(), 0..64).prop_map(|(bits, shift)| Unsigned(bits >> shift)),
        (i64::MIN..0, 0..64).prop_map(|(bits, shift)| Negative(bits >> shift)),
        (-1e9..1e9_f32).prop_map(F32),
        (-1e99..1e99).prop_map(F64),
        prop::collection::vec(any::<char>(), 0..20).prop_map(|text| Text(String::from_iter(text))),
        bytes().prop_map(Bytes),
        (any::<i8>(), bytes()).prop_map(|(tag, bytes)| Extension(tag, bytes)),
    ];
    scalar.prop_recursive(4, 60, 6, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..18).prop_map(Array),
            prop::collection::vec((inner.clone(), inner), 0..18).prop_map(Map),
        ]
    })
}

#[test]
fn any_shape_comes_back() {
    check(256, shape().prop_map(|shape| (Recipe::of(shape.clone()), Ok(shape))));
}

#[test]
fn any_shape_crosses_exactly_up_to_the_limit() {
    let layers = prop::collection::vec(any::<u8>(), LIMIT + 2);
    let inputs = (shape(), layers, LIMIT - 1..=LIMIT + 2).prop_map(|(core, mut layers, depth)| {
        layers.truncate(depth - core.depth());
        let recipe = Recipe { core, layers };
        (recipe.clone(), if depth <= LIMIT { Ok(recipe.build()) } else { Err(TOO_DEEP) })
    });
    check(64, inputs);
}

#[test]
fn sizes_around_every_boundary_come_back() {
    // Where a length marker changes, and where a reader's buffer is full, less the envelope.
    let markers = (prop::sample::select(vec![1, 16, 32, 256, 1 << 16]), 0..3_usize)
        .prop_map(|(boundary, offset)| boundary + offset - 1);
    let buffers = (prop::sample::select(vec![8 << 10, 64 << 10]), 0..32_usize)
        .prop_map(|(boundary, envelope)| boundary - envelope);
    let inputs = (prop_oneof![3 => markers, 1 => buffers], 0..5).prop_map(|(size, kind)| {
        // The filler reads as the start of an array, to a scan that loses its place.
        let sized = match kind {
            0 => Text("x".repeat(size)),
            1 => Bytes(vec![0x91; size]),
            2 => Extension(1, vec![0x91; size]),
            3 => Array(vec![Nil; size]),
            _ => Map(vec![(Nil, Nil); size]),
        };
        let shape = Array(vec![sized, Bool(true)]);
        (Recipe::of(shape.clone()), Ok(shape))
    });
    check(128, inputs);
}

const FALSE_LENGTH: &str = "announced a length of";

#[test]
fn a_false_length_is_refused() {
    let announced = prop_oneof![
        1 => Just(None),
        4 => (0..5_usize).prop_map(Some),
        1 => Just(Some(u32::MAX as usize)),
        1 => Just(Some(usize::MAX)),
    ];
    let (items, layers) =
        (prop::collection::vec(shape(), 0..4), prop::collection::vec(any::<u8>(), 0..4));
    let inputs =
        (items, any::<bool>(), announced, layers).prop_map(|(items, is_map, announced, layers)| {
            let is_true = announced.is_none_or(|length| length == items.len());
            let core = if is_map {
                Map(items.into_iter().map(|item| (Nil, item)).collect())
            } else {
                Array(items)
            };
            let honest = Recipe { core: core.clone(), layers: layers.clone() }.build();
            let recipe = Recipe { core: Announcing(announced, Box::new(core)), layers };
            (recipe, if is_true { Ok(honest) } else { Err(FALSE_LENGTH) })
        });
    check(128, inputs);
}

#[test]
fn false_lengths_that_cancel_out_are_refused() {
    let inner = Announcing(Some(1), Box::new(Array(vec![Nil, Nil])));
    let outer = Announcing(Some(2), Box::new(Array(vec![inner])));
    check(1, Just((Recipe::of(outer), Err(FALSE_LENGTH))));
}
