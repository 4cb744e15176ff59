//! Reuses the reference that a thread's last call held, for its next.
//!
//! Counting a reference up and down costs a call as much as its place in a limit does, and on a
//! cache line that all threads share. A spare keeps its target alive, so this is only for types
//! that own nothing of the user's.

use std::{cell::Cell, ops::Deref, sync::Arc};

/// A type of which each thread keeps one spare reference.
pub(crate) trait KeepsSpare: Sized {
    /// Does nothing while the thread exits.
    fn with_spare<T>(f: impl FnOnce(&Cell<Option<Arc<Self>>>) -> T) -> Option<T>;
}

macro_rules! keeps_spare {
    ($type:ty) => {
        impl crate::util::spare::KeepsSpare for $type {
            #[inline]
            fn with_spare<T>(
                f: impl FnOnce(&std::cell::Cell<Option<Arc<Self>>>) -> T,
            ) -> Option<T> {
                crate::util::sync::per_thread! {
                    static SPARE: std::cell::Cell<Option<Arc<$type>>> = std::cell::Cell::new(None);
                }
                SPARE.try_with(f).ok()
            }
        }
    };
}
pub(crate) use keeps_spare;

/// An `Arc` that becomes the thread's spare when it is dropped.
pub(crate) struct Reused<T: KeepsSpare>(Option<Arc<T>>);

impl<T: KeepsSpare> Reused<T> {
    #[inline]
    pub(crate) fn of(target: &Arc<T>) -> Self {
        let spare = T::with_spare(Cell::take).flatten().filter(|spare| Arc::ptr_eq(spare, target));
        Self(Some(spare.unwrap_or_else(|| Arc::clone(target))))
    }
}

impl<T: KeepsSpare> Deref for Reused<T> {
    type Target = Arc<T>;

    #[inline]
    fn deref(&self) -> &Arc<T> {
        self.0.as_ref().expect("it is taken only on drop")
    }
}

impl<T: KeepsSpare> Drop for Reused<T> {
    #[inline]
    fn drop(&mut self) {
        T::with_spare(|spare| spare.set(self.0.take()));
    }
}
