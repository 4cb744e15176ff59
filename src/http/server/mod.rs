//! The layers for servers.

mod fault_response;
mod grpc;
mod handler;
mod layer;

pub use self::{
    handler::{Handler, HandlerFuture},
    layer::{Server, ServerFuture, ServerLayer},
};
