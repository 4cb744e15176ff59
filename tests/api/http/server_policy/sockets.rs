//! Clients that misbehave on real connections, over HTTP/1 and HTTP/2.

use futures::future::join_all;
use reqwest::{Client, Url, Version};

use super::*;
use crate::examples::support::{loopback_client_builder, serve};

const VERSIONS: [Version; 2] = [Version::HTTP_11, Version::HTTP_2];

/// One client of the server, with connections of its own.
#[derive(Clone)]
struct User {
    http: Client,
    url: Url,
    key: &'static str,
}

impl User {
    fn new(url: &Url, version: Version, key: &'static str) -> Self {
        let builder = loopback_client_builder();
        let builder =
            if version == Version::HTTP_2 { builder.http2_prior_knowledge() } else { builder };
        Self { http: builder.build().unwrap(), url: url.clone(), key }
    }

    async fn get(&self, path: &str) -> reqwest::Response {
        self.http.get(self.url.join(path).unwrap()).header("key", self.key).send().await.unwrap()
    }

    /// Begins an upload that never ends.
    async fn stall_upload(self) -> reqwest::Result<reqwest::Response> {
        let parts = stream::once(async { Ok::<_, Infallible>("some") }).chain(stream::pending());
        let request = self.http.post(self.url.join("upload").unwrap()).header("key", self.key);
        request.body(reqwest::Body::wrap_stream(parts)).send().await
    }
}

/// Serves the routes, and returns the policy with a well-behaved client and one that is not.
async fn start(toml: &str, version: Version) -> (ServerPolicy, User, User) {
    let policy = policy(toml);
    let url = serve(routes().layer(policy.clone())).await.unwrap();
    (policy, User::new(&url, version, "ada"), User::new(&url, version, "eve"))
}

async fn is_always_served(user: &User, version: Version) {
    for response in join_all((0..50).map(|_| user.get(""))).await {
        assert_eq!((response.status().as_u16(), response.version()), (200, version));
    }
}

#[tokio::test]
async fn a_client_that_gets_500s_and_stalls_its_uploads_costs_the_others_nothing() {
    for version in VERSIONS {
        let (policy, ada, eve) = start("max_concurrency = 20\ntimeout = '1h'", version).await;
        for _ in 0..50 {
            assert_eq!(eve.get("status/500").await.status(), 500);
        }
        let uploads = Vec::from_iter((0..30).map(|_| tokio::spawn(eve.clone().stall_upload())));
        eventually("it has its share", || running(&policy) == 5).await;
        is_always_served(&ada, version).await;

        uploads.iter().for_each(|upload| upload.abort());
        drop(eve);
        eventually("its slots are free", || policy.snapshot().unfinished() == 0).await;
    }
}

#[tokio::test]
async fn a_client_that_never_reads_holds_only_its_share() {
    for version in VERSIONS {
        let (policy, ada, eve) =
            start("max_concurrency = 8\nbody_idle_timeout = '1h'", version).await;
        let unread = join_all((0..12).map(|_| eve.get("endless"))).await;
        let refused = Vec::from_iter(unread.iter().filter(|response| response.status() != 200));
        assert_eq!((refused.len(), running(&policy)), (10, 2));
        assert!(refused.iter().all(|it| it.status() == 429 && it.headers()["retry-after"] == "1"));
        is_always_served(&ada, version).await;

        drop(unread);
        eventually("its slots are free", || running(&policy) == 0).await;
    }
}

#[tokio::test]
async fn a_response_that_is_not_read_gives_up_its_slot_while_its_connection_stays_open() {
    for version in VERSIONS {
        let toml = "max_concurrency = 1\nbody_idle_timeout = '200ms'";
        let (policy, ada, eve) = start(toml, version).await;
        let mut unread = eve.get("endless").await;
        eventually("its slot is free", || running(&policy) == 0).await;
        assert_eq!(ada.get("").await.status(), 200);

        // This is more than the buffers of a connection hold, so the stream has gone on.
        let mut length = 0;
        while length < 32 << 20 {
            length += unread.chunk().await.unwrap().unwrap().len();
        }
    }
}

#[tokio::test]
async fn a_client_that_leaves_frees_its_slot_and_its_place_in_the_queue() {
    for version in VERSIONS {
        let (policy, _, eve) = start("max_concurrency = 1\ntimeout = '1h'", version).await;
        let requests =
            [eve.clone(), eve].map(|eve| tokio::spawn(async move { eve.get("hang").await }));
        eventually("one runs", || running(&policy) == 1).await;
        requests.iter().for_each(|request| request.abort());
        eventually("both are gone", || policy.snapshot().unfinished() == 0).await;
    }
}

#[tokio::test]
async fn a_shed_request_has_retry_after() {
    for version in VERSIONS {
        let (_, ada, eve) = start("max_concurrency = 1", version).await;
        let _stream = eve.get("events").await;
        let shed = ada.get("").await;
        assert!(shed.status() == 503 && shed.headers()["retry-after"] == "1", "{shed:?}");
    }
}
