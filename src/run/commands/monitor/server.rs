//! Serves one page on loopback, to whoever knows its address.

use std::convert::Infallible;
use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use bytes::Bytes;
use http::{Method, Request, Response, StatusCode};
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use ring::rand::{SecureRandom, SystemRandom};
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot};

use crate::error::Hinted;

/// Each item is a browser's request: the channel on which to send it the page.
pub type Requests = mpsc::Receiver<oneshot::Sender<Bytes>>;

/// Returns the page's address. Port 0 is any free one.
pub async fn listen(port: u16) -> Result<(String, Requests)> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await.with_context(|| {
        Hinted::new(
            format!("cannot listen on port {port}"),
            "give another --port, or leave it out for any free one",
        )
    })?;
    let mut token = [0; 16];
    SystemRandom::new().fill(&mut token).ok().context("the system gives no random numbers")?;
    let path = format!("/{}/", hex::encode(token));
    let address = format!("http://{}{path}", listener.local_addr()?);
    // The secret path is compared as a hash, because `blake3::Hash` compares in constant time.
    let (secret, (sender, requests)) = (blake3::hash(path.as_bytes()), mpsc::channel(16));
    tokio::spawn(async move {
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(std::time::Duration::from_secs(1)).await; // out of descriptors
                continue;
            };
            let sender = sender.clone();
            let service = service_fn(move |request| answer(request, secret, sender.clone()));
            tokio::spawn(
                http1::Builder::new()
                    .timer(TokioTimer::new())
                    .serve_connection(TokioIo::new(stream), service),
            );
        }
    });
    Ok((address, requests))
}

async fn answer<B>(
    request: Request<B>,
    secret: blake3::Hash,
    pages: mpsc::Sender<oneshot::Sender<Bytes>>,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let is_known = blake3::hash(request.uri().path().as_bytes()) == secret;
    let (sender, page) = oneshot::channel();
    if is_known && matches!(*request.method(), Method::GET | Method::HEAD) {
        _ = pages.send(sender).await;
    } else {
        drop(sender);
    }
    let (status, body) =
        page.await.map_or((StatusCode::NOT_FOUND, Bytes::new()), |page| (StatusCode::OK, page));
    let response = (Response::builder().status(status))
        .header("content-type", "text/html; charset=utf-8")
        .header("cache-control", "no-store")
        .header("referrer-policy", "no-referrer")
        .header("x-frame-options", "DENY");
    Ok(response.body(Full::new(body)).expect("the headers are valid"))
}
