mod deep_stacks;
mod erased;
mod handle;
mod runtimes;
mod shutdown;
mod submit;
pub mod suite;
mod threads;
mod tower;
