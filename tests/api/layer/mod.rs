mod cancel_on_shutdown;
mod map;
mod poll;
mod poll_cancel;
mod retry;
mod throttle;
mod timeout;
