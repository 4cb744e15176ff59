use axum::extract::WebSocketUpgrade;
use axum::{Router, http::{StatusCode, request::Parts}, routing::get};
use taskwright::{Options, layer::ThrottleLayer};

/// `client_of` is the function that the server policy has too.
fn with_chat(routes: Router, client_of: impl Fn(&Parts) -> Options + Clone + Send + Sync + 'static) -> Router {
    let sockets = ThrottleLayer::new(10_000).per_key(5);
    let chat = async move |request: Parts, upgrade: WebSocketUpgrade| {
        let permit = sockets.try_acquire(client_of(&request));
        let permit = permit.map_err(|_| StatusCode::TOO_MANY_REQUESTS)?;
        Ok::<_, StatusCode>(upgrade.on_upgrade(async move |mut socket| {
            let _permit = permit;
            while let Some(Ok(message)) = socket.recv().await && socket.send(message).await.is_ok() {}
        }))
    };
    routes.route("/chat", get(chat))
}
