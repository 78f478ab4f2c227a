//! Gets one request answered.

use std::{path::PathBuf, time::Duration};

use earnest_service::{ServiceError, read_private};
use reqwest::{StatusCode, Url};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};
use zeroize::Zeroizing;

use crate::{Error, Settings};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The node is starting.
const WARMING_UP: i64 = -28;

enum Credentials {
    /// It is read for each request, since the node writes a new one whenever it starts.
    Cookie(PathBuf),
    Password(Zeroizing<String>),
}

pub(super) struct Rpc {
    http: reqwest::Client,
    url: Url,
    credentials: Credentials,
}

#[derive(Deserialize)]
struct Answer {
    #[serde(default)]
    result: Value,
    error: Option<Complaint>,
}

#[derive(Deserialize)]
struct Complaint {
    code: i64,
    message: String,
}

fn unreachable(error: reqwest::Error) -> Error {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| cause.source());
    Error::Unreachable(causes.last().map(ToString::to_string).unwrap_or_default())
}

impl Rpc {
    pub(super) fn new(settings: &Settings) -> Result<Self, Error> {
        let url = Url::parse(&settings.url).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
        let url = url.ok_or(Error::BadConfig("url must begin with http:// or https://"))?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err(Error::BadConfig("url must hold no password; give rpc_user and rpc_password_file"));
        }
        let credentials = match (&settings.cookie_file, &settings.rpc_user, &settings.rpc_password_file) {
            (Some(cookie), ..) => Credentials::Cookie(cookie.clone()),
            (_, Some(user), Some(file)) => {
                let content = read_private(file)?;
                let password = str::from_utf8(&content).ok().and_then(|text| text.lines().next());
                let password = password.ok_or(Error::BadConfig("rpc_password_file holds no password"))?;
                Credentials::Password(Zeroizing::new(format!("{user}:{password}")))
            }
            _ => return Err(Error::BadConfig("the node needs a cookie or a password")),
        };
        // The node is the user's own, so neither a proxy nor a redirection gets to see its password.
        let http = reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        // The node drops a connection that has been idle for 30 s.
        let http = http.connect_timeout(CONNECT_TIMEOUT).pool_idle_timeout(Duration::from_secs(15));
        let http = http.tls_built_in_root_certs(url.scheme() == "https").build().map_err(unreachable)?;
        Ok(Self { http, url, credentials })
    }

    fn login(&self) -> Result<Zeroizing<String>, Error> {
        match &self.credentials {
            Credentials::Password(login) => Ok(login.clone()),
            Credentials::Cookie(path) => std::fs::read_to_string(path).map(Zeroizing::new).map_err(|error| {
                Error::Unreachable(format!("its cookie cannot be read: {}", ServiceError::at(path)(error)))
            }),
        }
    }

    pub(super) async fn call<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: Value,
        patience: Duration,
    ) -> Result<T, Error> {
        let login = self.login()?;
        let (user, password) = login.trim_end_matches(['\r', '\n']).split_once(':').unwrap_or_default();
        let request = self.http.post(self.url.clone()).basic_auth(user, Some(password)).timeout(patience);
        let body = json!({ "jsonrpc": "1.0", "id": 0, "method": method, "params": params });
        let response = request.json(&body).send().await.map_err(unreachable)?;
        let status = response.status();
        let malformed = |error: serde_json::Error| Error::Malformed { method, why: error.to_string() };
        // A refusal comes with a status of 400, 404 or 500, and its reason is in the body.
        match serde_json::from_slice(&response.bytes().await.map_err(unreachable)?) {
            Ok(Answer { error: Some(Complaint { code: WARMING_UP, message }), .. }) => {
                Err(Error::Unreachable(format!("it is starting: {message}")))
            }
            Ok(Answer { error: Some(Complaint { code, message }), .. }) => {
                Err(Error::Refused { method, code, message })
            }
            Ok(Answer { result, .. }) if status.is_success() => {
                serde_json::from_value(result).map_err(malformed)
            }
            Err(error) if status.is_success() => Err(malformed(error)),
            _ if status == StatusCode::UNAUTHORIZED => {
                Err(Error::Unreachable("it does not take that cookie or password".into()))
            }
            _ => Err(Error::Unreachable(format!("it answers {method} with {status}"))),
        }
    }
}
