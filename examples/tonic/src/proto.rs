//! The messages, and the code that `build.rs` generates for them.

#[derive(Clone, prost::Message)]
pub struct Job {
    #[prost(string, tag = "1")]
    pub token: String,
    /// How long the last hop works.
    #[prost(uint64, tag = "2")]
    pub millis: u64,
}

#[derive(Clone, prost::Message)]
pub struct Done {
    #[prost(uint32, tag = "1")]
    pub hops: u32,
}

include!(concat!(env!("OUT_DIR"), "/example.Relay.rs"));
