//! Stand-ins for a worker that break the protocol.

use std::{
    io::{Read, Write},
    os::{fd::AsFd, unix::net::UnixStream},
};

use taskwright::{Executor, WorkerErrorKind, process::ProcessPool};

use super::{Act, depth::TOO_DEEP, is_gone, is_worker, worker_error};
use crate::support::*;

/// In a worker: says hello, reads one request, and writes `answer`.
fn answer_with(answer: &[&[u8]]) {
    if !is_worker() {
        return;
    }
    let mut socket = UnixStream::from(std::io::stdin().as_fd().try_clone_to_owned().unwrap());
    socket.write_all(b"H").unwrap();
    let mut length = [0; 8];
    socket.read_exact(&mut length).unwrap();
    socket.read_exact(&mut vec![0; u64::from_le_bytes(length) as usize]).unwrap();
    socket.write_all(&answer.concat()).unwrap();
}

fn frame(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u64).to_le_bytes(), body].concat()
}

const OK_OK: &[u8] = b"\x81\xa2Ok\x81\xa2Ok";

#[test]
fn worker_with_a_false_length() {
    answer_with(&[b"R", &(1_u64 << 60).to_le_bytes(), OK_OK, &[7]]);
}

#[test]
fn worker_with_a_wrong_receipt() {
    answer_with(&[b"?", &frame(&[OK_OK, &[7]].concat())]);
}

#[test]
fn worker_with_a_deep_reply() {
    answer_with(&[b"R", &frame(&[OK_OK, &[0x91; 5_000], &[7]].concat())]);
}

async fn outcome_from(worker: &str) -> Outcome {
    let entry = format!("process::framing::{worker}");
    let pool = Executor::process_pool(ProcessPool::new(1).test_entry(entry));
    let outcome = pool.submit(Act::Nothing).await;
    pool.shutdown().await;
    outcome
}

#[tokio::test]
async fn a_false_length_fails_only_the_task() {
    let outcome = outcome_from("worker_with_a_false_length").await;
    worker_error(outcome, WorkerErrorKind::Died, "while running a task");
}

#[tokio::test]
async fn a_wrong_receipt_ends_the_worker() {
    let outcome = outcome_from("worker_with_a_wrong_receipt").await;
    let error = worker_error(outcome, WorkerErrorKind::Died, "after it sent unexpected bytes");
    assert!(is_gone(error.pid().unwrap()));
}

#[tokio::test]
async fn the_receiver_checks_the_depth_too() {
    let outcome = outcome_from("worker_with_a_deep_reply").await;
    worker_error(outcome, WorkerErrorKind::Encoding, TOO_DEEP);
}
