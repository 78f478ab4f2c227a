//! Gets one request answered.

use std::{path::PathBuf, time::Duration};

use bitcoin::base64::{Engine, prelude::BASE64_STANDARD};
use earnest_link::{Endpoint, Outside, Proxies, Unanswered};
use earnest_service::{ServiceError, read_secret};
use reqwest::{StatusCode, Url};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};
use zeroize::Zeroizing;

use crate::{Error, Settings};

/// The node is starting.
const WARMING_UP: i64 = -28;

enum Credentials {
    /// It is read for each request, since the node writes a new one whenever it starts.
    Cookie(PathBuf),
    Password(Zeroizing<String>),
}

pub(super) struct Rpc {
    endpoint: Box<dyn Endpoint>,
    credentials: Option<Credentials>,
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

fn unreachable(error: Unanswered) -> Error {
    Error::Unreachable(error.why)
}

impl Rpc {
    pub(super) fn new(settings: &Settings, outside: &dyn Outside) -> Result<Self, Error> {
        let url = Url::parse(&settings.url).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
        let url = url.ok_or(Error::BadConfig("url must begin with http:// or https://"))?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err(Error::BadConfig("url must hold no password; give rpc_user and rpc_password_file"));
        }
        let credentials = match (&settings.cookie_file, &settings.rpc_user, &settings.rpc_password_file) {
            (Some(cookie), ..) => Some(Credentials::Cookie(cookie.clone())),
            (_, Some(user), Some(file)) => {
                let password = read_secret(file)?;
                Some(Credentials::Password(Zeroizing::new(format!("{user}:{}", *password))))
            }
            _ => None,
        };
        Ok(Self { endpoint: outside.endpoint(&url, Proxies::Socks).map_err(unreachable)?, credentials })
    }

    fn authorization(&self) -> Result<Option<Zeroizing<String>>, Error> {
        let login = match &self.credentials {
            None => return Ok(None),
            Some(Credentials::Password(login)) => login.clone(),
            Some(Credentials::Cookie(path)) => {
                Zeroizing::new(std::fs::read_to_string(path).map_err(|error| {
                    Error::Unreachable(format!(
                        "its cookie cannot be read: {}",
                        ServiceError::at(path)(error)
                    ))
                })?)
            }
        };
        let mut header = Zeroizing::new(String::from("Basic "));
        BASE64_STANDARD.encode_string(login.trim_end_matches(['\r', '\n']), &mut header);
        Ok(Some(header))
    }

    pub(super) async fn call<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: Value,
        patience: Duration,
    ) -> Result<T, Error> {
        let authorization = self.authorization()?;
        let body = json!({ "jsonrpc": "1.0", "id": 0, "method": method, "params": params }).to_string();
        let request =
            self.endpoint.post(authorization.as_deref().map(String::as_bytes), body.into(), patience);
        let response = request.await.map_err(unreachable)?;
        let status = response.status;
        let malformed = |error: serde_json::Error| Error::Malformed { method, why: error.to_string() };
        // A refusal comes with a status of 400, 404 or 500, and its reason is in the body.
        match serde_json::from_slice(&response.body) {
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
