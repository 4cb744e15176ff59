//! A loopback server that fails in each way that an HTTP client has to tell apart.

use reqwest::Url;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

use crate::support::Count;

/// A crawler reads the body only of HTML.
const HEADERS: &str = "Location: /again\r\nContent-Type: text/html";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    Status(u16),
    /// Closes the connection instead of answering.
    Close,
    /// Closes it in the middle of the body.
    CutBody,
    RedirectLoop,
    NotJson,
}

pub struct Troubled {
    pub url: Url,
    /// Without those that follow a redirect.
    pub requests: Count,
}

impl Troubled {
    /// `trouble` is given the number of each request, from 1. If it gives none, the answer is `7`.
    pub async fn start(trouble: impl Fn(usize) -> Option<Trouble> + Copy + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap()).parse().unwrap();
        let requests = Count::default();
        let counted = requests.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(converse(BufReader::new(stream), counted.clone(), trouble));
            }
        });
        Self { url, requests }
    }
}

async fn converse(
    mut stream: BufReader<TcpStream>,
    requests: Count,
    trouble: impl Fn(usize) -> Option<Trouble>,
) -> Option<()> {
    loop {
        let trouble = match read_request(&mut stream).await?.contains(" /again ") {
            true => Some(Trouble::RedirectLoop),
            false => trouble(requests.hit()),
        };
        let (status, length, body) = match trouble {
            None => (200, 1, "7"),
            Some(Trouble::Status(status)) => (status, 0, ""),
            Some(Trouble::Close) => return None,
            Some(Trouble::CutBody) => (200, 9, "7"),
            Some(Trouble::RedirectLoop) => (307, 0, ""),
            Some(Trouble::NotJson) => (200, 6, "<html>"),
        };
        let head = format!("HTTP/1.1 {status} \r\n{HEADERS}\r\nContent-Length: {length}");
        stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await.ok()?;
        if body.len() < length {
            return None;
        }
    }
}

/// Gives its head.
async fn read_request(stream: &mut BufReader<TcpStream>) -> Option<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        stream.read_line(&mut head).await.ok().filter(|read| *read > 0)?;
    }
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    stream.read_exact(&mut vec![0; length.unwrap_or(0)]).await.ok()?;
    Some(head)
}
