//! Basic and bearer authentication with a registry.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine as _};
use http_auth::{ChallengeParser, ChallengeRef};
use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderValue, WWW_AUTHENTICATE};
use reqwest::{Client, Request, RequestBuilder, Response, StatusCode, Url};
use serde_json::Value;
use tokio::sync::Mutex;

use super::credentials::{self, Login};
use super::retry::{self, Transient, accepted};
use crate::engine::is_loopback;
use crate::error::Hinted;
use crate::names::ImageRef;

pub enum Access {
    Pull,
    /// To mount a blob from another repository, the push token must also allow a pull from that repository.
    Push {
        mount_from: Option<String>,
    },
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Denial(String);

pub fn is_denial(error: &anyhow::Error) -> bool {
    error.is::<Denial>()
}

pub struct Session {
    http: Client,
    image: ImageRef,
    origin: Url,
    scopes: Vec<String>,
    /// Obtained only when the registry first asks for a login, since a credential helper can be slow or prompt the
    /// user.
    grant: Mutex<Arc<Grant>>,
}

/// The `Authorization` header to send, and the login that it came from.
#[derive(Default)]
struct Grant {
    login: Option<Login>,
    header: Option<HeaderValue>,
}

impl Session {
    pub fn new(image: &ImageRef, access: Access, origin: &Url, http: Client) -> Self {
        let name = image.repository();
        let scopes = match access {
            Access::Pull => vec![format!("repository:{name}:pull")],
            Access::Push { mount_from } => {
                let source = mount_from
                    .filter(|source| *source != name)
                    .map(|source| format!("repository:{source}:pull"));
                [format!("repository:{name}:pull,push")].into_iter().chain(source).collect()
            }
        };
        Self { http, image: image.clone(), origin: origin.clone(), scopes, grant: Mutex::default() }
    }

    /// Sends a request, and logs in again if the token has expired.
    pub async fn send(&self, request: RequestBuilder) -> Result<Response> {
        let (request, mut grant) = (request.build()?, self.grant.lock().await.clone());
        let again = request.try_clone();
        let mut response = self.send_once(request, &grant).await?;
        if response.status() == StatusCode::UNAUTHORIZED && self.is_registry(response.url()) {
            grant = self.renew(response.headers(), &grant).await?;
            let again = again.ok_or_else(|| Transient::new("the login expired during an upload"))?;
            response = self.send_once(again, &grant).await?;
        }
        self.allowed(response, grant.login.as_ref()).await
    }

    /// A registry may send us to a storage service, which must not see the login.
    fn is_registry(&self, url: &Url) -> bool {
        url.origin() == self.origin.origin()
    }

    async fn send_once(&self, mut request: Request, grant: &Grant) -> Result<Response> {
        tracing::debug!(method = %request.method(), path = request.url().path(), "registry request");
        if let Some(value) = grant.header.clone().filter(|_| self.is_registry(request.url())) {
            request.headers_mut().insert(AUTHORIZATION, value);
        }
        self.http.execute(request).await.map_err(retry::network)
    }

    async fn allowed(&self, response: Response, login: Option<&Login>) -> Result<Response> {
        if !matches!(response.status(), StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) {
            return Ok(response);
        }
        let (registry, name) = (self.image.registry(), self.image.repository());
        let message = match login {
            Some(_) => format!("{registry} rejected your login, or it gives no access to {name}"),
            None => format!("{registry} requires a login for {name}, and there is none on this machine"),
        };
        let hint = super::refusal::login_instructions(&self.image);
        Err(Denial(retry::describe_response(response).await)).context(Hinted::new(message, hint))
    }

    /// Answers the `WWW-Authenticate` challenge in the registry's response to `GET /v2/`.
    pub async fn answer(&self, headers: &HeaderMap) -> Result<()> {
        let grant = self.grant.lock().await.clone();
        self.renew(headers, &grant).await.map(drop)
    }

    /// Replaces a grant that was refused, unless another request has already done so. The login itself may be an
    /// expired token, in which case the credential helper is asked for a newer one.
    async fn renew(&self, headers: &HeaderMap, refused: &Arc<Grant>) -> Result<Arc<Grant>> {
        let mut grant = self.grant.lock().await;
        if !Arc::ptr_eq(&grant, refused) {
            return Ok(grant.clone());
        }
        let challenges = headers.get_all(WWW_AUTHENTICATE).iter().flat_map(HeaderValue::to_str);
        let bearer = (challenges.flat_map(ChallengeParser::new).flatten())
            .find(|challenge| challenge.scheme.eq_ignore_ascii_case("bearer"));
        let login = match (&refused.login, &bearer) {
            (Some(login), Some(_)) => Some(login.clone()),
            (login, _) => credentials::for_registry(&self.image, login.clone()).await?,
        };
        let granted = match self.grant_for(bearer.as_ref(), login.clone()).await {
            Err(error) if is_denial(&error) => {
                match credentials::for_registry(&self.image, login.clone()).await? {
                    newer if newer != login => self.grant_for(bearer.as_ref(), newer).await,
                    _ => Err(error),
                }
            }
            granted => granted,
        };
        *grant = Arc::new(granted?);
        Ok(grant.clone())
    }

    async fn grant_for(&self, bearer: Option<&ChallengeRef<'_>>, login: Option<Login>) -> Result<Grant> {
        let value = match (bearer, &login) {
            (Some(bearer), _) => format!("Bearer {}", self.fetch_token(bearer, login.as_ref()).await?),
            (None, Some(Login::Password { user, password })) => {
                format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}")))
            }
            (None, _) => return Ok(Grant { login, header: None }),
        };
        let mut header = HeaderValue::from_str(&value)?;
        header.set_sensitive(true);
        Ok(Grant { login, header: Some(header) })
    }

    async fn fetch_token(&self, challenge: &ChallengeRef<'_>, login: Option<&Login>) -> Result<String> {
        let parameter = |name: &str| {
            challenge
                .params
                .iter()
                .find(|(key, _)| key.eq_ignore_ascii_case(name))
                .map(|(_, value)| value.to_unescaped())
        };
        let realm = Url::parse(&parameter("realm").context("the registry names no token service")?)?;
        ensure!(
            realm.scheme() == "https"
                || self.origin.scheme() == "http"
                || is_loopback(realm.host_str().unwrap_or_default()),
            "the registry's token service, {realm}, does not use TLS"
        );
        let mut fields: Vec<_> =
            parameter("service").map(|service| ("service", service)).into_iter().collect();
        let request = if let Some(Login::IdentityToken(token)) = login {
            fields.push(("scope", self.scopes.join(" ")));
            let grant = [
                ("grant_type", "refresh_token"),
                ("refresh_token", token),
                ("client_id", "runcompss-docker"),
            ];
            fields.extend(grant.map(|(key, value)| (key, value.to_owned())));
            self.http.post(realm).form(&fields)
        } else {
            fields.extend(self.scopes.iter().map(|scope| ("scope", scope.clone())));
            match (self.http.get(realm).query(&fields), login) {
                (request, Some(Login::Password { user, password })) => {
                    request.basic_auth(user, Some(password))
                }
                (request, _) => request,
            }
        };
        let mut response = request.timeout(super::IDLE_TIMEOUT).send().await.map_err(retry::network)?;
        if response.status() == StatusCode::BAD_REQUEST && matches!(login, Some(Login::IdentityToken(_))) {
            // OAuth's answer to a refresh token that is no longer valid.
            response = http::Response::builder().status(StatusCode::UNAUTHORIZED).body("")?.into();
        }
        let body =
            accepted(self.allowed(response, login).await?).await?.bytes().await.map_err(retry::network)?;
        let body: Value = serde_json::from_slice(&body).unwrap_or_default();
        let token = [&body["token"], &body["access_token"]]
            .into_iter()
            .filter_map(Value::as_str)
            .find(|t| !t.is_empty());
        Ok(token.context("the registry's token service gave no token")?.to_owned())
    }
}
