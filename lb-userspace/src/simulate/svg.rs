//! The few shapes that the pictures are made of.

use std::f64::consts::TAU;
use std::ops::Range;

pub const WIDTH: f64 = 900.0;
pub const INK: &str = "#1f2328";

#[derive(Clone, Copy)]
pub enum Style {
    Title,
    Heading,
    Label,
    Centred,
    Note,
}

#[derive(Default)]
pub struct Svg(Vec<String>);

impl Svg {
    pub fn text(&mut self, (x, y): (f64, f64), style: Style, text: &str) {
        let style = match style {
            Style::Title => r#" font-size="18" font-weight="bold""#,
            Style::Heading => r#" font-weight="bold""#,
            Style::Label => "",
            Style::Centred => r#" text-anchor="middle""#,
            Style::Note => r##" font-size="12" fill="#59636e""##,
        };
        let text = text.replace('&', "&amp;").replace('<', "&lt;");
        self.0.push(format!(r#"<text x="{x:.1}" y="{y:.1}"{style}>{text}</text>"#));
    }

    pub fn rectangle(&mut self, (x, y): (f64, f64), (width, height): (f64, f64), colour: &str) {
        self.0.push(format!(
            r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}" fill="{colour}"/>"#
        ));
    }

    /// Parts of a circle, in turns clockwise from the top.
    pub fn arcs(&mut self, (x, y): (f64, f64), radius: f64, width: f64, colour: &str, arcs: &[Range<f64>]) {
        let at = |turn: f64| {
            format!("{:.1} {:.1}", x + radius * (turn * TAU).sin(), y - radius * (turn * TAU).cos())
        };
        let arc = |arc: &Range<f64>| {
            let to = |turn| format!("A{radius} {radius} 0 0 1 {}", at(turn));
            // One command cannot draw a whole circle.
            let halfway =
                if arc.end - arc.start > 0.4 { to(arc.start.midpoint(arc.end)) } else { String::new() };
            ["M", &at(arc.start), &halfway, &to(arc.end)].concat()
        };
        let path: String = arcs.iter().map(arc).collect();
        if !path.is_empty() {
            self.0
                .push(format!(r#"<path fill="none" stroke="{colour}" stroke-width="{width}" d="{path}"/>"#));
        }
    }

    /// On white, so that it can be read on a dark page too.
    pub fn finish(self, height: f64) -> String {
        let size = format!(r#"width="{WIDTH}" height="{height}""#);
        let font = format!(r#"font-family="sans-serif" font-size="14" fill="{INK}""#);
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" {size} viewBox=\"0 0 {WIDTH} {height}\" {font}>\n\
             <rect {size} fill=\"white\"/>\n{}\n</svg>\n",
            self.0.join("\n")
        )
    }
}
