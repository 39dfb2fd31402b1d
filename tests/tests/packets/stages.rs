//! The stages: what the verifier makes of them, and how they are switched on, off and over.

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use aya::programs::{ProgramInfo, loaded_programs};
use lb_common::stage::{Feature, Stage};
use lb_tests::{Agent, Family, Process, Signal, Step, binary, eventually, kill_start_before};
use lb_userspace::internal::dataplane::sys;

use crate::build::{ACK, SYN, tagged};
use crate::flows::{connect, web};
use crate::rig::{Fate, Rig, flow};

/// A quarter of what the kernel allows, which leaves room for more features.
const VERIFIER_BUDGET: u32 = 250_000;

fn pins(rig: &Rig, stem: &str) -> Vec<PathBuf> {
    let all = std::fs::read_dir(rig.bench.balancer.pin_dir()).unwrap().map(|it| it.unwrap().path());
    all.filter(|pin| pin.file_name().unwrap().to_str().unwrap().starts_with(stem)).collect()
}

/// The id of the program in each slot that has one, by the stage's name.
fn slots(array: &Path) -> BTreeMap<&'static str, u32> {
    let array = sys::open_pin(array).unwrap();
    let in_slot = |&stage: &Stage| Some((stage.program(), sys::slot(array.as_fd(), stage as u32).unwrap()?));
    Stage::ALL.iter().filter_map(in_slot).collect()
}

#[track_caller]
fn only_array(rig: &Rig) -> PathBuf {
    let [array] = pins(rig, "lb_stages").try_into().unwrap();
    array
}

fn names(features: &[Feature]) -> Vec<&'static str> {
    let mut names: Vec<_> =
        Stage::ALL.iter().filter(|it| features.contains(&it.feature())).map(|it| it.program()).collect();
    names.sort_unstable();
    names
}

fn attached(rig: &Rig) -> u32 {
    rig.bench.balancer.host.link("eth0").unwrap().xdp.unwrap().program_id
}

fn start_trace(rig: &Rig) -> Process {
    let mut trace =
        Process::start(&mut rig.bench.balancer.command("trace"), &rig.bench.balancer.file("trace")).unwrap();
    let has_begun =
        || std::fs::read_to_string(rig.bench.balancer.file("trace")).ok().filter(|it| it.contains("tracing"));
    trace.wait_for("the trace", has_begun).unwrap();
    trace
}

fn assert_within_budget(ids: impl IntoIterator<Item = u32>) {
    let loaded: BTreeMap<u32, ProgramInfo> = loaded_programs().flatten().map(|it| (it.id(), it)).collect();
    let count = |program: &ProgramInfo| {
        (program.name_as_str().unwrap().to_owned(), program.verified_instruction_count().unwrap())
    };
    let counts: Vec<_> = ids.into_iter().map(|id| count(&loaded[&id])).collect();
    println!("instructions that the verifier follows: {counts:?}");
    assert!(counts.iter().all(|(_, count)| (1..=VERIFIER_BUDGET).contains(count)));
}

#[test]
fn features_switch_on_under_the_attached_program_and_fit_the_verifier() {
    let mut rig = Rig::of_one_service(1000, 1, "");
    let (program, array) = (attached(&rig), only_array(&rig));
    let filled = || slots(&array).into_keys().collect::<Vec<_>>();
    assert_eq!((filled(), pins(&rig, "lb_nat").len()), (names(&[Feature::Core]), 0));

    rig.bench.stop(Signal::SIGUSR2);
    rig.bench.daemon = Some(rig.bench.balancer.run("--config lb.toml --log-drops").unwrap());
    rig.bench.lb("service add nat 203.0.113.10:81 --mode fullnat");
    let config = std::fs::read_to_string(rig.bench.balancer.file("lb.toml")).unwrap();
    rig.bench.write_config(&format!("{config}\npersistence = '1m'\nclient_rate = 1000"));
    rig.bench.lb("reload");
    assert_eq!(connect(&rig, web(0)), rig.send(&web(0).tcp(ACK, 0)));
    let trace = start_trace(&rig);
    assert_eq!(
        filled(),
        names(&[
            Feature::Core,
            Feature::Nat,
            Feature::Pick,
            Feature::Guard,
            Feature::Trace,
            Feature::DropLog
        ])
    );
    assert_eq!((attached(&rig), only_array(&rig)), (program, array.clone()));

    // One packet through NAT's stages, the trace's and the log's.
    assert_eq!(
        rig.run_counted(&flow(Family::V4, 81, 0).tcp(SYN, 0).frame()),
        (Fate::Dropped, Some("no_backend"))
    );
    eventually("the trace's line", || trace.log().contains("no_backend"));
    eventually("the log's line", || rig.bench.log().contains("dropped a packet: no_backend"));

    let backend = rig.bench.site.add_host("agent", lb_tests::Addresses::backend(0)).unwrap();
    let _agent = Agent::unwrapping(&backend);
    let agent = backend.link("eth0").unwrap().xdp.unwrap().program_id;
    assert_within_budget(slots(&array).into_values().chain([program, agent]));

    drop(trace);
    rig.bench.write_config(&config);
    rig.bench.lb("reload");
    rig.bench.lb("service remove nat");
    eventually("the stages to go", || filled() == names(&[Feature::Core, Feature::DropLog]));
    assert_eq!((attached(&rig), pins(&rig, "lb_nat").len()), (program, 0));
}

/// Other maps need another set of programs, just as another release does. This one also has the code for a resize.
#[test]
fn a_new_program_set_fills_an_array_of_its_own_before_it_is_attached() {
    let mut rig = Rig::of_one_service(1000, 2, "");
    let (program, array, backend) = (attached(&rig), only_array(&rig), connect(&rig, web(0)));
    let before = slots(&array);
    rig.bench.stop(Signal::SIGUSR2);
    let config = std::fs::read_to_string(rig.bench.balancer.file("lb.toml")).unwrap();
    rig.bench.write_config(&config.replace("max_flows = 1000", "max_flows = 5000"));
    kill_start_before(Step::UpdateLink, &rig.bench.balancer, &binary());

    assert_eq!((attached(&rig), slots(&array)), (program, before.clone()));
    let [next] =
        pins(&rig, "lb_stages").into_iter().filter(|it| *it != array).collect::<Vec<_>>().try_into().unwrap();
    let next = slots(&next);
    assert!(next.keys().eq(before.keys()) && next.iter().all(|(name, id)| before[name] != *id));
    assert_within_budget(next.into_values());
    assert_eq!(rig.send(&web(0).extended_ack()), backend, "the old stages still work");

    rig.restart();
    assert!(attached(&rig) != program && only_array(&rig) != array && pins(&rig, "lb_entry").len() == 1);
    assert_eq!(rig.send(&web(0).extended_ack()), backend);
}

#[test]
fn a_missing_stage_is_a_counted_drop_until_a_reload() {
    let rig = Rig::of_one_service(1000, 1, "");
    let frame = tagged(web(0).tcp(ACK, 0).frame(), 7);
    sys::clear_slot(sys::open_pin(&only_array(&rig)).unwrap().as_fd(), Stage::Tagged as u32).unwrap();
    assert_eq!(rig.run_counted(&frame), (Fate::Dropped, Some("map_fault")));
    rig.bench.lb("reload");
    assert!(matches!(rig.run_counted(&frame), (Fate::Sent(_), None)));
}
