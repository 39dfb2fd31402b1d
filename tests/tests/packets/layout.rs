//! The pinned maps of every layout version must open whole.
//!
//! A fixture has a line `map NAME VALUE_SIZE ENTRIES` for each map, followed by `INDEX WORD COUNT` for each run of equal
//! words that are not zero. `LB_RECORD=1` writes the one of the present version; a released one must never change.

use std::fmt::Write;
use std::fs;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use lb_common::LAYOUT_VERSION;
use lb_tests::{Bench, Family, Signal, VIP, eventually};
use lb_userspace::internal::dataplane::sys;
use memmap2::{MmapMut, MmapOptions};

use crate::build::ACK;
use crate::flows::{backend, connect, web};
use crate::rig::Rig;

const FLOWS: u32 = 40;
/// These have a part for each possible CPU. A fixture has the first.
const PER_CPU: [&str; 2] = ["lb_traffic", "lb_cpus"];

fn config(backends: &str) -> String {
    let vips = Family::BOTH.map(|family| VIP.at(family, 80).to_string());
    format!(
        "interfaces = ['eth0']\nmax_flows = 1000\nmax_services = 2\n[[service]]\nname = 'web'\nvip = {vips:?}\nmode = 'ipip'\ncheck = 'none'\nbackends = [{backends}]"
    )
}

fn final_config() -> String {
    config(&format!("{{ address = '{}', weight = 0 }}, '{}'", backend(0), backend(1)))
}

fn cpus(name: &str) -> u32 {
    let possible = fs::read_to_string("/sys/devices/system/cpu/possible").unwrap();
    if PER_CPU.contains(&name) {
        possible.trim().rsplit('-').next().unwrap().parse::<u32>().unwrap() + 1
    } else {
        1
    }
}

fn map(fd: &OwnedFd, len: u32) -> MmapMut {
    // SAFETY: no daemon runs, and no packet arrives, while a fixture is read or written.
    unsafe { MmapOptions::new().len(len as usize).map_mut(fd) }.unwrap()
}

/// Its flows are all with the first backend, and its table is all the second's.
fn record(path: &Path) {
    let mut first_cpu = nix::sched::CpuSet::new();
    first_cpu
        .set(0)
        .and_then(|()| nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &first_cpu))
        .unwrap();
    let mut rig = Rig::new(0, &config(&format!("'{}'", backend(0))));
    (0..FLOWS).for_each(|number| _ = connect(&rig, web(number)));
    rig.bench.write_config(&final_config());
    rig.bench.lb("reload");
    eventually("the sweep", || dump(&rig.bench).lines().count() < 1000);
    rig.bench.stop(Signal::SIGUSR2);
    fs::write(path, dump(&rig.bench)).unwrap();
}

fn dump(bench: &Bench) -> String {
    let mut text = String::new();
    let mut names: Vec<_> = fs::read_dir(bench.balancer.pin_dir())
        .unwrap()
        .map(|it| it.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    for name in names
        .iter()
        .filter(|name| !["lb_link", "lb_entry", "lb_stages"].iter().any(|stem| name.starts_with(stem)))
    {
        let fd = sys::open_pin(&bench.balancer.pin_dir().join(name)).unwrap();
        let info = sys::map_info(fd.as_fd()).unwrap();
        let (entries, mut index) = (info.entries / cpus(name), 0);
        writeln!(text, "map {name} {} {entries}", info.value_size).unwrap();
        for run in map(&fd, info.value_size * entries).as_chunks::<8>().0.chunk_by(|a, b| a == b) {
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
        let (size, entries) = (size.parse().unwrap(), entries.parse::<u32>().unwrap() * cpus(name));
        let fd = sys::create_array(name, size, entries).unwrap();
        let mut memory = map(&fd, size * entries);
        for [index, word, count] in lines {
            let run = &mut memory.as_chunks_mut::<8>().0[index.parse().unwrap()..][..count.parse().unwrap()];
            run.fill(u64::from_str_radix(word, 16).unwrap().to_le_bytes());
        }
        sys::pin(&fd, &pin_dir.join(name)).unwrap();
    }
}

#[test]
fn the_pins_of_each_version_are_adopted() {
    let path = |version| format!("fixtures/pins/{version}.txt");
    if std::env::var_os("LB_RECORD").is_some() {
        record(path(LAYOUT_VERSION).as_ref());
    }
    for version in 1..=LAYOUT_VERSION {
        let bench = Bench::new(Family::V4, 0);
        restore(&fs::read_to_string(path(version)).unwrap(), &bench.balancer.pin_dir());
        let rig = Rig::start(bench, &final_config());
        let first = rig.bench.status().services.remove(0).backends.remove(0);
        assert_eq!((first.flows + first.idle_flows, first.packets), (FLOWS, u64::from(2 * FLOWS)));
        assert!((0..FLOWS).all(|number| rig.send(&web(number).tcp(ACK, 0)) == backend(0)));
        assert_eq!(connect(&rig, web(FLOWS)), backend(1));
    }
}
