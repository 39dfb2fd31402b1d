//! Takes over the terminal, and gives it back however the view ends.

use std::io;
use std::mem::ManuallyDrop;
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};

use lb_model::api::Status;
use lb_model::problem::Problem;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, KeyEvent};
use ratatui::text::Text;
use tokio::signal::unix::{SignalKind, signal};

use super::meter::Meter;
use super::view::View;
use super::{Readings, screen};

/// How late an answer may be before the figures are marked as old.
const GRACE: Duration = Duration::from_secs(2);

enum Event {
    Reading(Result<Box<Status>, Problem>, Instant),
    Key(KeyEvent),
    Redraw,
    Quit,
}

/// Its own `drop` would panic on a terminal that has been closed.
struct Terminal(ManuallyDrop<DefaultTerminal>);

impl Drop for Terminal {
    fn drop(&mut self) {
        self.0.show_cursor().ok();
        ratatui::try_restore().ok();
    }
}

fn watch_signals(events: &SyncSender<Event>) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    for kind in [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup(), SignalKind::quit()] {
        let _context = runtime.enter();
        let (mut signal, events) = (signal(kind)?, events.clone());
        runtime.spawn(async move {
            signal.recv().await;
            events.send(Event::Quit).ok();
        });
    }
    std::thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
    Ok(())
}

/// The daemon and the keyboard each have a thread, so that neither can hold up the other, or a signal.
pub fn show(mut meter: Meter, readings: Readings) -> io::Result<()> {
    let ((events, inbox), interval) = (mpsc::sync_channel(16), readings.interval);
    watch_signals(&events)?;
    let terminal = ratatui::try_init().inspect_err(|_| _ = ratatui::try_restore())?;
    let mut terminal = Terminal(ManuallyDrop::new(terminal));
    let for_keys = events.clone();
    std::thread::spawn(move || {
        readings
            .map(|it| Event::Reading(it.map(Box::new), Instant::now()))
            .try_for_each(|it| events.send(it).ok())
    });
    std::thread::spawn(move || {
        let next = || match event::read() {
            Ok(event::Event::Key(key)) => Event::Key(key),
            Ok(_) => Event::Redraw,
            Err(_) => Event::Quit,
        };
        while for_keys.send(next()).is_ok() {}
    });

    let (mut view, mut failure) = (View::default(), None::<Problem>);
    loop {
        let is_late = meter.read_at.elapsed() > interval + GRACE;
        let outage =
            failure.as_ref().map(|it| &*it.error).or(is_late.then_some("the daemon does not answer"));
        terminal.0.draw(|frame| {
            let area = frame.area();
            let lines = screen::lines(&meter, &mut view, outage, area.width.into(), area.height.into());
            frame.render_widget(Text::from(lines), area);
        })?;
        let first = inbox.recv_timeout(Duration::from_secs(1)).unwrap_or(Event::Redraw);
        for event in std::iter::once(first).chain(inbox.try_iter()) {
            match event {
                Event::Reading(Ok(status), at) => {
                    meter.record(*status, at);
                    failure = None;
                }
                Event::Reading(Err(problem), _) => failure = Some(problem),
                Event::Key(key) if view.press(key) => {}
                Event::Key(_) | Event::Quit => return Ok(()),
                Event::Redraw => {}
            }
        }
    }
}
