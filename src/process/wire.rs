//! The messages between a parent and its workers. Both run the same binary, so there are no
//! versions.
//!
//! A worker sends `HELLO` once. Then, for each request frame, it sends `RECEIVED` before it runs
//! the task, and a reply frame after. A frame is a little-endian `u64` length and that many bytes.

use std::{
    any::{TypeId, type_name},
    hash::{DefaultHasher, Hash, Hasher},
};

use rmp_serde::{Deserializer, Serializer};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::Task;
use crate::{Fault, WorkerErrorKind};

#[cfg(unix)]
pub(super) const HELLO: u8 = b'H';
#[cfg(unix)]
pub(super) const RECEIVED: u8 = b'R';

const LENGTH_BYTES: usize = size_of::<u64>();

/// Precedes the task in a request.
#[derive(Serialize, Deserialize)]
pub(super) struct Header {
    pub(super) task: u64,
    pub(super) max_message_size: usize,
}

/// `None` means that the task is not registered.
pub(super) type Reply<T, E> = Option<Result<Result<T, E>, Fault>>;

/// Unlike its name, this tells any two types apart.
pub(super) fn task_key<T: Task>() -> u64 {
    let mut hasher = DefaultHasher::new();
    TypeId::of::<T>().hash(&mut hasher);
    hasher.finish()
}

pub(super) fn request<T: Task>(task: &T, max_message_size: usize) -> Result<Vec<u8>, Fault> {
    let header = Header { task: task_key::<T>(), max_message_size };
    let mut frame = vec![0; LENGTH_BYTES];
    rmp_serde::encode::write(&mut frame, &header).expect("two integers can be encoded");
    finish_frame::<T>(frame, task, "task", max_message_size)
}

/// The frame for `reply`, or for the reason why that cannot be sent.
pub(super) fn reply<T: Task>(reply: &Reply<T::Output, T::Error>, limit: usize) -> Vec<u8> {
    finish_frame::<T>(vec![0; LENGTH_BYTES], reply, "outcome of", limit)
        .unwrap_or_else(|fault| untyped_reply(Some(fault)))
}

/// A reply without an outcome reads the same whatever the task's types are.
pub(super) fn untyped_reply(fault: Option<Fault>) -> Vec<u8> {
    let reply: Reply<(), ()> = fault.map(Err);
    finish_frame::<()>(vec![0; LENGTH_BYTES], &reply, "fault", usize::MAX)
        .expect("a fault can be encoded")
}

fn finish_frame<T>(
    mut frame: Vec<u8>,
    message: &impl Serialize,
    what: &str,
    limit: usize,
) -> Result<Vec<u8>, Fault> {
    let (start, task) = (frame.len(), type_name::<T>());
    // serde buffers `flatten` and untagged enums as if the format were human-readable.
    let mut serializer = Serializer::new(&mut frame).with_struct_map().with_human_readable();
    message.serialize(&mut serializer).map_err(|error| {
        WorkerErrorKind::Encoding
            .fault(format!("could not encode the {what} `{task}`: {error}"), None)
    })?;
    let size = frame.len() - start;
    if size > limit {
        let message = format!(
            "the {what} `{task}` takes {size} bytes, over the limit of {limit}; raise `ProcessPool::max_message_size`"
        );
        return Err(WorkerErrorKind::TooLarge.fault(message, None));
    }
    let length = (frame.len() - LENGTH_BYTES) as u64;
    frame[..LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
    Ok(frame)
}

pub(super) fn decode<T, M: DeserializeOwned>(bytes: &[u8], what: &str) -> Result<M, Fault> {
    M::deserialize(&mut Deserializer::from_read_ref(bytes).with_human_readable()).map_err(|error| {
        let message = format!("could not decode the {what} `{}`: {error}", type_name::<T>());
        WorkerErrorKind::Encoding.fault(message, None)
    })
}
