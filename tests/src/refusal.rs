//! A command that failed.

use std::process::Command;

#[derive(Debug)]
pub struct Refusal {
    pub code: Option<i32>,
    pub message: String,
}

impl Refusal {
    /// A daemon that starts when it should not is killed, and fails the test.
    #[track_caller]
    pub fn of(command: &mut Command) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut process = crate::Process::start(command, &folder.path().join("log")).unwrap();
        let code = process.wait().unwrap_or_else(|error| panic!("{error}: {}", process.log())).code();
        Self { code, message: process.log() }
    }

    /// It must be one message, with these words and a remedy.
    #[track_caller]
    pub fn says(&self, code: i32, words: &str) {
        let message = &self.message;
        assert!(
            self.code == Some(code) && message.contains(words),
            "expected exit {code} and {words:?}: {self:#?}"
        );
        assert_eq!(message.lines().filter(|line| line.starts_with("error: ")).count(), 1, "{message}");
        assert!(message.contains("help"), "{message}");
    }
}
