//! HTTP, over real sockets where a connection matters.

mod verdict;
