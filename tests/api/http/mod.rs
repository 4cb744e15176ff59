//! HTTP, over real sockets where a connection matters.

mod server;
mod verdict;
