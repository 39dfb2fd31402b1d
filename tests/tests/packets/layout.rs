//! The pinned maps of every layout version must open whole.
//!
//! A fixture has a line `map NAME VALUE_SIZE ENTRIES` for each map, followed by `INDEX WORD COUNT` for each run of equal
//! words that are not zero. `LB_RECORD=1` writes the one of the present version; a released one must never change.

use std::fmt::Write;
use std::fs;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::atomic::Ordering;

use lb_common::LAYOUT_VERSION;
use lb_common::table::Table;
use lb_tests::{
    Bench, Family, Signal, Step, VIP, binary, eventually, kill_start_after, kill_start_before, scaled,
};
use lb_userspace::internal::dataplane::{Mapped, sys};
use memmap2::{MmapMut, MmapOptions};

use crate::build::ACK;
use crate::flows::{backend, connect, web};
use crate::rig::{Rig, move_to_cpu};

const FLOWS: u32 = 40;
/// From version 2 on, the fixture also has this many flows of the second backend whose notes are still queued.
const QUEUED_FLOWS: u32 = 3;
/// These have a part for each possible CPU, and this many entries after those. A fixture has the first CPU's.
const PER_CPU: [(&str, u32); 4] =
    [("lb_service_drops", 0), ("lb_traffic", 0), ("lb_cpus", 0), ("lb_percpu", 2)];

fn config(backends: &str) -> String {
    let vips = Family::BOTH.map(|family| VIP.at(family, 80).to_string());
    format!(
        "interfaces = ['eth0']\nmax_flows = 1000\nmax_services = 2\n[[service]]\nname = 'web'\nvip = {vips:?}\nmode = 'ipip'\ncheck = 'none'\nbackends = [{backends}]"
    )
}

fn final_config() -> String {
    config(&format!("{{ address = '{}', weight = 0 }}, '{}'", backend(0), backend(1)))
}

/// How many times a map has the entries of a fixture, and how many more it has.
fn copies(name: &str) -> (u32, u32) {
    let Some(&(_, extra)) = PER_CPU.iter().find(|(per_cpu, _)| *per_cpu == name) else { return (1, 0) };
    let possible = fs::read_to_string("/sys/devices/system/cpu/possible").unwrap();
    (possible.trim().rsplit('-').next().unwrap().parse::<u32>().unwrap() + 1, extra)
}

fn map(fd: &OwnedFd, len: u32) -> MmapMut {
    // SAFETY: no daemon runs, and no packet arrives, while a fixture is read or written.
    unsafe { MmapOptions::new().len(len as usize).map_mut(fd) }.unwrap()
}

/// Its flows are all with the first backend, and its table is all the second's.
fn record(path: &Path) {
    move_to_cpu(0);
    let mut rig = Rig::new(0, &config(&format!("'{}'", backend(0))));
    (0..FLOWS).for_each(|number| _ = connect(&rig, web(number)));
    rig.bench.write_config(&final_config());
    rig.bench.lb("reload");
    eventually("the sweep", || rig.mixed_slots() <= FLOWS as usize);
    rig.empty_queues();
    rig.bench.stop(Signal::SIGUSR2);
    rig.defer_notes();
    (0..QUEUED_FLOWS).for_each(|number| _ = rig.send(&web(1000 + number).tcp(ACK, 0)));
    assert_eq!(rig.queued_notes(), u64::from(QUEUED_FLOWS));
    fs::write(path, dump(&rig.bench)).unwrap();
}

/// Each map with its line in a fixture, and the bytes that a fixture has of it.
fn maps(bench: &Bench) -> Vec<(OwnedFd, String, u32)> {
    let pins = fs::read_dir(bench.balancer.pin_dir()).unwrap();
    let mut names: Vec<_> = pins.map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
    names.retain(|name| {
        !["lb_link", "lb_entry", "lb_stages", "lb_state_dir"].iter().any(|stem| name.starts_with(stem))
    });
    names.sort();
    let open = |name: String| {
        let fd = sys::open_pin(&bench.balancer.pin_dir().join(&name)).unwrap();
        let (info, (copies, extra)) = (sys::map_info(fd.as_fd()).unwrap(), copies(&name));
        let entries = (info.entries - extra) / copies;
        (fd, format!("map {name} {} {entries}", info.value_size), info.value_size * entries)
    };
    names.into_iter().map(open).collect()
}

fn dump(bench: &Bench) -> String {
    let mut text = String::new();
    for (fd, line, len) in maps(bench) {
        writeln!(text, "{line}").unwrap();
        let mut index = 0;
        for run in map(&fd, len).as_chunks::<8>().0.chunk_by(|a, b| a == b) {
            if run[0] != [0; 8] {
                writeln!(text, "{index} {:x} {}", u64::from_le_bytes(run[0]), run.len()).unwrap();
            }
            index += run.len();
        }
    }
    text
}

fn restore(fixture: &str, pin_dir: &Path) {
    fs::create_dir(pin_dir).unwrap();
    for section in fixture.split("map ").skip(1) {
        let mut lines =
            section.lines().map(|line| <[&str; 3]>::try_from(line.split(' ').collect::<Vec<_>>()).unwrap());
        let [name, size, entries] = lines.next().unwrap();
        let (size, entries) =
            (size.parse().unwrap(), entries.parse::<u32>().unwrap() * copies(name).0 + copies(name).1);
        let fd = sys::create_array(name, size, entries).unwrap();
        let mut memory = map(&fd, size * entries);
        for [index, word, count] in lines {
            let run = &mut memory.as_chunks_mut::<8>().0[index.parse().unwrap()..][..count.parse().unwrap()];
            run.fill(u64::from_str_radix(word, 16).unwrap().to_le_bytes());
        }
        sys::pin(&fd, &pin_dir.join(name)).unwrap();
    }
}

fn fixture(version: u32) -> String {
    format!("fixtures/pins/{version}.txt")
}

/// With the pins of a fixture, and no daemon yet.
fn restored(version: u32) -> Bench {
    let bench = Bench::new(Family::V4, 0);
    restore(&fs::read_to_string(fixture(version)).unwrap(), &bench.balancer.pin_dir());
    bench.write_config(&final_config());
    bench
}

/// Starts the daemon, which must have all that the fixture holds.
fn assert_adopted(bench: Bench, version: u32) {
    let rig = Rig::start(bench, &final_config());
    let [first, second] = rig.bench.status().services.remove(0).backends.try_into().ok().unwrap();
    assert_eq!((first.flows + first.idle_flows, first.packets), (FLOWS, u64::from(2 * FLOWS)));
    assert_eq!(
        (first.new_flows, second.new_flows),
        (FLOWS.into(), if version > 1 { QUEUED_FLOWS.into() } else { 0 })
    );
    assert!((0..FLOWS).all(|number| rig.send(&web(number).tcp(ACK, 0)) == backend(0)));
    assert_eq!(connect(&rig, web(FLOWS)), backend(1));

    let pins = rig.bench.balancer.pin_dir();
    assert_eq!(
        Mapped::<u64>::open(&pins.join("lb_version"), None).unwrap().get(0),
        u64::from(LAYOUT_VERSION)
    );
    let present = fs::read_to_string(fixture(LAYOUT_VERSION)).unwrap();
    let expected: Vec<_> = present.lines().filter(|line| line.starts_with("map ")).collect();
    assert_eq!(maps(&rig.bench).into_iter().map(|(_, line, _)| line).collect::<Vec<_>>(), expected);
}

#[test]
fn the_pins_of_each_version_are_adopted() {
    if std::env::var_os("LB_RECORD").is_some() {
        record(fixture(LAYOUT_VERSION).as_ref());
    }
    (1..=LAYOUT_VERSION).for_each(|version| assert_adopted(restored(version), version));
}

/// Version 1 left a slot unmarked when `max_load` or a VIP's move put a flow elsewhere.
#[test]
fn flows_that_version_1_did_not_mark_keep_their_backend() {
    let bench = restored(1);
    let tables = Mapped::<Table>::open(&bench.balancer.pin_dir().join("lb_tables_0"), None).unwrap();
    for word in tables.all_words() {
        word.fetch_and(0x7fff_7fff_7fff_7fff, Ordering::SeqCst);
    }
    assert_adopted(bench, 1);
}

/// A fixture has no program, so `cargo xtask upgrade` shows that packets are forwarded meanwhile.
#[test]
fn a_migration_that_is_killed_at_any_step_ends_at_the_next_start() {
    for version in 1..LAYOUT_VERSION {
        // Each start takes long on an emulated CPU, so there it tries every tenth step.
        let mut kinds = Vec::new();
        for steps in (0..).step_by(10 / scaled(10)) {
            let bench = restored(version);
            kinds.push(kill_start_after(steps, &bench.balancer, &binary()));
            assert_adopted(bench, version);
            if kinds.last() == Some(&Step::Ready) {
                break;
            }
        }
        assert!(kinds.len() > scaled(10), "{kinds:?}");
        // Every tenth step may miss them all.
        if !kinds.contains(&Step::Pin) {
            let bench = restored(version);
            kill_start_before(Step::Pin, &bench.balancer, &binary());
            assert_adopted(bench, version);
        }
    }
}
