//! What the user has chosen to see, and the keys that choose it.

use lb_model::api::BackendState;
use lb_model::plan::Health;
use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::meter::{Meter, Row};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Column {
    /// As sort order: the config's.
    #[default]
    Service,
    Backend,
    State,
    Share,
    Flows,
    NewFlows,
    Packets,
    Bits,
}

impl Column {
    pub const ALL: [Self; 8] = [
        Self::Service,
        Self::Backend,
        Self::State,
        Self::Share,
        Self::Flows,
        Self::NewFlows,
        Self::Packets,
        Self::Bits,
    ];
}

/// A backend's state and health in one. The worst come first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum State {
    Down,
    NoHop,
    Pending,
    Draining,
    Drained,
    Ramping,
    Unchecked,
    Up,
}

impl State {
    pub fn of(row: &Row) -> Self {
        match (row.backend.state, row.backend.health) {
            (BackendState::Draining, _) if row.backend.flows == 0 => Self::Drained,
            (BackendState::Draining, _) => Self::Draining,
            (_, Health::Down) => Self::Down,
            (_, Health::Pending) => Self::Pending,
            _ if row.backend.next_hop.is_none() => Self::NoHop,
            _ if row.backend.ramp.is_some() => Self::Ramping,
            (_, Health::Unchecked) => Self::Unchecked,
            (_, Health::Up) => Self::Up,
        }
    }

    pub fn word(self) -> &'static str {
        match self {
            Self::Down => "down",
            Self::NoHop => "no hop",
            Self::Pending => "pending",
            Self::Draining => "draining",
            Self::Drained => "drained",
            Self::Ramping => "ramping",
            Self::Unchecked => "unchecked",
            Self::Up => "up",
        }
    }
}

#[derive(Default)]
pub struct View {
    pub sort: Column,
    pub is_reversed: bool,
    pub filter: String,
    pub is_typing: bool,
    /// The table lists drop reasons in place of backends.
    pub shows_drops: bool,
    pub cursor: usize,
    /// The first row on the screen, and how many fit.
    top: usize,
    page: usize,
}

impl View {
    /// Returns whether to go on.
    pub fn press(&mut self, key: KeyEvent) -> bool {
        let turn = |by: usize| Column::ALL[(self.sort as usize + by) % Column::ALL.len()];
        let before = (self.sort, self.is_reversed, self.filter.len(), self.shows_drops);
        match key.code {
            KeyCode::Char(letter) if key.modifiers.contains(KeyModifiers::CONTROL) => return letter != 'c',
            KeyCode::Char(letter) if self.is_typing => self.filter.extend(letter.to_lowercase()),
            KeyCode::Backspace if self.is_typing => _ = self.filter.pop(),
            KeyCode::Enter => self.is_typing = false,
            KeyCode::Esc => (self.filter, self.is_typing) = (String::new(), false),
            KeyCode::Char('q') => return false,
            KeyCode::Char('/') => self.is_typing = true,
            KeyCode::Char('s') | KeyCode::Right => self.sort = turn(1),
            KeyCode::Char('S') | KeyCode::Left => self.sort = turn(Column::ALL.len() - 1),
            KeyCode::Char('r') => self.is_reversed ^= true,
            KeyCode::Char('d') | KeyCode::Tab => self.shows_drops ^= true,
            KeyCode::Char('j') | KeyCode::Down => self.cursor = self.cursor.saturating_add(1),
            KeyCode::Char('k') | KeyCode::Up => self.cursor = self.cursor.saturating_sub(1),
            KeyCode::Char(' ') | KeyCode::PageDown => self.cursor = self.cursor.saturating_add(self.page),
            KeyCode::PageUp => self.cursor = self.cursor.saturating_sub(self.page),
            KeyCode::Char('g') | KeyCode::Home => self.cursor = 0,
            KeyCode::Char('G') | KeyCode::End => self.cursor = usize::MAX,
            _ => {}
        }
        if before != (self.sort, self.is_reversed, self.filter.len(), self.shows_drops) {
            self.cursor = 0;
        }
        true
    }

    /// Whether every word of the filter is in `text`.
    pub fn admits(&self, text: impl FnOnce() -> String) -> bool {
        self.filter.is_empty() || {
            let text = text().to_lowercase();
            self.filter.split_whitespace().all(|word| text.contains(word))
        }
    }

    pub fn rows<'a>(&self, meter: &'a Meter) -> Vec<&'a Row> {
        let text = |row: &Row| format!("{} {} {}", row.service, row.backend.backend(), State::of(row).word());
        let mut rows: Vec<_> = meter.rows.iter().filter(|row| self.admits(|| text(row))).collect();
        rows.sort_by(|a, b| match self.sort {
            Column::Service => std::cmp::Ordering::Equal,
            Column::Backend => a.backend.backend().cmp(&b.backend.backend()),
            Column::State => State::of(a).cmp(&State::of(b)),
            Column::Share => b.backend.slots.cmp(&a.backend.slots),
            Column::Flows => b.backend.flows.cmp(&a.backend.flows),
            Column::NewFlows => b.rates.new_flows.total_cmp(&a.rates.new_flows),
            Column::Packets => b.rates.packets.total_cmp(&a.rates.packets),
            Column::Bits => b.rates.bytes.total_cmp(&a.rates.bytes),
        });
        if self.is_reversed {
            rows.reverse();
        }
        rows
    }

    /// Which of `len` rows to show in `height` lines, so that the cursor is among them.
    pub fn scroll(&mut self, len: usize, height: usize) -> std::ops::Range<usize> {
        self.page = height.max(1);
        self.cursor = self.cursor.min(len.saturating_sub(1));
        self.top = self.top.clamp(self.cursor.saturating_sub(self.page - 1), self.cursor);
        self.top = self.top.min(len.saturating_sub(self.page));
        self.top..len.min(self.top + height)
    }
}
