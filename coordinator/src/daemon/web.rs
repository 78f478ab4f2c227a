//! The dashboard's HTTP server.
//!
//! Three things keep other websites from the form. A post must carry a proof that only this server's pages
//! hold. A browser's word that the post came from elsewhere is believed. And only known host names are
//! answered, so that a site cannot point a name of its own at this address and then read the proof.

use std::{collections::HashMap, net::IpAddr, sync::Arc};

use axum::{
    Router,
    extract::{self, DefaultBodyLimit, Path, Query, Request, State},
    http::{HeaderMap, HeaderValue, StatusCode, header, uri::Authority},
    middleware::{self, Next},
    response::{Html, IntoResponse, Redirect, Response},
    routing::{get, post},
};
use earnest_dashboard::{DealRow, Example, Form, Overview, Progress, Stage, message_page};
use earnest_proto::coordinator::v1::{StartDealRequest, start_deal_request::Source};

use super::{
    DaemonError,
    hub::Hub,
    store::{Ending, Record},
};

const DEALS_PER_PAGE: usize = 25;
const POLICY: &str = "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'unsafe-inline'; \
                      img-src data:; form-action 'self'; frame-ancestors 'none'; base-uri 'none'";

struct Site {
    hub: Arc<Hub>,
    /// The one name, besides `localhost`, that the dashboard answers to.
    host: String,
    proof: String,
}

pub(super) fn router(hub: Arc<Hub>, host: String) -> Result<Router, DaemonError> {
    let site = Arc::new(Site { hub, host, proof: hex::encode(earnest_service::random::<32>()?) });
    let script = ([(header::CONTENT_TYPE, "text/javascript; charset=utf-8")], earnest_dashboard::SCRIPT);
    Ok(Router::new()
        .route("/", get(overview))
        .route("/deals", post(start))
        .route("/deals/{id}", get(deal))
        .route(earnest_dashboard::SCRIPT_PATH, get(script))
        .fallback(async || refusal(StatusCode::NOT_FOUND, "There is no such page."))
        .layer(DefaultBodyLimit::max(64 << 10))
        .layer(middleware::from_fn_with_state(site.clone(), guard))
        .with_state(site))
}

fn refusal(status: StatusCode, text: &str) -> Response {
    (status, Html(message_page(status.canonical_reason().unwrap_or("Refused"), text))).into_response()
}

impl IntoResponse for DaemonError {
    fn into_response(self) -> Response {
        let status = match self {
            Self::BadRequest(_) => StatusCode::BAD_REQUEST,
            Self::NoSuchDeal => StatusCode::NOT_FOUND,
            Self::NotJudged(_) => StatusCode::CONFLICT,
            Self::Busy(_) | Self::Network(_) => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        refusal(status, &self.to_string())
    }
}

fn is_known_host(headers: &HeaderMap, own: &str) -> bool {
    let authority = headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    authority.is_some_and(|authority| {
        let host = authority.host();
        ["localhost", own].iter().any(|known| host.eq_ignore_ascii_case(known))
            || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    })
}

fn is_from_elsewhere(headers: &HeaderMap) -> bool {
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    match (text("sec-fetch-site"), text("origin")) {
        (Some(site), _) => site != "same-origin",
        (None, Some(origin)) => origin.split_once("://").map(|(_, host)| host) != text("host"),
        (None, None) => false,
    }
}

async fn guard(State(site): State<Arc<Site>>, request: Request, next: Next) -> Response {
    let mut response = match is_known_host(request.headers(), &site.host) {
        true => next.run(request).await,
        false => refusal(
            StatusCode::MISDIRECTED_REQUEST,
            "To use this name, give the coordinator --dashboard-url.",
        ),
    };
    let headers = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

impl Site {
    fn form<'a>(&'a self, examples: &'a [Example]) -> Form<'a> {
        Form { examples, proof: &self.proof, asks_for_token: !self.hub.config.dashboard.open_form }
    }
}

fn row(record: Record) -> DealRow {
    let (stage, text) = match record.ending {
        None => (Stage::Running, record.deviations.join(", ")),
        Some(Ending::Failed(reason)) => (Stage::Failed, reason),
        Some(Ending::Judged { outcome, guarantees, verdict }) => {
            (Stage::Judged { outcome, held: guarantees.safe && guarantees.hedged }, verdict)
        }
    };
    DealRow { id: record.id, title: record.title, start_ms: record.start_ms, stage, text }
}

async fn overview(
    State(site): State<Arc<Site>>,
    Query(query): Query<HashMap<String, String>>,
) -> Result<Html<String>, DaemonError> {
    let asked = |name| query.get(name).map_or("", String::as_str);
    let is_wanted =
        |record: &Record| asked("filter").is_empty() || row(record.clone()).matches(asked("filter"));
    let (records, older) = site.hub.store.page_of(asked("before"), DEALS_PER_PAGE, is_wanted)?;
    let (chains, parties) = site.hub.monitor.rows();
    let overview = Overview { chains, parties, deals: records.into_iter().map(row).collect(), older };
    Ok(Html(earnest_dashboard::overview_page(&overview, &site.form(site.hub.examples()), asked("filter"))))
}

async fn deal(State(site): State<Arc<Site>>, Path(id): Path<String>) -> Result<Html<String>, DaemonError> {
    let (record, live) = site.hub.find(&id)?;
    let (report, progress) = match live {
        Some(live) => {
            let (report, at_ms) = live.borrow().so_far();
            (report, Progress::At(at_ms))
        }
        None => (site.hub.store.report(&record)?, Progress::Ended),
    };
    Ok(Html(earnest_dashboard::deal_page(&record.title, &record.id, record.start_ms, &report, progress)))
}

async fn start(
    State(site): State<Arc<Site>>,
    headers: HeaderMap,
    extract::Form(fields): extract::Form<HashMap<String, String>>,
) -> Result<Response, DaemonError> {
    let field = |name| fields.get(name).map_or("", |value| value.trim());
    // Comparing hashes keeps the time taken from telling how much of a guess was right.
    let is_proven =
        earnest_core::sha256(field("proof").as_bytes()) == earnest_core::sha256(site.proof.as_bytes());
    if is_from_elsewhere(&headers) || !is_proven {
        let text =
            "This request did not come from the dashboard’s own form. Reload the dashboard and try again.";
        return Ok(refusal(StatusCode::FORBIDDEN, text));
    }
    let form = site.form(site.hub.examples());
    if form.asks_for_token && !site.hub.token.admits(format!("Bearer {}", field("token")).as_bytes()) {
        return Ok(refusal(StatusCode::FORBIDDEN, "That is not the coordinator’s token."));
    }
    let seed = u16::from_le_bytes(earnest_service::random()?);
    let order = form
        .read(&fields, seed.into())
        .ok_or_else(|| DaemonError::BadRequest("no such example is on offer".into()))?;
    let request = StartDealRequest {
        source: Some(Source::Example(order.example)),
        deviations: order.deviations,
        unhedged: order.unhedged,
        ..StartDealRequest::default()
    };
    let record = site.hub.start(request, None).await?;
    Ok(Redirect::to(&format!("/deals/{}", record.id)).into_response())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers(pairs: &[(&'static str, &'static str)]) -> HeaderMap {
        pairs.iter().map(|&(name, value)| (name.parse().unwrap(), HeaderValue::from_static(value))).collect()
    }

    #[test]
    fn only_addresses_localhost_and_the_given_name_are_answered() {
        let answers = |host| is_known_host(&headers(&[("host", host)]), "deals.test");
        assert!(["127.0.0.1:8080", "[::1]:80", "LOCALHOST", "deals.test:8080"].into_iter().all(answers));
        assert!(
            !["elsewhere.test", "127.0.0.1.elsewhere.test", "localhost.test", ""].into_iter().any(answers)
        );
        assert!(!is_known_host(&HeaderMap::new(), "deals.test"));
    }

    #[test]
    fn a_post_from_another_origin_is_told_apart_even_on_the_same_host() {
        let host = ("host", "localhost:8080");
        assert!(!is_from_elsewhere(&headers(&[host, ("sec-fetch-site", "same-origin")])));
        assert!(!is_from_elsewhere(&headers(&[host, ("origin", "http://localhost:8080")])));
        assert!(is_from_elsewhere(&headers(&[host, ("sec-fetch-site", "same-site")])));
        assert!(is_from_elsewhere(&headers(&[host, ("origin", "http://localhost:3000")])));
        assert!(is_from_elsewhere(&headers(&[host, ("origin", "null")])));
    }
}
