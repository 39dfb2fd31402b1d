//! Numbers and histories in few characters.

use ratatui::text::Span;

use super::meter::History;

/// In five characters at most.
pub fn figure(value: f64) -> String {
    if value > 0.0 && value < 9.95 && (value - value.round()).abs() >= 0.05 {
        return format!("{value:.1}");
    }
    if value < 9999.5 {
        return format!("{value:.0}");
    }
    let (mut scaled, mut units) = (value / 1000.0, "kMGTPEZ".chars().peekable());
    while scaled >= 999.5 && units.next_if(|&unit| unit != 'Z').is_some() {
        scaled /= 1000.0;
    }
    let decimals = usize::from(scaled < 99.95) + usize::from(scaled < 9.995);
    format!("{scaled:.decimals$}{}", units.next().unwrap_or_default())
}

/// The last `width` values, scaled to the largest of them. Only zero gets the lowest mark.
pub fn sparkline(history: &History, width: usize) -> String {
    const MARKS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let values = history.0.iter().skip(history.0.len().saturating_sub(width));
    let most = values.clone().copied().fold(f32::MIN_POSITIVE, f32::max);
    let marks: String = values.map(|value| MARKS[((value / most * 7.0).ceil() as usize).min(7)]).collect();
    format!("{marks:>width$}")
}

/// On a terminal, where some letters take two.
pub fn cells(text: &str) -> usize {
    Span::raw(text).width()
}

/// `text` in exactly `width` cells.
pub fn fit(text: &str, width: usize) -> String {
    let mut text = text.to_owned();
    if cells(&text) > width {
        let ends = text.char_indices().map(|(end, _)| end);
        text.truncate(ends.take_while(|&end| cells(&text[..end]) < width).last().unwrap_or(0));
        text.extend((width > 0).then_some('…'));
    }
    let padding = " ".repeat(width.saturating_sub(cells(&text)));
    text + &padding
}
