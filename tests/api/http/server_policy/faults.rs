use axum::{Json, body::to_bytes, response::IntoResponse};
use taskwright::{Fault, deadline};
use tonic::{Code, Status};

use super::*;

const GRPC: (&str, &str) = ("content-type", "application/grpc+proto");

async fn text(response: Response) -> String {
    String::from_utf8(to_bytes(response.into_body(), 1000).await.unwrap().into()).unwrap()
}

#[tokio::test(start_paused = true)]
async fn one_clients_failures_cost_the_others_nothing() {
    let app = App::under(&policy(""));
    for _ in 0..100 {
        assert_eq!(app.get("/status/500", "eve").await.status(), 500);
        assert_eq!(app.get("/hang", "eve").await.status(), 504);
        assert_eq!(app.get("/", "ada").await.status(), 200);
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_a_handler_or_in_the_key_function_is_a_500_that_tells_nothing() {
    let policy = policy("");
    let app = App::under(&policy);
    for response in [app.get("/panic", "ada").await, app.send("/", &[("cost", "x")]).await] {
        assert_eq!(refusal(&response), (500, None));
        assert_eq!(text(response).await, "");
    }
    assert_eq!(running(&policy), 0);
}

#[tokio::test(start_paused = true)]
async fn a_handler_knows_its_deadline_which_only_a_grpc_caller_can_shorten() {
    let left = async || format!("{:?}", deadline::remaining().unwrap());
    let app = App(Router::new().route("/", get(left)).layer(policy("timeout = '10s'")));
    for (asked, expected) in [
        ("2S", "2s"),
        ("1500m", "1.5s"),
        ("2500000u", "2.5s"),
        ("99999999n", "99.999999ms"),
        ("1M", "10s"),
        ("99999999H", "10s"),
        ("soon", "10s"),
        ("", "10s"),
    ] {
        assert_eq!(text(app.send("/", &[GRPC, ("grpc-timeout", asked)]).await).await, expected);
    }
    assert_eq!(text(app.send("/", &[("grpc-timeout", "2S")]).await).await, "10s");
}

#[tokio::test(start_paused = true)]
async fn a_grpc_call_gets_a_200_with_the_code_for_each_fault_and_other_requests_get_no_code() {
    let app = App::under(&policy("rate = '3/h'\nmax_concurrency = 2"));
    let code_of = async |path, key, timeout| {
        let response = app.send(path, &[GRPC, ("key", key), ("grpc-timeout", timeout)]).await;
        assert_eq!(response.status(), 200);
        assert_eq!(response.headers()["content-type"], "application/grpc");
        assert!(rate_headers(&response).is_some());
        let status = Status::from_header_map(response.headers()).unwrap();
        assert!(!status.message().is_empty() && !status.message().contains("secret"), "{status}");
        status.code()
    };
    assert_eq!(code_of("/hang", "ada", "1H").await, Code::DeadlineExceeded);
    assert_eq!(code_of("/hang", "ada", "1S").await, Code::DeadlineExceeded);
    assert_eq!(code_of("/", "ada", "0S").await, Code::DeadlineExceeded);
    assert_eq!(code_of("/panic", "ada", "1H").await, Code::Internal);
    assert_eq!(code_of("/", "ada", "1H").await, Code::ResourceExhausted);
    assert!(!app.get("/", "ada").await.headers().contains_key("grpc-status"));

    app.occupy(&["bob", "eve"]).await;
    assert_eq!(code_of("/", "bob", "1H").await, Code::ResourceExhausted);
    assert_eq!(code_of("/", "new", "1H").await, Code::ResourceExhausted);
}

#[tokio::test(start_paused = true)]
async fn on_fault_makes_the_response_and_cannot_lose_the_headers() {
    let policy = policy("rate = '1/min'");
    let with_head = policy.clone().on_fault(|fault, head| {
        assert_eq!((fault, rate_headers(&head)), (Fault::Rejected, Some([1, 0, 60])));
        (head, Json("slow down")).into_response()
    });
    let afresh = policy.on_fault(|_, head| (head.status(), Json("slow down")).into_response());
    let apps = [App(routes().layer(with_head)), App(routes().layer(afresh))];
    apps[0].get("/", "ada").await;
    for app in apps {
        let response = app.get("/", "ada").await;
        assert_eq!(
            (refusal(&response), rate_headers(&response)),
            ((429, Some(60)), Some([1, 0, 60]))
        );
        assert_eq!(number(&response, "retry-after-ms"), Some(60_001));
        assert_eq!(text(response).await, r#""slow down""#);
    }
}
