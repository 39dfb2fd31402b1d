//! The history's two files in the state directory, with one event a line.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use lb_model::api::Event;
use lb_model::versioned;

/// Of each file, in memory too. A file grows to twice that before it is cut back.
pub const EVENTS_KEPT: usize = 5000;
/// The history leaves the last of a disk to the files that the daemon needs.
const LEAST_FREE_BYTES: u64 = 16 << 20;
const MAX_FILE_BYTES: u64 = 64 << 20;

pub struct EventLog {
    path: PathBuf,
    /// None if the file may end in a part of a line, or lack events, and so must be written anew.
    lines: Option<usize>,
}

impl EventLog {
    /// That of `Event::is_deliberate`, or of the rest, with the events that it has. What cannot be read is left out.
    pub fn open(folder: &Path, is_deliberate: bool) -> (Self, Vec<Event>) {
        let path = folder.join(if is_deliberate { "events-changes.jsonl" } else { "events-health.jsonl" });
        let (mut events, mut is_whole) = (Vec::new(), false);
        // Opening a FIFO would block.
        if path.is_file()
            && let Ok(file) = File::open(&path)
        {
            let (mut reader, mut line) = (BufReader::new(file.take(MAX_FILE_BYTES)), Vec::new());
            is_whole = true;
            while reader.read_until(b'\n', &mut line).is_ok_and(|len| len > 0) {
                let event = versioned::decode::<Event>(&line, "", "").ok();
                is_whole &= event.is_some() && line.ends_with(b"\n");
                events.extend(event);
                line.clear();
            }
        }
        let lines = is_whole.then_some(events.len());
        events.sort_by_key(|event| event.id);
        events.drain(..events.len().saturating_sub(EVENTS_KEPT));
        (Self { path, lines }, events)
    }

    /// Adds the `new` events. If it must write the file anew, it asks for `all`.
    pub fn write(&mut self, new: &[Event], all: impl FnOnce() -> Vec<Event>) -> io::Result<()> {
        let lines =
            self.lines.take().map(|lines| lines + new.len()).filter(|&lines| lines <= 2 * EVENTS_KEPT);
        let disk = nix::sys::statvfs::statvfs(self.path.parent().unwrap_or(&self.path))?;
        if disk.blocks_available().saturating_mul(disk.fragment_size()) < LEAST_FREE_BYTES {
            return Err(io::Error::other(format!(
                "its disk has less than {} MiB free",
                LEAST_FREE_BYTES >> 20
            )));
        }
        let store = |mut file: File, events: &[Event]| {
            let text: Vec<_> =
                events.iter().map(|event| versioned::encode(event).to_string() + "\n").collect();
            file.write_all(text.concat().as_bytes()).and_then(|()| file.sync_data())
        };
        if lines.is_some() {
            store(File::options().append(true).open(&self.path)?, new)?;
            self.lines = lines;
            return Ok(());
        }
        let (all, draft) = (all(), self.path.with_extension("new"));
        fs::remove_file(&draft).ok();
        let written = File::options()
            .write(true)
            .create_new(true)
            .mode(0o640)
            .open(&draft)
            .and_then(|file| store(file, &all));
        written
            .and_then(|()| fs::rename(&draft, &self.path))
            .inspect_err(|_| drop(fs::remove_file(&draft)))?;
        self.lines = Some(all.len());
        Ok(())
    }
}

/// Both files' events, the oldest first. It needs no daemon.
pub fn read_all(folder: &Path) -> Vec<Event> {
    let mut events = [true, false].map(|is_deliberate| EventLog::open(folder, is_deliberate).1).concat();
    events.sort_by_key(|event| event.id);
    events
}

#[cfg(test)]
mod tests {
    use lb_model::api::EventKind;

    use super::*;

    #[test]
    fn the_stored_form_of_version_1_opens() {
        let events = read_all(Path::new("../../../tests/fixtures/events/1"));
        let seen: Vec<_> =
            events.iter().map(|it| (it.kind, it.user.as_deref(), it.public_text.is_some())).collect();
        assert_eq!(
            seen,
            [
                (EventKind::Change, Some("root"), false),
                (EventKind::Health, None, false),
                (EventKind::Change, Some("root"), true)
            ]
        );
    }

    #[test]
    fn a_file_stays_bounded_and_is_mended_after_a_torn_line() {
        let folder = tempfile::tempdir().unwrap();
        let events: Vec<_> = (0..3 * EVENTS_KEPT as u64)
            .map(|id| Event { id, ..Event::new(EventKind::Health, "down") })
            .collect();
        let mut log = EventLog::open(folder.path(), false).0;
        for end in (1000..=events.len()).step_by(1000) {
            log.write(&events[end - 1000..end], || events[end.saturating_sub(EVENTS_KEPT)..end].to_vec())
                .unwrap();
        }
        let text = fs::read_to_string(&log.path).unwrap();
        assert!(
            text.lines().count() <= 2 * EVENTS_KEPT && read_all(folder.path()) == events[2 * EVENTS_KEPT..]
        );
        fs::write(&log.path, &text[..text.len() - 9]).unwrap();
        let (mut log, kept) = EventLog::open(folder.path(), false);
        log.write(&events[..1], || kept.clone()).unwrap();
        assert!(
            fs::read_to_string(&log.path).unwrap().lines().all(|line| line.ends_with('}'))
                && kept.len() == EVENTS_KEPT
        );
    }
}
