//! The layers for servers.

mod client_ip;
mod fault_response;
mod grpc;
mod handler;
mod layer;
mod policy;
mod stack;

pub use self::{
    client_ip::client_ip,
    handler::{Handler, HandlerFuture},
    layer::{Server, ServerFuture, ServerLayer},
    policy::{Plan, ServerConfig, ServerPolicy},
};
