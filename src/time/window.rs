//! Sums over the recent past.

use std::time::Duration;

use super::Moment;

/// A ring of `N` slices of time, so the past is forgotten a slice at a time.
pub(crate) struct Window<T, const N: usize> {
    slices: [T; N],
    newest: usize,
    /// When the newest slice ends. Set at first use, when the clock that the calls run on is known.
    ends_at: Option<Moment>,
}

impl<T: Default, const N: usize> Default for Window<T, N> {
    fn default() -> Self {
        Self { slices: std::array::from_fn(|_| T::default()), newest: 0, ends_at: None }
    }
}

impl<T: Default, const N: usize> Window<T, N> {
    /// Forgets the slices that are older than `length`, and returns the slice that contains `now`.
    #[inline]
    pub(crate) fn advance(&mut self, now: Moment, length: Duration) -> &mut T {
        if self.ends_at.is_none_or(|at| at <= now) {
            self.begin_slice(now, (length / N as u32).max(Duration::from_nanos(1)));
        }
        &mut self.slices[self.newest]
    }

    /// Clears one slice for each `width` that has begun since the newest ended. The boundaries stay
    /// on the same grid, however late this is called.
    fn begin_slice(&mut self, now: Moment, width: Duration) {
        let late = now.since(self.ends_at.unwrap_or(now)).as_nanos();
        for _ in 0..(late / width.as_nanos() + 1).min(N as u128) {
            self.newest = (self.newest + 1) % N;
            self.slices[self.newest] = T::default();
        }
        self.ends_at = Some(now - Duration::from_nanos((late % width.as_nanos()) as u64) + width);
    }

    pub(crate) fn slices(&self) -> &[T; N] {
        &self.slices
    }
}

/// The sum of what was added in the last second, and so a rate a second.
#[derive(Default)]
pub(crate) struct RecentSum(Window<u32, 10>);

impl RecentSum {
    pub(crate) const SPAN: Duration = Duration::from_secs(1);

    pub(crate) fn add(&mut self, amount: u32, now: Moment) {
        let newest = self.0.advance(now, Self::SPAN);
        *newest = newest.saturating_add(amount);
    }

    pub(crate) fn get(&mut self, now: Moment) -> f64 {
        self.0.advance(now, Self::SPAN);
        self.0.slices().iter().copied().map(f64::from).sum()
    }
}
