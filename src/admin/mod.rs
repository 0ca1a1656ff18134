//! The admin port: health, metrics, status and a page that draws it. It is read-only.

mod connections;
mod metrics;
#[cfg(test)]
pub(crate) mod sample;

use std::{
    io,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use actix_web::{
    App, HttpMessage, HttpRequest, HttpResponse, HttpServer,
    dev::Server,
    http::{Method, StatusCode, header, uri::Authority},
    middleware::DefaultHeaders,
    web,
};
use amesh_actors::{slots::Slot, status::Status};
use connections::{Connections, MAX_CONNECTIONS};
use tokio::net::TcpListener;

use crate::{Node, NodeId};

/// A node that takes longer to describe itself is reported as unhealthy.
const STATUS_TIMEOUT: Duration = Duration::from_secs(5);

/// The page may load its own files and nothing else, and cannot turn text into markup.
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'";

const TEXT: &str = "text/plain; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

/// The page's files: path, type and content.
const PAGE: [(&str, &str, &str); 7] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/status.js", SCRIPT, include_str!("page/status.js")),
    ("/mesh.js", SCRIPT, include_str!("page/mesh.js")),
    ("/map.js", SCRIPT, include_str!("page/map.js")),
    ("/render.js", SCRIPT, include_str!("page/render.js")),
];

/// An admin port that is bound, and does not answer yet.
#[derive(Debug)]
pub(crate) struct AdminPort {
    listener: std::net::TcpListener,
    address: SocketAddr,
}

impl AdminPort {
    pub(crate) async fn bind(address: SocketAddr) -> io::Result<Self> {
        let listener = TcpListener::bind(address).await?.into_std()?;
        Ok(Self { address: listener.local_addr()?, listener })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    /// Answers, on a thread of its own, from the moment the result is polled.
    pub(crate) fn serve(self, node: Node) -> io::Result<Server> {
        let local_only = is_loopback(self.address.ip());
        let app = move || {
            let node = node.clone();
            let headers = DefaultHeaders::new()
                .add((header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY))
                .add((header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
                .add((header::CACHE_CONTROL, "no-store"));
            let handler = move |request| {
                let node = node.clone();
                async move {
                    answer(
                        request,
                        local_only,
                        async || node.status().await.ok(),
                        async |id| node.ping(id).await,
                    )
                    .await
                }
            };
            App::new().wrap(headers).default_service(web::to(handler))
        };
        let connections = Connections::new();
        tokio::spawn(connections.clone().keep_one_free());
        let server = HttpServer::new(app)
            .workers(1)
            .max_connections(MAX_CONNECTIONS)
            .on_connect(move |stream, data| connections.add(stream, data));
        Ok(server.disable_signals().listen(self.listener)?.run())
    }
}

/// `status` and `ping` ask the node, and yield nothing if it cannot answer.
async fn answer(
    request: HttpRequest,
    local_only: bool,
    status: impl AsyncFnOnce() -> Option<Status>,
    ping: impl AsyncFnOnce(NodeId) -> Option<Duration>,
) -> HttpResponse {
    if let Some(slot) = request.conn_data::<Slot>() {
        slot.note_answer();
    }
    // A web site can point its own name at 127.0.0.1, and would then read this port as its own.
    let host = request.headers().get(header::HOST);
    if local_only && !host.is_none_or(|host| names_this_machine(host.as_bytes())) {
        return text(StatusCode::FORBIDDEN, "this port answers only to localhost");
    }
    if !matches!(*request.method(), Method::GET | Method::HEAD) {
        let mut refusal = HttpResponse::MethodNotAllowed();
        refusal.insert_header((header::ALLOW, "GET, HEAD"));
        return refusal.content_type(TEXT).body("this port is read-only\n");
    }
    if let Some(&(_, kind, content)) = PAGE.iter().find(|(path, ..)| *path == request.path()) {
        return HttpResponse::Ok().content_type(kind).body(content);
    }
    if let Some(id) = request.path().strip_prefix("/ping/") {
        return answer_ping(id, ping).await;
    }
    let view: fn(Status, &HttpRequest) -> HttpResponse = match request.path() {
        "/healthz" => |_, _| text(StatusCode::OK, "ok"),
        "/readyz" => |status, _| match status.draining {
            true => text(StatusCode::SERVICE_UNAVAILABLE, "draining"),
            false => text(StatusCode::OK, "ready"),
        },
        "/status" => |status, _| HttpResponse::Ok().json(status),
        "/metrics" => |status, request| {
            let (kind, body) = metrics::respond(status, request.get_header());
            HttpResponse::Ok().content_type(kind).insert_header((header::VARY, "Accept")).body(body)
        },
        _ => return text(StatusCode::NOT_FOUND, "try /, /status, /metrics, /healthz or /readyz"),
    };
    match tokio::time::timeout(STATUS_TIMEOUT, status()).await {
        Ok(Some(status)) => view(status, &request),
        Ok(None) => text(StatusCode::SERVICE_UNAVAILABLE, "the node has stopped"),
        Err(_) => text(StatusCode::SERVICE_UNAVAILABLE, "the node does not answer"),
    }
}

async fn answer_ping(id: &str, ping: impl AsyncFnOnce(NodeId) -> Option<Duration>) -> HttpResponse {
    let Ok(id) = id.parse::<NodeId>() else {
        return text(StatusCode::NOT_FOUND, "/ping/ takes a node ID");
    };
    match tokio::time::timeout(STATUS_TIMEOUT, ping(id)).await {
        Ok(Some(time)) => {
            HttpResponse::Ok().json(serde_json::json!({ "rtt_micros": time.as_micros() as u64 }))
        }
        Ok(None) => text(StatusCode::SERVICE_UNAVAILABLE, "there is no native link to that node"),
        Err(_) => text(StatusCode::GATEWAY_TIMEOUT, "the ping has had no answer in 5 s"),
    }
}

fn text(code: StatusCode, line: &str) -> HttpResponse {
    HttpResponse::build(code).content_type(TEXT).body(format!("{line}\n"))
}

/// Any port number is accepted, since an SSH tunnel changes it.
fn names_this_machine(host: &[u8]) -> bool {
    Authority::try_from(host).is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost") || name.parse().is_ok_and(is_loopback)
    })
}

fn is_loopback(address: IpAddr) -> bool {
    address.to_canonical().is_loopback()
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use actix_web::test::TestRequest;

    use super::*;

    async fn code<Fut: Future<Output = Option<Status>>>(path: &str, status: fn() -> Fut) -> u16 {
        answer(TestRequest::with_uri(path).to_http_request(), true, status, |_| pending())
            .await
            .status()
            .as_u16()
    }

    #[tokio::test(start_paused = true)]
    async fn a_stuck_or_stopped_node_is_neither_healthy_nor_ready() {
        for path in ["/healthz", "/readyz", "/status", "/metrics"] {
            assert_eq!(code(path, || ready(Some(sample::status()))).await, 200);
            assert_eq!(code(path, pending).await, 503);
            assert_eq!(code(path, || ready(None)).await, 503);
        }
        assert_eq!(code(&format!("/ping/{}", "ab".repeat(32)), pending).await, 504);
    }

    #[tokio::test]
    async fn a_port_that_is_not_on_loopback_answers_to_any_name() {
        let request = TestRequest::with_uri("/").insert_header((header::HOST, "node.example"));
        assert_eq!(
            answer(request.to_http_request(), false, pending, |_| pending()).await.status(),
            200
        );
    }

    #[test]
    fn only_loopback_names_are_this_machine() {
        for host in ["localhost", "LocalHost:80", "127.0.0.1:9", "127.8.8.8", "[::1]:9", "[::1]"] {
            assert!(names_this_machine(host.as_bytes()), "{host}");
        }
        for host in ["", "a.example", "localhost.a.example", "127.0.0.1.example:9", "192.0.2.1"] {
            assert!(!names_this_machine(host.as_bytes()), "{host}");
        }
    }
}
