//! `Debug` and `Clone` for types that hold closures and futures.

/// Implements `Debug` as the bare type name, with no bound on the parameters.
macro_rules! opaque_debug {
    ($($name:ident $(<$($param:tt),+>)?),+ $(,)?) => {$(
        impl $(<$($param),+>)? std::fmt::Debug for $name $(<$($param),+>)? {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    )+};
}
pub(crate) use opaque_debug;

/// Implements `Clone` field by field, with only the bounds in the brackets. A derived one would ask
/// it of a closure behind an `Arc` too.
macro_rules! clone_fields {
    ([$($generics:tt)+] $type:ty { $($field:tt),+ }) => {
        impl<$($generics)+> Clone for $type {
            #[inline]
            fn clone(&self) -> Self {
                Self { $($field: self.$field.clone()),+ }
            }
        }
    };
}
pub(crate) use clone_fields;

/// The panic of every future here that is polled again after it gave its output.
#[cold]
#[track_caller]
pub(crate) fn polled_after_completion() -> ! {
    panic!("a taskwright future was polled after it completed")
}
