//! A headless Chromium, driven over WebDriver.

use std::net::SocketAddr;
use std::process::{Command, Stdio};

use base64::Engine;
use serde_json::{Value, json};

use super::server::Process;
use super::{eventually, web};

pub struct Browser {
    address: SocketAddr,
    session: String,
    _driver: Process,
}

impl Browser {
    pub fn open(page: SocketAddr) -> Self {
        let address = web::free_address();
        let mut driver = Command::new("chromedriver");
        driver.arg(format!("--port={}", address.port())).stdout(Stdio::null());
        let mut browser =
            Self { address, session: String::new(), _driver: Process::spawn(&mut driver) };
        eventually("the driver answers", || web::call(address, "GET", "/status", "").is_some());
        let mut flags = vec![
            "--headless",
            "--window-size=1360,1160",
            "--hide-scrollbars",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--disable-background-networking",
            "--disable-component-update",
            // The console must need nothing from elsewhere, and the browser must call nobody.
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        flags.extend(nix::unistd::Uid::effective().is_root().then_some("--no-sandbox"));
        let wanted =
            json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"args": flags}}}});
        let session = browser.call("POST", "", wanted);
        browser.session = format!("/{}", session["sessionId"].as_str().expect("no browser"));
        browser.call("POST", "/url", json!({"url": format!("http://{page}/")}));
        browser
    }

    fn call(&self, method: &str, path: &str, body: Value) -> Value {
        let (path, body) = (format!("/session{}{path}", self.session), body.to_string());
        let reply =
            web::call(self.address, method, &path, if method == "POST" { &body } else { "" });
        reply.unwrap_or_default()["value"].take()
    }

    /// The value of a JavaScript expression.
    pub fn evaluate(&self, expression: &str) -> Value {
        let script = json!({"script": format!("return {expression}"), "args": []});
        self.call("POST", "/execute/sync", script)
    }

    /// Waits until the first element that `selector` matches is visible and shows `text`.
    #[track_caller]
    pub fn expect(&self, selector: &str, text: &str) {
        let shown = format!(
            "[document.querySelector({}) ?? []].flat().find(it => it.checkVisibility())?.innerText",
            json!(selector)
        );
        eventually(&format!("{selector} shows \"{text}\""), || {
            self.evaluate(&shown).as_str().is_some_and(|shown| shown.contains(text))
        });
    }

    /// Does to an element what a user would, as soon as a user could.
    #[track_caller]
    fn act(&self, selector: &str, action: &str, body: &Value) {
        eventually(&format!("{selector} can be used"), || {
            let wanted = json!({"using": "css selector", "value": format!("{selector}:enabled")});
            let found = self.call("POST", "/element", wanted);
            found["element-6066-11e4-a52e-4f735466cecf"].as_str().is_some_and(|id| {
                self.call("POST", &format!("/element/{id}/{action}"), body.clone()).is_null()
            })
        });
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        self.act(selector, "click", &json!({}));
    }

    #[track_caller]
    pub fn enter(&self, selector: &str, text: &str) {
        self.act(selector, "value", &json!({"text": format!("{text}\n")}));
    }

    /// Saves `target/tmp/NAME.png`, for people to look at.
    pub fn screenshot(&self, name: &str) {
        let image = self.call("GET", "/screenshot", Value::Null);
        let image = base64::engine::general_purpose::STANDARD.decode(image.as_str().unwrap());
        std::fs::write(format!("{}/{name}.png", env!("CARGO_TARGET_TMPDIR")), image.unwrap())
            .unwrap();
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Killing the driver alone would leave the browser running.
        self.call("DELETE", "", Value::Null);
    }
}
