//! Real Chromium, driven over `WebDriver`.

use std::path::Path;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Host, Process, eventually, shell};

const DRIVER: &str = "http://127.0.0.1:9515";

pub struct Browser {
    host: Host,
    session: String,
    _driver: Process,
    folder: TempDir,
}

impl Browser {
    pub const TAB: char = '\u{e004}';
    pub const ENTER: char = '\u{e007}';

    pub fn open(host: &Host, url: &str) -> Self {
        let folder = TempDir::new().unwrap();
        // All of Chromium's processes end with their namespace.
        let mut command = host.command("unshare");
        command.args(["--pid", "--kill-child", "--mount-proc", "chromedriver", "--port=9515"]);
        command.env("HOME", folder.path()).env("TMPDIR", folder.path());
        let driver = Process::start(&mut command, &folder.path().join("log")).unwrap();
        eventually("chromedriver", || driver.log().contains("started successfully"));
        let mut browser = Self { host: host.clone(), session: String::new(), _driver: driver, folder };
        let flags = [
            "headless",
            "no-sandbox",
            "no-proxy-server",
            "disable-gpu",
            "hide-scrollbars",
            "disable-dev-shm-usage",
        ];
        let options =
            json!({ "goog:chromeOptions": { "args": flags }, "goog:loggingPrefs": { "browser": "ALL" } });
        let session = browser.post("", &json!({ "capabilities": { "alwaysMatch": options } }));
        browser.session = format!("/{}", session["sessionId"].as_str().unwrap());
        browser.resize(1100, 900);
        browser.post("/url", &json!({ "url": url }));
        browser
    }

    #[track_caller]
    fn post(&self, path: &str, body: &Value) -> Value {
        let mut curl = self.host.command("curl");
        curl.args(["-s", "-m", "100", "--noproxy", "*", "--json", &body.to_string()]);
        let output = curl.arg(format!("{DRIVER}/session{}{path}", self.session)).output().unwrap();
        let answer = serde_json::from_slice::<Value>(&output.stdout).unwrap()["value"].take();
        assert!(answer.get("error").is_none(), "{path} {body}: {answer}");
        answer
    }

    #[track_caller]
    fn devtools(&self, command: &str, parameters: &Value) -> Value {
        self.post("/goog/cdp/execute", &json!({ "cmd": command, "params": parameters }))
    }

    /// The value of a JavaScript expression.
    #[track_caller]
    pub fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", &json!({ "script": format!("return {expression}"), "args": [] }))
    }

    /// What a reader sees of the first element that a CSS selector picks.
    #[track_caller]
    pub fn text(&self, selector: &str) -> String {
        self.evaluate(&format!("document.querySelector({selector:?})?.innerText ?? ''"))
            .as_str()
            .unwrap()
            .into()
    }

    #[track_caller]
    pub fn await_text(&self, selector: &str, wanted: &str) {
        eventually(&format!("{wanted:?} in {selector}"), || self.text(selector).contains(wanted));
    }

    #[track_caller]
    pub fn count(&self, selector: &str) -> u64 {
        self.evaluate(&format!("document.querySelectorAll({selector:?}).length")).as_u64().unwrap()
    }

    pub fn press(&self, keys: &str) {
        let stroke = |key: char| ["keyDown", "keyUp"].map(|kind| json!({ "type": kind, "value": key }));
        let actions: Value = keys.chars().flat_map(stroke).collect();
        self.post(
            "/actions",
            &json!({ "actions": [{ "type": "key", "id": "keyboard", "actions": actions }] }),
        );
    }

    pub fn resize(&self, width: u32, height: u32) {
        let screen =
            json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 600 });
        self.devtools("Emulation.setDeviceMetricsOverride", &screen);
    }

    /// The console's messages since the last call.
    pub fn console(&self) -> Value {
        self.post("/se/log", &json!({ "type": "browser" }))
    }

    pub fn save_screenshot(&self, file: &Path) {
        let (picture, text) =
            (self.devtools("Page.captureScreenshot", &json!({})), self.folder.path().join("picture"));
        std::fs::write(&text, picture["data"].as_str().unwrap()).unwrap();
        shell(&self.host, &format!("base64 -d '{}' > '{}'", text.display(), file.display()));
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() && !self.session.is_empty() {
            std::thread::scope(|scope| {
                // In a thread of its own, since a second panic in this one would end all the tests.
                let show = || eprintln!("--- the page\n{:.3000}\n{}", self.text("body"), self.console());
                scope.spawn(show).join().ok();
            });
        }
    }
}
