//! "Give clients plans" of docs/server.md and "WebSockets" of docs/recipes.md, on real sockets.

include!("page.rs");

use reqwest::{Client, RequestBuilder, Response};
use tempfile::NamedTempFile;

use super::{assert_is_shown, support::loopback_client};

mod chat {
    include!("chat_page.rs");

    pub fn routes() -> Router {
        with_chat(Router::new(), super::client_of)
    }
}

const SETTINGS: &str = include_str!("limits.toml");

struct Api {
    http: Client,
    address: SocketAddr,
    file: NamedTempFile,
    policy: ServerPolicy,
}

impl Api {
    async fn start() -> Self {
        let file = NamedTempFile::new().unwrap();
        std::fs::write(&file, SETTINGS).unwrap();
        let policy = policy(file.path()).unwrap();
        let routes = Router::new().route("/hello", get("hello")).merge(chat::routes());
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(serve(listener, routes, policy.clone()));
        Self { http: loopback_client().unwrap(), address, file, policy }
    }

    fn get(&self, path: &str, api_key: &str, forwarded_for: &str) -> RequestBuilder {
        let request = self.http.get(format!("http://{}/{path}", self.address));
        request.header("x-api-key", api_key).header("x-forwarded-for", forwarded_for)
    }

    async fn hello(&self, api_key: &str, forwarded_for: &str) -> Response {
        self.get("hello", api_key, forwarded_for).send().await.unwrap()
    }

    fn reload(&self, text: &str) -> anyhow::Result<()> {
        std::fs::write(&self.file, text)?;
        Ok(self.policy.reload(settings(self.file.path())?)?)
    }
}

#[test]
fn the_code_under_test_is_that_of_the_page() {
    assert_is_shown("server.md", "rust", include_str!("page.rs"));
    assert_is_shown("server.md", "toml", SETTINGS);
    assert_is_shown("recipes.md", "rust", include_str!("chat_page.rs"));
}

#[tokio::test]
async fn a_valid_key_has_the_rate_of_its_plan_and_any_other_that_of_an_address() {
    let api = Api::start().await;
    for (api_key, limit) in [("ada", "600"), ("bob", "1000"), ("a guess", "60")] {
        assert_eq!(api.hello(api_key, "192.0.2.1").await.headers()["x-ratelimit-limit"], limit);
    }
}

#[tokio::test]
async fn a_client_cannot_escape_its_limit_with_made_up_keys_or_addresses() {
    let api = Api::start().await;
    api.reload(&SETTINGS.replace("60/min", "3/h")).unwrap();
    let mut statuses = Vec::new();
    for n in 0..5 {
        let response =
            api.hello(&format!("guess {n}"), &format!("10.0.0.{n}, 2001:db8::{n}")).await;
        statuses.push(response.status().as_u16());
    }
    assert_eq!(statuses, [200, 200, 200, 429, 429]);
    assert_eq!(api.hello("ada", "2001:db8::1").await.status(), 200);
    assert_eq!(api.get("health", "", "2001:db8::1").send().await.unwrap().status(), 200);
}

#[tokio::test]
async fn a_bad_file_leaves_the_old_settings() {
    let api = Api::start().await;
    let error = api.reload(&SETTINGS.replace("600/min", "600")).unwrap_err();
    assert!(error.to_string().contains("plans.free"), "{error}");
    assert_eq!(api.hello("ada", "").await.headers()["x-ratelimit-limit"], "600");
}

#[tokio::test]
async fn a_client_may_have_five_websockets_at_once() {
    let api = Api::start().await;
    let open = async |api_key| {
        let request = api.get("chat", api_key, "").header("connection", "upgrade");
        let request = request.header("upgrade", "websocket").header("sec-websocket-version", 13);
        request.header("sec-websocket-key", "AAAAAAAAAAAAAAAAAAAAAA==").send().await.unwrap()
    };
    let mut sockets = Vec::new();
    for _ in 0..5 {
        sockets.push(open("ada").await.upgrade().await.unwrap());
    }
    assert_eq!(open("ada").await.status(), 429);
    assert_eq!(open("bob").await.status(), 101);

    sockets.pop();
    let reopened = async { while open("ada").await.status() != 101 {} };
    tokio::time::timeout(crate::support::secs(60), reopened).await.unwrap();
}
