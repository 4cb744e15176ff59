//! HTTP, over real sockets where a connection matters.

mod client_ip;
mod client_rules;
mod config;
mod grpc;
mod middleware;
pub mod mock;
mod policy;
mod server;
mod server_policy;
mod verdict;
