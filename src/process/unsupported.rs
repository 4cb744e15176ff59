//! Stands in for `unix/` elsewhere: no worker ever starts.

use std::sync::Arc;

use super::{ProcessPool, base::NoReply};
use crate::{Fault, WorkerErrorKind, call::Lifecycle};

pub(super) fn is_worker() -> bool {
    false
}

pub(super) fn serve(_answer: impl Fn(&[u8]) -> Vec<u8>) -> ! {
    unreachable!("no process is a worker")
}

pub(super) enum Start {}

impl Start {
    pub(super) fn begin(_: &ProcessPool, _: &Arc<Lifecycle>) -> Result<Self, Fault> {
        Err(WorkerErrorKind::Start.fault("process pools need a Unix system".to_owned(), None))
    }

    pub(super) fn has_succeeded(&self) -> bool {
        match *self {}
    }

    pub(super) async fn wait(&mut self) {
        match *self {}
    }

    pub(super) async fn finish(self, _: &ProcessPool) -> Result<Worker, Fault> {
        match self {}
    }
}

pub(super) enum Worker {}

impl Worker {
    pub(super) async fn exchange(self, _request: &[u8]) -> Result<(Self, Vec<u8>), NoReply> {
        match self {}
    }
}
