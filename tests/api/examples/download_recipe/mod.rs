//! "A download that resumes" of docs/recipes.md, on real sockets.

include!("page.rs");

use axum::{Router, body::Body, http::HeaderMap, routing::get};
use futures::{StreamExt, stream};

use super::{
    assert_is_shown,
    support::{loopback_client, serve},
};
use crate::support::{Log, after, ms};

fn file() -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(1);
    (0..30_000).map(|_| rng.u8(..)).collect()
}

/// From a server that breaks off after `most` bytes. Gives where each request asked to begin.
async fn download_in_pieces(
    most: usize,
    knows_ranges: bool,
) -> (anyhow::Result<Vec<u8>>, Vec<usize>) {
    let (slots, starts) = (ThrottleLayer::new(1), Log::new());
    let (held, asked) = (slots.clone(), starts.clone());
    let send = async move |headers: HeaderMap| {
        let start = headers
            .get(RANGE)
            .map(|range| range.to_str().unwrap()[6..].trim_end_matches('-').parse().unwrap());
        asked.push(start.unwrap_or(0));
        assert_eq!(held.snapshot().running(), Some(1));
        let start = start.filter(|_| knows_ranges);
        let mut piece = file().split_off(start.unwrap_or(0));
        let cut = (piece.len() > most).then_some(Err("cut"));
        piece.truncate(most);
        let body =
            stream::iter([Ok(piece)]).chain(stream::iter(cut).then(|cut| after(ms(200), cut)));
        (start.map_or(StatusCode::OK, |_| StatusCode::PARTIAL_CONTENT), Body::from_stream(body))
    };
    let url = serve(Router::new().route("/", get(send))).await.unwrap();
    let outcome = download(&loopback_client().unwrap(), url.as_str(), &slots).await;
    assert_eq!(slots.snapshot().running(), Some(0));
    (outcome, starts.get())
}

#[test]
fn the_code_under_test_is_that_of_the_page() {
    assert_is_shown("recipes.md", "rust", include_str!("page.rs"));
}

#[tokio::test]
async fn a_download_that_is_cut_twice_has_the_right_bytes() {
    let (outcome, starts) = download_in_pieces(12_000, true).await;
    assert!(outcome.unwrap() == file());
    assert_eq!(starts, [0, 12_000, 24_000]);
}

#[tokio::test]
async fn it_goes_on_for_as_long_as_it_makes_progress_and_no_longer() {
    let (resumed, stuck) =
        tokio::join!(download_in_pieces(8_000, true), download_in_pieces(8_000, false));
    assert!(resumed.0.unwrap() == file() && resumed.1.len() == 4);
    assert!(stuck.0.is_err() && stuck.1.len() == 3);
}
