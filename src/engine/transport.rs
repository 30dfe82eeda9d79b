//! The HTTP transport under bollard. bollard's own transports trust the system's CAs, open a connection for each
//! request and send no API version. This transport does none of that.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Duration;

use anyhow::Result;
use bollard::errors::Error;
use bollard::{API_DEFAULT_VERSION, BollardRequest, Docker};
use bytes::Bytes;
use futures::future::BoxFuture;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method, Request, Uri};
use http_body_util::{BodyExt, Full};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::{Connected, Connection};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use rustls::pki_types::ServerName;
use serde_json::Value;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::{Address, Endpoint, REQUEST_TIMEOUT, pem, ssh, tls};
use crate::error::Hinted;

pub const CHECK_THE_ADDRESS: &str =
    "check the address and the port, that dockerd listens there, and that no firewall is in the way";

/// The newest API version (1.x) that this code was checked against. A newer engine is asked to use this version.
const NEWEST_API: u32 = 53;

pub fn open(endpoint: &Endpoint) -> Result<Docker> {
    let client = Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(Duration::from_secs(30))
        .build(Dialer::to(endpoint)?);
    let shared = Arc::new((client, endpoint.clone(), OnceLock::<u32>::new()));
    let send = move |mut request: BollardRequest| {
        let shared = shared.clone();
        async move {
            let (client, endpoint, version) = &*shared;
            tracing::debug!(method = %request.method(), path = request.uri().path(), "engine request");
            fix_up_request(&mut request, version.get().copied())?;
            let response =
                client.request(request).await.map_err(|error| io::Error::other(explain(error, endpoint)))?;
            let offered = response.headers().get("api-version");
            if let Some(minor) = offered.and_then(|v| v.to_str().ok()?.strip_prefix("1.")?.parse().ok()) {
                version.get_or_init(|| NEWEST_API.min(minor));
            }
            Ok(response)
        }
    };
    let host = match &endpoint.address {
        Address::Tcp { .. } => endpoint.to_string().replacen("tcp", "http", 1),
        _ => "http://docker".into(),
    };
    Ok(Docker::connect_with_custom_transport(send, Some(host), 120, API_DEFAULT_VERSION)?)
}

/// A plain JSON request: a POST if there is a body, and a GET otherwise. It is for endpoints that bollard lacks, or for
/// which bollard's types would lose a field.
pub async fn request(endpoint: &Endpoint, path: &str, body: Option<&Value>) -> Result<Value, Error> {
    let method = if body.is_some() { Method::POST } else { Method::GET };
    tracing::debug!(%method, path, "engine request");
    let client = Client::builder(TokioExecutor::new()).build(Dialer::to(endpoint).map_err(io::Error::other)?);
    let request = Request::builder().method(method).uri(format!("http://docker{path}"));
    let body = Full::new(Bytes::from(body.map(Value::to_string).unwrap_or_default()));
    let request = request.header(CONTENT_TYPE, "application/json").body(body)?;
    let exchange = async {
        let response =
            client.request(request).await.map_err(|error| io::Error::other(explain(error, endpoint)))?;
        Ok::<_, Error>((response.status(), response.into_body().collect().await?.to_bytes()))
    };
    let (status, answer) =
        timeout(REQUEST_TIMEOUT, exchange).await.map_err(|_| Error::RequestTimeoutError)??;
    let answer = serde_json::from_slice::<Value>(&answer);
    if status.is_success() {
        return Ok(answer?);
    }
    let message = answer.unwrap_or_default()["message"].as_str().unwrap_or(status.as_str()).to_owned();
    Err(Error::DockerResponseServerError { status_code: status.as_u16(), message })
}

fn fix_up_request(request: &mut BollardRequest, version: Option<u32>) -> io::Result<()> {
    if let (Some(minor), Some(host), Some(path)) =
        (version, request.uri().authority(), request.uri().path_and_query())
    {
        *request.uri_mut() = format!("http://{host}/v1.{minor}{path}").parse().map_err(io::Error::other)?;
    }
    // bollard writes this header in plain base64, and engines read the URL-safe kind.
    if let Some(login) = request.headers_mut().get_mut("x-registry-auth") {
        let url_safe = login.to_str().unwrap_or_default().replace('+', "-").replace('/', "_");
        *login = HeaderValue::from_str(&url_safe).map_err(io::Error::other)?;
        login.set_sensitive(true);
    }
    Ok(())
}

fn explain(error: hyper_util::client::legacy::Error, endpoint: &Endpoint) -> Hinted {
    if let (Some(cause), Some(files), Address::Tcp { host, .. }) =
        (pem::tls_cause(&error), &endpoint.tls, &endpoint.address)
    {
        return tls::explain(cause, files, host);
    }
    let connecting = error.is_connect();
    let hint = match (&endpoint.address, &endpoint.tls) {
        (Address::Unix(_), _) => {
            "start Docker, or Podman's socket with `systemctl --user start podman.socket` (on a Mac, `podman machine \
             start`, and set DOCKER_HOST as it says), and check that you may use it; or name a manager with --s"
                .into()
        }
        (Address::Ssh { .. }, _) => "`ssh HOST docker version` must work without a prompt".into(),
        (_, Some(files)) if !connecting => tls::hint_for_reset(files),
        (_, None) if !connecting => {
            "if this port speaks TLS, set DOCKER_TLS_VERIFY=1 and DOCKER_CERT_PATH".into()
        }
        _ => CHECK_THE_ADDRESS.to_owned(),
    };
    Hinted::new(anyhow::Error::from(error).root_cause().to_string(), hint)
}

#[derive(Clone)]
struct Dialer {
    address: Address,
    tls: Option<TlsConnector>,
}

impl Dialer {
    fn to(endpoint: &Endpoint) -> Result<Self> {
        let tls = endpoint.tls.as_ref().map(tls::client_config).transpose()?;
        Ok(Self { address: endpoint.address.clone(), tls: tls.map(|tls| Arc::new(tls).into()) })
    }

    async fn dial(self) -> io::Result<Box<dyn Duplex>> {
        tracing::debug!("engine connection");
        Ok(match self.address {
            Address::Unix(path) => Box::new(UnixStream::connect(path).await?),
            Address::Ssh { user, host, port, socket } => {
                Box::new(ssh::dial(user.as_deref(), &host, port, socket.as_deref()).await?)
            }
            Address::Tcp { host, port } => {
                let stream = TcpStream::connect((host.as_str(), port.unwrap_or_default())).await?;
                stream.set_nodelay(true)?;
                let probe = Duration::from_secs(5);
                SockRef::from(&stream)
                    .set_tcp_keepalive(&TcpKeepalive::new().with_time(probe).with_interval(probe))?;
                match self.tls {
                    Some(tls) => {
                        let name = ServerName::try_from(host).map_err(io::Error::other)?;
                        Box::new(tls.connect(name, stream).await?)
                    }
                    None => Box::new(stream),
                }
            }
        })
    }
}

impl tower_service::Service<Uri> for Dialer {
    type Response = TokioIo<Stream>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Uri) -> Self::Future {
        let dialer = self.clone();
        Box::pin(async { Ok(TokioIo::new(Stream(dialer.dial().await?))) })
    }
}

trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

/// Any of our connections, under the one type that hyper's pool needs.
struct Stream(Box<dyn Duplex>);

impl Connection for Stream {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buf)
    }
}

impl AsyncWrite for Stream {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
