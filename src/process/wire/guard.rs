//! A serializer that wraps another, so that encoding a deep or cyclic value cannot overflow the
//! stack.
//!
//! serde recurses once for each nested value. `DepthGuard` wraps each such value in a `Nested`
//! before it hands it to the real serializer, and `Nested` wraps the serializer in a `DepthGuard`
//! again. So every step of the recursion passes through this file, which
//! - grows the stack when little of it is left,
//! - stops a value that has used up its `Allowance`, and
//! - stops a list or a map that announces one length and writes another.
//!
//! The count of levels here is only approximate. `depth::measure` finds the exact depth afterwards,
//! from the bytes.

use std::fmt::Display;

use serde::ser::{self, Error, Serialize, Serializer};

use super::depth::Refusal;

/// The stack that each `serialize` call can count on.
const RED_ZONE: usize = 256 << 10;
const NEW_STACK: usize = 8 << 20;

/// The number of nested `serialize` calls allowed for each level. `Some` and newtype structs write
/// no bytes and so are not levels, but a cycle may consist of nothing else.
const CALLS_PER_LEVEL: usize = 16;

/// Serializes `value` under the guard, with an allowance for `levels` levels.
pub(super) fn serialize<S: Serializer>(
    value: &impl Serialize,
    serializer: S,
    levels: usize,
) -> Result<S::Ok, S::Error> {
    // The extra level is for a MessagePack extension type, which looks like a tuple here but is a
    // scalar in the bytes.
    let allowance = Allowance { levels: levels + 1, calls: levels * CALLS_PER_LEVEL };
    // This starts with twice the red zone. If the stack were just at the threshold, each item of a
    // shallow list would allocate a new stack of its own.
    stacker::maybe_grow(2 * RED_ZONE, NEW_STACK, || allowance.around(value).serialize(serializer))
}

/// How much further a value may nest.
#[derive(Clone, Copy)]
struct Allowance {
    levels: usize,
    calls: usize,
}

impl Allowance {
    fn around<T: ?Sized>(self, value: &T) -> Nested<'_, T> {
        Nested { value, allowance: self }
    }

    fn enter_level<E: Error>(self) -> Result<Self, E> {
        Ok(Self { levels: take_one(self.levels)?, ..self })
    }
}

fn take_one<E: Error>(left: usize) -> Result<usize, E> {
    left.checked_sub(1).ok_or_else(|| E::custom(Refusal::TooDeep))
}

/// A value inside another, with the allowance that is left for it.
struct Nested<'a, T: ?Sized> {
    value: &'a T,
    allowance: Allowance,
}

impl<T: Serialize + ?Sized> Serialize for Nested<'_, T> {
    fn serialize<S: Serializer>(&self, inner: S) -> Result<S::Ok, S::Error> {
        let allowance = Allowance { calls: take_one(self.allowance.calls)?, ..self.allowance };
        stacker::maybe_grow(RED_ZONE, NEW_STACK, || {
            self.value.serialize(DepthGuard { inner, allowance })
        })
    }
}

/// The serializer that a `Nested` value sees.
struct DepthGuard<S> {
    inner: S,
    allowance: Allowance,
}

macro_rules! scalars {
    ($($method:ident($($argument:ident: $kind:ty),*);)*) => {$(
        fn $method(self, $($argument: $kind),*) -> Result<S::Ok, S::Error> {
            self.inner.$method($($argument),*)
        }
    )*};
}

macro_rules! compounds {
    ($($method:ident($($argument:ident: $kind:ty),*; $length:ty) -> $compound:ident;)*) => {$(
        type $compound = Compound<S::$compound>;

        fn $method(self, $($argument: $kind,)* length: $length) -> Result<Self::$compound, S::Error> {
            let allowance = self.allowance.enter_level()?;
            let inner = self.inner.$method($($argument,)* length)?;
            Ok(Compound { inner, allowance, announced: length.into(), items: 0 })
        }
    )*};
}

type Name = &'static str;

impl<S: Serializer> Serializer for DepthGuard<S> {
    type Ok = S::Ok;
    type Error = S::Error;

    scalars! {
        serialize_bool(value: bool);
        serialize_i8(value: i8);
        serialize_i16(value: i16);
        serialize_i32(value: i32);
        serialize_i64(value: i64);
        serialize_i128(value: i128);
        serialize_u8(value: u8);
        serialize_u16(value: u16);
        serialize_u32(value: u32);
        serialize_u64(value: u64);
        serialize_u128(value: u128);
        serialize_f32(value: f32);
        serialize_f64(value: f64);
        serialize_char(value: char);
        serialize_str(value: &str);
        serialize_bytes(value: &[u8]);
        serialize_none();
        serialize_unit();
        serialize_unit_struct(name: Name);
        serialize_unit_variant(name: Name, index: u32, variant: Name);
    }

    compounds! {
        serialize_seq(; Option<usize>) -> SerializeSeq;
        serialize_map(; Option<usize>) -> SerializeMap;
        serialize_tuple(; usize) -> SerializeTuple;
        serialize_tuple_struct(name: Name; usize) -> SerializeTupleStruct;
        serialize_struct(name: Name; usize) -> SerializeStruct;
        serialize_tuple_variant(name: Name, index: u32, variant: Name; usize) -> SerializeTupleVariant;
        serialize_struct_variant(name: Name, index: u32, variant: Name; usize) -> SerializeStructVariant;
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<S::Ok, S::Error> {
        self.inner.serialize_some(&self.allowance.around(value))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: Name,
        value: &T,
    ) -> Result<S::Ok, S::Error> {
        self.inner.serialize_newtype_struct(name, &self.allowance.around(value))
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: Name,
        index: u32,
        variant: Name,
        value: &T,
    ) -> Result<S::Ok, S::Error> {
        let value = self.allowance.enter_level()?.around(value);
        self.inner.serialize_newtype_variant(name, index, variant, &value)
    }

    fn collect_str<T: Display + ?Sized>(self, value: &T) -> Result<S::Ok, S::Error> {
        self.inner.collect_str(value)
    }

    fn is_human_readable(&self) -> bool {
        self.inner.is_human_readable()
    }
}

/// An array or a map that is being written.
struct Compound<C> {
    inner: C,
    allowance: Allowance,
    announced: Option<usize>,
    items: usize,
}

impl<C> Compound<C> {
    /// Checks that as many items were written as were announced. Two wrong lengths that cancel out
    /// would otherwise decode without an error, as a different value.
    fn finish<E: Error>(self) -> Result<C, E> {
        match self.announced {
            Some(announced) if announced != self.items => Err(E::custom(format_args!(
                "a `Serialize` implementation announced a length of {announced} and wrote {}",
                self.items
            ))),
            _ => Ok(self.inner),
        }
    }
}

macro_rules! compound {
    ($compound:ident, $method:ident($($key:ident)?) $(, $more:item)?) => {
        impl<C: ser::$compound> ser::$compound for Compound<C> {
            type Ok = C::Ok;
            type Error = C::Error;

            fn $method<T: Serialize + ?Sized>(
                &mut self,
                $($key: Name,)?
                value: &T,
            ) -> Result<(), C::Error> {
                self.items += 1;
                self.inner.$method($($key,)? &self.allowance.around(value))
            }

            $($more)?

            fn end(self) -> Result<C::Ok, C::Error> {
                self.finish()?.end()
            }
        }
    };
}

compound!(SerializeSeq, serialize_element());
compound!(SerializeTuple, serialize_element());
compound!(SerializeTupleStruct, serialize_field());
compound!(SerializeTupleVariant, serialize_field());
compound!(SerializeStruct, serialize_field(key));
compound!(SerializeStructVariant, serialize_field(key));
compound!(
    SerializeMap,
    serialize_value(),
    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), C::Error> {
        self.inner.serialize_key(&self.allowance.around(key))
    }
);
