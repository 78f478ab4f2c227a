//! Accepting connections within a port's limits, and serving each until it ends or is no longer used.

use std::{collections::HashMap, io, net::SocketAddr, pin::pin, sync::Arc, time::Duration};

use axum::{Router, body::Body};
use hyper::{Request, body::Incoming, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto::Builder,
};
use metrics::{counter, gauge};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpSocket, TcpStream},
    task::{self, AbortHandle, JoinError, JoinSet},
    time::{Instant, sleep, timeout},
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};
use tokio_util::sync::CancellationToken;
use tonic::{Status, codegen::Service};

use super::{
    activity::Activity,
    connection_table::{Admission, ConnectionTable, Seat, Source},
    request_memory::{BUDGET, PortMemory, RequestMemory},
};

/// How long calls in progress may take once a daemon is told to stop. Streams are then cut.
const GRACE: Duration = Duration::from_secs(1);
/// An accept that failed for want of files or memory would fail again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// A flood must not become a flood in the log.
const WARN_EVERY: Duration = Duration::from_secs(60);
const BACKLOG: u32 = 1024;

pub(crate) fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// What a port says, and how.
pub(crate) struct Site {
    router: Router,
    http: Builder<TokioExecutor>,
    tls: Option<TlsAcceptor>,
    takes_plain: bool,
}

/// Marks a call that came from another machine without TLS.
#[derive(Clone, Copy)]
struct Exposed;

/// Whether a call was kept from everyone on its way.
pub fn is_private<T>(request: &tonic::Request<T>) -> bool {
    request.extensions().get::<Exposed>().is_none()
}

impl Site {
    pub(crate) fn grpc(router: Router, tls: Option<TlsAcceptor>, takes_plain: bool) -> Self {
        let mut http = Builder::new(TokioExecutor::new()).http2_only();
        http.http2()
            .timer(TokioTimer::new())
            .max_concurrent_streams(2048)
            .keep_alive_interval(Duration::from_secs(30))
            .initial_stream_window_size(2 << 20)
            .initial_connection_window_size(8 << 20);
        Self { router, http, tls, takes_plain }
    }

    pub(crate) fn web(router: Router, tls: Option<TlsAcceptor>, takes_plain: bool) -> Self {
        Self { router, http: Builder::new(TokioExecutor::new()), tls, takes_plain }
    }

    /// Serves until `shutdown`.
    pub(crate) async fn serve(self, socket: TcpListener, shutdown: CancellationToken) {
        let (site, mut guests) = (Arc::new(self), Guests::new(&socket));
        let burden = Arc::new(PortMemory::default());
        loop {
            let accepted = tokio::select! {
                biased;
                () = shutdown.cancelled() => break,
                Some(ended) = guests.tasks.join_next_with_id() => {
                    guests.forget(ended);
                    continue;
                }
                () = burden.exceeded() => {
                    guests.lighten().await;
                    continue;
                }
                accepted = socket.accept() => accepted,
            };
            match accepted {
                Ok((stream, from)) => {
                    let source = from.ip().into();
                    if guests.make_room(source).await {
                        let activity = Activity::new(RequestMemory::new(burden.clone()));
                        let serving = site.clone().connection(stream, activity.clone(), shutdown.clone());
                        guests.seat(source, activity, serving);
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    guests.note("accept_failed", &format!("cannot accept a connection: {error}"));
                    sleep(ACCEPT_PAUSE).await;
                }
            }
        }
        drop(socket);
        // Dropping the tasks cuts whatever is left.
        let _ = timeout(GRACE, async { while guests.tasks.join_next().await.is_some() {} }).await;
    }

    async fn connection(
        self: Arc<Self>,
        stream: TcpStream,
        activity: Arc<Activity>,
        shutdown: CancellationToken,
    ) {
        // A socket that refuses this has closed, as the first read will show.
        let _ = stream.set_nodelay(true);
        let from = stream.peer_addr().ok();
        let if_plain = from.is_none_or(|from| !from.ip().to_canonical().is_loopback()).then_some(Exposed);
        let Some(tls) = &self.tls else {
            return self.converse(stream, if_plain, self.router.clone(), &activity, &shutdown).await;
        };
        let greeting = tokio::select! {
            greeting = greet(tls, stream) => greeting,
            () = activity.expired() => return,
            () = shutdown.cancelled() => return,
        };
        match greeting {
            Ok(Greeting::Secure(stream)) => {
                self.converse(stream, None, self.router.clone(), &activity, &shutdown).await
            }
            Ok(Greeting::Plain(stream)) => {
                let router = if self.takes_plain { self.router.clone() } else { use_tls() };
                self.converse(stream, if_plain, router, &activity, &shutdown).await
            }
            Err(error) => tracing::debug!(?from, "a TLS handshake failed: {error}"),
        }
    }

    async fn converse(
        &self,
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        exposed: Option<Exposed>,
        router: Router,
        activity: &Arc<Activity>,
        shutdown: &CancellationToken,
    ) {
        let tracker = activity.clone();
        let service = service_fn(move |mut request: Request<Incoming>| {
            let mut router = router.clone();
            if let Some(exposed) = exposed {
                request.extensions_mut().insert(exposed);
            }
            tracker.clone().track(request.map(Body::new), move |request| router.call(request))
        });
        let mut connection = pin!(self.http.serve_connection(TokioIo::new(stream), service));
        tokio::select! {
            _ = &mut connection => return,
            () = activity.expired() => {}
            () = shutdown.cancelled() => {}
        }
        // The client is told first, so that a call which it has just sent is answered and its next one goes
        // by a new connection.
        connection.as_mut().graceful_shutdown();
        let unheeded = async {
            sleep(GRACE).await;
            activity.expired().await;
        };
        tokio::select! {
            _ = connection => {}
            () = unheeded => {}
        }
    }
}

/// How a client has begun on a port that speaks TLS.
enum Greeting {
    Secure(Box<TlsStream<TcpStream>>),
    Plain(TcpStream),
}

async fn greet(tls: &TlsAcceptor, stream: TcpStream) -> io::Result<Greeting> {
    const TLS_HANDSHAKE: u8 = 0x16;
    let mut first = [0];
    stream.peek(&mut first).await?;
    match first {
        [TLS_HANDSHAKE] => Ok(Greeting::Secure(tls.accept(stream).await?.into())),
        _ => Ok(Greeting::Plain(stream)),
    }
}

/// The one answer for a client without TLS, which would otherwise see only a broken connection.
fn use_tls() -> Router {
    let remedy =
        "this port speaks TLS; write https:// before its address, or give its certificate as `ca` or --ca";
    Router::new().fallback(async move || Status::unavailable(remedy).into_http::<Body>())
}

struct Guest {
    source: Source,
    activity: Arc<Activity>,
    task: AbortHandle,
}

/// A port's open connections, each with the task that owns its socket.
struct Guests {
    /// The port's number, as a label.
    port: String,
    seats: ConnectionTable,
    seated: HashMap<task::Id, Guest>,
    tasks: JoinSet<()>,
    warned: Option<Instant>,
}

impl Guests {
    fn new(socket: &TcpListener) -> Self {
        let port = socket.local_addr().map_or(0, |address| address.port()).to_string();
        for reason in ["refused", "displaced", "memory"] {
            counter!("earnest_connections_shed_total", "port" => port.clone(), "reason" => reason)
                .increment(0);
        }
        Self {
            port,
            seats: ConnectionTable::new(),
            seated: HashMap::new(),
            tasks: JoinSet::new(),
            warned: None,
        }
    }

    /// Whether there is now a seat for this source.
    async fn make_room(&mut self, source: Source) -> bool {
        let seat = |(&id, guest): (&task::Id, &Guest)| Seat {
            id,
            source: guest.source,
            idle_since: guest.activity.idle_since(),
        };
        let ConnectionTable { total, per_source } = self.seats;
        let limits = || format!("the limit is {total} connections, and {per_source} from one address");
        match self.seats.admit(source, &self.seated.iter().map(seat).collect::<Vec<_>>()) {
            Admission::Free => true,
            Admission::Refused => {
                self.note("refused", &format!("refused a connection; {}", limits()));
                false
            }
            Admission::InPlaceOf(id) => {
                self.note("displaced", &format!("closed a connection to make room; {}", limits()));
                self.close(id).await;
                true
            }
        }
    }

    /// Closes the connections that hold the most memory, until the rest are within the budget.
    async fn lighten(&mut self) {
        loop {
            let burdens = self.seated.iter().map(|(&id, guest)| (id, guest.activity.burden.bytes()));
            let total: usize = burdens.clone().map(|(_, bytes)| bytes).sum();
            let heaviest = burdens.max_by_key(|&(_, bytes)| bytes);
            let Some((id, _)) = heaviest.filter(|_| total > BUDGET) else { return };
            self.note("memory", "closed a connection whose unfinished calls held too much memory");
            self.close(id).await;
        }
    }

    /// Waits until the socket is closed, or a flood could outrun the closing.
    async fn close(&mut self, id: task::Id) {
        self.seated.get(&id).inspect(|guest| guest.task.abort());
        while self.seated.contains_key(&id) {
            let Some(ended) = self.tasks.join_next_with_id().await else { return };
            self.forget(ended);
        }
    }

    fn seat(
        &mut self,
        source: Source,
        activity: Arc<Activity>,
        serving: impl Future<Output = ()> + Send + 'static,
    ) {
        let task = self.tasks.spawn(serving);
        self.seated.insert(task.id(), Guest { source, activity, task });
        self.publish();
    }

    fn forget(&mut self, ended: Result<(task::Id, ()), JoinError>) {
        self.seated.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
        self.publish();
    }

    fn publish(&self) {
        gauge!("earnest_connections", "port" => self.port.clone()).set(self.seated.len() as f64);
    }

    fn note(&mut self, reason: &'static str, text: &str) {
        counter!("earnest_connections_shed_total", "port" => self.port.clone(), "reason" => reason)
            .increment(1);
        if self.warned.is_none_or(|then| then.elapsed() >= WARN_EVERY) {
            self.warned = Some(Instant::now());
            tracing::warn!(port = self.port, "{text}");
        }
    }
}
