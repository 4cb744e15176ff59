mod cancel_on_shutdown;
mod keys;
mod map;
mod poll;
mod poll_cancel;
mod retry;
mod throttle;
mod timeout;
