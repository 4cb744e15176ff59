//! HTTP, over real sockets where a connection matters.

mod middleware;
mod server;
mod verdict;
