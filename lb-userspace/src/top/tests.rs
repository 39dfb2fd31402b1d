use std::time::{Duration, Instant};

use lb_model::api::Status;
use serde_json::json;

use super::figures::{figure, fit, sparkline};
use super::meter::{History, Meter, Rates};
use super::screen;
use super::view::View;

/// Each backend is the last number of its address, and its packets. Those with an odd number drain.
fn status(backends: &[(u8, u64)]) -> Status {
    let backend = |&(number, packets): &(u8, u64)| {
        json!({
            "address": format!("2001:db8:aaaa:bbbb:cccc:dddd:eeee:{number}"), "weight": 1, "health": "down",
            "state": if number % 2 == 1 { "draining" } else { "active" },
            "failure": "it answered \u{1b}[2J\u{9b}\r\n大大大大大大大大大大大大大大大大大大大大大大大大",
            "slots": 0, "flows": u32::MAX, "idle_flows": 0,
            "new_flows": packets / 10, "packets": packets, "bytes": packets * 100,
        })
    };
    serde_json::from_value(json!({
        "version": "1", "ready": true, "drained": false, "overrides": [], "drops": { "no_backend": u64::MAX },
        "interfaces": [{ "name": "e\u{1b}]0;x\u{7}", "up": true }],
        "flow_table": { "max_flows": 0, "entries": 0, "used": 0, "untracked": 1, "skipped_syns": 0 },
        "services": [{
            "name": "w".repeat(64), "vips": [], "mode": "l2", "algorithm": "maglev", "affinity": "flow",
            "tracking": "flows", "on_down": "keep", "when_all_down": "drop", "trying_all": false, "second_chance": false, "checks": [],
            "table_digest": "", "backends": backends.iter().map(backend).collect::<Vec<_>>(),
        }],
    }))
    .unwrap()
}

#[test]
fn rates_survive_new_backends_and_counters_that_start_again() {
    let start = Instant::now();
    let mut meter = Meter::new(status(&[(2, 1000), (4, 5000)]), start);
    meter.record(status(&[(6, 9000), (4, 200), (2, 1600)]), start + Duration::from_secs(2));
    assert_eq!(meter.rows.iter().map(|row| row.rates.packets).collect::<Vec<_>>(), [0.0, 100.0, 300.0]);
    assert_eq!(meter.total, Some(Rates { packets: 400.0, bytes: 40_000.0, new_flows: 40.0 }));
}

#[test]
fn every_size_gets_a_screen_that_fits_and_holds_only_text() {
    let backends: Vec<_> = (0..9).map(|number| (number, 1)).collect();
    for meter in [&backends[..], &[]].map(|it| Meter::new(status(it), Instant::now())) {
        for (width, height) in
            [0, 1, 2, 7, 20, 41, 80, 300].into_iter().flat_map(|w| (0..30).map(move |h| (w, h)))
        {
            for shows_drops in [false, true] {
                let mut view = View::default();
                view.shows_drops = shows_drops;
                let lines = screen::lines(&meter, &mut view, None, width, height);
                assert_eq!(lines.len(), height.max(2), "{width}×{height}");
                assert!(lines.iter().all(|line| !line.to_string().contains(char::is_control)));
                assert!(width < 80 || lines.iter().all(|line| line.width() <= width), "{lines:#?}");
            }
        }
    }
}

#[test]
fn figures_and_names_keep_to_their_columns() {
    let figures = [0.0, 0.5, 9.96, 9999.4, 9999.5, 999_499.0, 999_500.0, 1.8e19].map(figure);
    assert_eq!(figures, ["0", "0.5", "10", "9999", "10.0k", "999k", "1.00M", "18.0E"]);
    assert_eq!([fit("大池", 5), fit("大池大", 4), fit("abc", 2), fit("a", 0)], ["大池 ", "大… ", "a…", ""]);
    assert_eq!(sparkline(&History([900.0, 0.0, 1.0, 100.0].into()), 3), "▁▂█");
}
