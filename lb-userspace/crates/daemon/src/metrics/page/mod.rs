//! The status page. Its three files are part of the binary, and its script asks for `overview.json`.

mod losses;
mod overview;
mod troubles;

pub use losses::Losses;
pub use overview::overview;

/// Its media type and its text.
pub fn file(path: &str) -> Option<(&'static str, &'static str)> {
    match path {
        "/" => Some(("text/html; charset=utf-8", include_str!("index.html"))),
        "/page.css" => Some(("text/css; charset=utf-8", include_str!("page.css"))),
        "/page.js" => Some(("text/javascript; charset=utf-8", include_str!("page.js"))),
        _ => None,
    }
}
