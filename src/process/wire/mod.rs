//! The messages between a parent and its workers. Both run the same binary, so there are no
//! versions.
//!
//! A worker sends `HELLO` once. Then, for each request frame, it sends `RECEIVED` before it runs
//! the task, and a reply frame after. A frame is a little-endian `u64` length and that many bytes.
//! A request's body begins with another `u64`: the nanoseconds until its deadline, or `u64::MAX`.

mod depth;
mod guard;

use std::{
    any::{TypeId, type_name},
    fmt::Display,
    hash::{DefaultHasher, Hash, Hasher},
    time::Duration,
};

use rmp_serde::{Deserializer, Serializer};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::time::Instant;

use self::depth::MAX_DEPTH;
use super::Task;
use crate::{Fault, WorkerErrorKind, deadline};

#[cfg(unix)]
pub(super) const HELLO: u8 = b'H';
#[cfg(unix)]
pub(super) const RECEIVED: u8 = b'R';

const LENGTH_BYTES: usize = size_of::<u64>();

/// An empty buffer for a frame's body. It grows as bytes arrive, since the length may be false.
#[cfg(unix)]
pub(super) fn body_buffer(length: u64) -> Vec<u8> {
    Vec::with_capacity(length.min(1 << 20) as usize)
}

/// What a frame carries.
#[derive(Clone, Copy)]
pub(super) enum Message {
    Task,
    Reply,
}

impl Message {
    /// Returns how deeply the message may nest. A [`Reply`] has two more levels, because its two
    /// `Result`s must not count against the user's limit.
    fn max_depth(self) -> usize {
        match self {
            Self::Task => MAX_DEPTH,
            Self::Reply => MAX_DEPTH + 2,
        }
    }

    fn describe<T>(self) -> String {
        match self {
            Self::Task => format!("the task `{}`", type_name::<T>()),
            Self::Reply => format!("the outcome of `{}`", type_name::<T>()),
        }
    }

    fn could_not<T>(self, verb: &str, error: impl Display) -> Fault {
        let text = format!("could not {verb} {}: {error}", self.describe::<T>());
        WorkerErrorKind::Encoding.fault(text, None)
    }
}

/// The part of a request that precedes the task.
#[derive(Serialize, Deserialize)]
pub(super) struct Header {
    pub(super) task: u64,
    pub(super) max_message_size: usize,
}

/// A worker's reply. `None` means that the task is not registered. The outer `Result` carries the
/// worker's own faults, such as a panic, and the inner one is the task's outcome.
pub(super) type Reply<T, E> = Option<Result<Result<T, E>, Fault>>;

/// Identifies a task type in both processes. It hashes the `TypeId`, because two types can have the
/// same name.
pub(super) fn task_key<T: Task>() -> u64 {
    let mut hasher = DefaultHasher::new();
    TypeId::of::<T>().hash(&mut hasher);
    hasher.finish()
}

/// Encodes a request frame. It leaves space for the deadline, which `put_deadline` fills in.
pub(super) fn request<T: Task>(task: T, max_message_size: usize) -> Result<Vec<u8>, Fault> {
    let header = Header { task: task_key::<T>(), max_message_size };
    let mut frame = vec![0; 2 * LENGTH_BYTES];
    rmp_serde::encode::write(&mut frame, &header).expect("two integers can be encoded");
    finish_frame::<T>(frame, task, Message::Task, max_message_size)
}

/// Writes the time that is left into a request, which is about to be sent.
pub(super) fn put_deadline(request: &mut [u8]) {
    let nanos = deadline::remaining().and_then(|left| u64::try_from(left.as_nanos()).ok());
    request[LENGTH_BYTES..2 * LENGTH_BYTES]
        .copy_from_slice(&nanos.unwrap_or(u64::MAX).to_le_bytes());
}

/// Splits the deadline off the front of a request's body.
pub(super) fn take_deadline(request: &mut &[u8]) -> Option<Instant> {
    let (nanos, rest) = request.split_first_chunk().expect("the parent sends a deadline");
    *request = rest;
    let nanos = Some(u64::from_le_bytes(*nanos)).filter(|nanos| *nanos != u64::MAX)?;
    Instant::now().checked_add(Duration::from_nanos(nanos))
}

/// Encodes the frame for `reply`. If that fails, the frame carries the fault instead.
pub(super) fn reply<T: Task>(reply: Reply<T::Output, T::Error>, limit: usize) -> Vec<u8> {
    finish_frame::<T>(vec![0; LENGTH_BYTES], reply, Message::Reply, limit)
        .unwrap_or_else(|fault| untyped_reply(Some(fault)))
}

/// Encodes a reply that has a fault or, for `None`, says that the task is not registered. Such a
/// reply has the same bytes whatever the task's types are.
pub(super) fn untyped_reply(fault: Option<Fault>) -> Vec<u8> {
    let reply: Reply<(), ()> = fault.map(Err);
    finish_frame::<()>(vec![0; LENGTH_BYTES], reply, Message::Reply, usize::MAX)
        .expect("a fault can be encoded")
}

/// Appends `value` to `frame`, checks its size against `limit`, and fills in the frame's length.
fn finish_frame<T>(
    mut frame: Vec<u8>,
    value: impl Serialize,
    message: Message,
    limit: usize,
) -> Result<Vec<u8>, Fault> {
    let start = frame.len();
    let depth = encode::<T>(&mut frame, &value, message);
    // Dropping recurses too, and a value that was refused may be of any depth.
    depth::with_stack_for(*depth.as_ref().unwrap_or(&MAX_DEPTH), || drop(value));
    depth?;
    let size = frame.len() - start;
    if size > limit {
        let text = format!(
            "{} takes {size} bytes, over the limit of {limit}; raise `ProcessPool::max_message_size`",
            message.describe::<T>()
        );
        return Err(WorkerErrorKind::TooLarge.fault(text, None));
    }
    let length = (frame.len() - LENGTH_BYTES) as u64;
    frame[..LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
    Ok(frame)
}

/// Appends `value` to `frame`, and returns its depth.
fn encode<T>(
    frame: &mut Vec<u8>,
    value: &impl Serialize,
    message: Message,
) -> Result<usize, Fault> {
    let start = frame.len();
    // serde buffers `flatten` and untagged enums as if the format were human-readable.
    let mut serializer = Serializer::new(&mut *frame).with_struct_map().with_human_readable();
    guard::serialize(value, &mut serializer, message.max_depth())
        .map_err(|error| message.could_not::<T>("encode", error))?;
    depth::measure(&frame[start..], message.max_depth())
        .map_err(|refusal| message.could_not::<T>("encode", refusal))
}

/// Decodes a message of the task type `T`. The depth is measured first, so that the recursive
/// decoder gets enough stack and never sees a value that is too deep.
pub(super) fn decode<T, M: DeserializeOwned>(bytes: &[u8], message: Message) -> Result<M, Fault> {
    let depth = depth::measure(bytes, message.max_depth())
        .map_err(|refusal| message.could_not::<T>("decode", refusal))?;
    let mut deserializer = Deserializer::from_read_ref(bytes).with_human_readable();
    // rmp-serde's own limit is turned off, because it counts the envelope and misses enum variants.
    deserializer.set_max_depth(usize::MAX);
    depth::with_stack_for(depth, || M::deserialize(&mut deserializer))
        .map_err(|error| message.could_not::<T>("decode", error))
}
