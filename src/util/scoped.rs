//! A thread-local that is set for a limited time, such as one poll, and then restored.

use std::{cell::Cell, mem};

/// Declare one with `scoped!`.
pub(crate) trait Scoped: Sized {
    type Value: Default;

    fn with<T>(f: impl FnOnce(&Cell<Self::Value>) -> T) -> T;

    #[inline]
    fn get() -> Self::Value
    where
        Self::Value: Copy,
    {
        Self::with(Cell::get)
    }

    #[inline]
    fn replace(value: Self::Value) -> Self::Value {
        Self::with(|cell| cell.replace(value))
    }

    #[inline]
    fn set(value: Self::Value) {
        Self::with(|cell| cell.set(value));
    }

    /// Makes `value` current until the guard is dropped.
    #[inline]
    fn scope(value: Self::Value) -> Restore<Self> {
        Restore(Self::replace(value))
    }

    /// Swaps `value` with the current one until the guard is dropped. Unlike `scope`, this needs no
    /// clone of a value that a future keeps from poll to poll.
    #[inline]
    fn swap_in(value: &mut Self::Value) -> SwapBack<'_, Self> {
        *value = Self::replace(mem::take(value));
        SwapBack(value)
    }

    /// Reads a value that is not `Copy`.
    #[inline]
    fn read<T>(f: impl FnOnce(&Self::Value) -> T) -> T {
        let restore = Self::hide();
        f(&restore.0)
    }

    /// Makes the default value current until the guard is dropped.
    #[inline]
    fn hide() -> Restore<Self> {
        Self::scope(Self::Value::default())
    }
}

#[must_use]
pub(crate) struct Restore<S: Scoped>(S::Value);

impl<S: Scoped> Drop for Restore<S> {
    #[inline(always)]
    fn drop(&mut self) {
        S::set(mem::take(&mut self.0));
    }
}

#[must_use]
pub(crate) struct SwapBack<'a, S: Scoped>(&'a mut S::Value);

impl<S: Scoped> Drop for SwapBack<'_, S> {
    #[inline]
    fn drop(&mut self) {
        *self.0 = S::replace(mem::take(self.0));
    }
}

macro_rules! scoped {
    ($(#[$doc:meta])* $visibility:vis $name:ident: $type:ty = $value:expr;) => {
        $(#[$doc])*
        $visibility struct $name;

        impl crate::util::Scoped for $name {
            type Value = $type;

            #[inline]
            fn with<T>(f: impl FnOnce(&std::cell::Cell<$type>) -> T) -> T {
                use std::{cell::Cell, mem::ManuallyDrop};
                // Every scope puts back what it found, so nothing is left to drop at a thread's exit.
                crate::util::per_thread! {
                    static VALUE: ManuallyDrop<Cell<$type>> = ManuallyDrop::new(Cell::new($value));
                }
                VALUE.with(|cell| f(cell))
            }
        }
    };
}
pub(crate) use scoped;
