//! The stack: throttle, poll, timeout and retry around that service.

use std::time::Duration;

use reqwest::{Client, RequestBuilder, Url};
use serde::de::DeserializeOwned;
use taskwright::{
    Backoff, BoxError, BoxExecutor, Executor, Fault,
    layer::{PollDescriptor, PollLayer},
};

use super::{server::Status, support};

#[derive(Debug, thiserror::Error)]
pub enum TaskError {
    #[error("the remote task failed")]
    Failed,
    #[error(transparent)]
    Http(#[from] reqwest::Error),
    #[error(transparent)]
    Fault(#[from] Fault),
}

impl TaskError {
    fn is_transient(&self) -> bool {
        match self {
            Self::Failed => true,
            Self::Http(error) => support::is_transient(error),
            Self::Fault(_) => false,
        }
    }
}

#[derive(Clone)]
struct Api {
    client: Client,
    base: Url,
}

impl Api {
    async fn create(self, input: u64) -> Result<usize, TaskError> {
        Ok(send(self.client.post(format!("{}tasks", self.base)).json(&input)).await?)
    }

    async fn check(
        self,
        batch: Vec<PollDescriptor<usize, u64, TaskError>>,
    ) -> Result<Option<Duration>, BoxError> {
        let ids: Vec<_> = batch.iter().map(PollDescriptor::result).collect();
        let search = self.client.post(format!("{}tasks/search", self.base)).json(&ids);
        for (task, status) in batch.iter().zip(send::<Vec<Status>>(search).await?) {
            match status {
                Status::Running => {}
                Status::Done(square) => task.yield_result(square),
                Status::Failed => task.yield_error(TaskError::Failed),
            }
        }
        Ok(None)
    }

    async fn delete(self, id: usize) -> Result<bool, BoxError> {
        Ok(send(self.client.delete(format!("{}tasks/{id}", self.base))).await?)
    }
}

async fn send<T: DeserializeOwned>(request: RequestBuilder) -> reqwest::Result<T> {
    request.timeout(Duration::from_secs(10)).send().await?.error_for_status()?.json().await
}

pub fn squares(client: Client, base: Url, timeout: Duration) -> BoxExecutor<u64, u64, TaskError> {
    let api = Api { client, base };
    let (checking, deleting) = (api.clone(), api.clone());
    let watch = PollLayer::new(move |batch| checking.clone().check(batch))
        .cancel_fn(move |id| deleting.clone().delete(id))
        .interval(Duration::from_millis(500))
        .min_interval(Duration::from_millis(250))
        .tolerate_errors(2);
    let retry = Backoff::default().sleep(Duration::from_millis(100)).when(TaskError::is_transient);

    Executor::named("squares")
        .tokio()
        .with_throttle(32) // requests that create a task
        .with_poll(watch)
        .with_retry(retry) // a failed task is created again
        .with_timeout(timeout) // for all of that; an unfinished task is deleted
        .bind(move |input| api.clone().create(input))
        .boxed()
}
