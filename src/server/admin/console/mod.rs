//! The console's files, which are part of the binary. They hold no data, so they need no token: the
//! page asks for one, and then uses the API like any other client.

use axum::Router;
use axum::routing::get;

const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Each file's path, type and text.
const FILES: [(&str, &str, &str); 10] = [
    ("/", "text/html; charset=utf-8", include_str!("index.html")),
    ("/console/icon.svg", "image/svg+xml", include_str!("icon.svg")),
    ("/console/style.css", "text/css; charset=utf-8", include_str!("style.css")),
    ("/console/main.js", SCRIPT, include_str!("main.js")),
    ("/console/page.js", SCRIPT, include_str!("page.js")),
    ("/console/api.js", SCRIPT, include_str!("api.js")),
    ("/console/trends.js", SCRIPT, include_str!("trends.js")),
    ("/console/cluster.js", SCRIPT, include_str!("cluster.js")),
    ("/console/sharing.js", SCRIPT, include_str!("sharing.js")),
    ("/console/change.js", SCRIPT, include_str!("change.js")),
];

/// Even if a key did become markup, it could run and load nothing. No other page may frame this one.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FILES.into_iter().fold(Router::new(), |routes, (path, kind, text)| {
        let headers = [
            ("content-type", kind),
            ("content-security-policy", CONTENT_POLICY),
            ("x-content-type-options", "nosniff"),
            ("cache-control", "no-cache"),
        ];
        routes.route(path, get(move || async move { (headers, text) }))
    })
}
