//! Generates the client and the server from a description in Rust, so that no protoc is needed.

use tonic_build::manual::{Builder, Method, Service};

fn main() {
    let work = Method::builder()
        .name("work")
        .route_name("Work")
        .input_type("crate::proto::Job")
        .output_type("crate::proto::Done")
        .codec_path("tonic_prost::ProstCodec")
        .build();
    let relay = Service::builder().name("Relay").package("example").method(work).build();
    Builder::new().build_transport(false).compile(&[relay]);
}
