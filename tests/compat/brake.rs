//! A way to a node by which no block can be made, so that a coordinator starts deals and cannot play them on.

use std::convert::Infallible;

use earnest_proto::ledger::v1::ledger_service_server::SERVICE_NAME;
use earnest_service::{CancellationToken, Dialler, Health, Listener};
use tonic::{
    body::Body,
    codegen::{BoxFuture, Context, Poll, Service, http},
    server::NamedService,
    service::Routes,
    transport::Channel,
};

#[derive(Clone)]
struct Brake(Channel);

impl NamedService for Brake {
    const NAME: &str = SERVICE_NAME;
}

impl Service<http::Request<Body>> for Brake {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Self::Response, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let mut node = self.0.clone();
        Box::pin(async move {
            if request.uri().path().ends_with("/MakeBlocks") {
                std::future::pending::<()>().await;
            }
            std::future::poll_fn(|context| node.poll_ready(context)).await.unwrap();
            Ok(node.call(request).await.unwrap())
        })
    }
}

/// Returns the URL to use in place of the node's.
pub(crate) async fn before(node_url: &str) -> String {
    let listener = Listener::bind(([127, 0, 0, 1], 0).into(), None).await.unwrap();
    let url = listener.url().to_owned();
    let routes = Routes::new(Brake(Dialler::new(node_url, None).unwrap().channel()));
    tokio::spawn(listener.serve(SERVICE_NAME, routes, Health::new(&[]).await, CancellationToken::new()));
    url
}
