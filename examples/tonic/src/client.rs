//! Our layers on typed tonic calls.

use std::{net::SocketAddr, time::Duration};

use taskwright::{Backoff, DynExecutor, Error, Executor, Promise};
use tonic::{
    Code, Status,
    transport::{Channel, Endpoint},
};

use crate::{
    grpc_timeout,
    proto::{Done, Job, relay_client::RelayClient},
    status,
};

#[derive(Clone)]
pub struct Client {
    relay: RelayClient<Channel>,
    calls: DynExecutor<Error<Status>>,
}

impl Client {
    pub async fn connect(address: SocketAddr) -> anyhow::Result<Self> {
        let channel = Endpoint::try_from(format!("http://{address}"))?.connect().await?;
        let calls = Executor::tokio()
            .with_retry(Backoff::default().sleep(Duration::from_millis(20)).when(is_unavailable))
            .with_cancel_on_shutdown()
            .into_dyn();
        Ok(Self { relay: RelayClient::new(channel), calls })
    }

    pub async fn work(&self, job: &Job) -> Result<Done, Status> {
        let attempt = || async {
            // Made here, so that each attempt sends the time that is left by then.
            let request = grpc_timeout::request(job.clone());
            let response = self.relay.clone().work(request).await;
            Ok(response.map_err(grpc_timeout::correct_code)?.into_inner())
        };
        self.calls.run(|| attempt().lift()).await.map_err(status::flatten)
    }

    /// Cancels the calls in flight, and refuses new ones.
    pub async fn shutdown(&self) {
        self.calls.shutdown().await;
    }
}

fn is_unavailable(error: &Error<Status>) -> bool {
    matches!(error, Error::Task(status) if status.code() == Code::Unavailable)
}
