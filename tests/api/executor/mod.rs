mod deep_stacks;
mod handle;
mod runtimes;
mod shutdown;
mod submit;
pub mod suite;
mod threads;
mod tower;
