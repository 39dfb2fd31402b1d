use std::sync::Arc;
use std::time::{Instant, SystemTime};

use super::*;
use crate::api::{AddService, BackendRequest, RemoveService};
use crate::config::{self, BackendAddress, ServiceName, Weight};
use crate::desired::Desired;
use crate::fleet::Shared;
use crate::hop::Reach;
use crate::overrides::Overrides;
use crate::plan::{Health, Pools};
use crate::sharing;

const FILE: &str = "
[[service]]
name = 'web'
vip = '203.0.113.1:80'
backends = ['10.0.1.1', '10.0.1.2']
[[service]]
name = 'api'
vip = '203.0.113.1:81'
tracking = 'none'
backends = ['10.0.1.2', '10.0.1.3']";

fn now() -> Now {
    Now { instant: Instant::now(), wall: SystemTime::now() }
}

fn all_up(desired: Desired) -> State {
    let mut state = State::new(desired, &Pools::default(), now()).unwrap();
    for member in state.pools.change(|_| true).flat_map(|pool| &mut pool.members) {
        (member.health, member.reach) = (Health::Up, Reach::Inherited);
    }
    state
}

fn alone() -> State {
    all_up(
        Desired::load(
            config::parse(FILE, "lb.toml".as_ref()).unwrap(),
            &<_>::default(),
            Overrides::default(),
            false,
        )
        .unwrap(),
    )
}

fn in_fleet() -> (State, Arc<Shared>) {
    let shared = Arc::new(Shared::default().pushed(alone().config(), false, now()).unwrap());
    (all_up(Desired::of_fleet(alone().config(), &<_>::default(), Arc::clone(&shared)).unwrap()), shared)
}

fn backend(last: u8) -> BackendAddress {
    format!("10.0.1.{last}").parse().unwrap()
}

fn name(name: &str) -> ServiceName {
    name.parse().unwrap()
}

fn request(last: u8) -> BackendRequest {
    BackendRequest::new(backend(last))
}

fn run(state: &State, verb: BackendVerb, request: BackendRequest) -> Result<Edited, Refusal> {
    apply(state, &Edit::Backend(verb, request), Some(&Flows::default()), now())
}

fn members(state: &State) -> Vec<usize> {
    state.pools.iter().map(|pool| pool.members.len()).collect()
}

#[test]
fn each_refusal_names_its_reason() {
    use BackendVerb::{Add, Drain, Enable, Remove};
    let state = run(&alone(), Drain, request(1)).unwrap().state;
    let both =
        |last| Refusal::Ambiguous { backend: backend(last).into(), services: vec![name("web"), name("api")] };
    for (verb, request, refusal) in [
        (Add, request(9), both(9)),
        (Remove, request(2), both(2)),
        (Enable, request(9), Refusal::NoSuchBackend { backend: backend(9).into(), service: None }),
        (BackendVerb::Weight, request(1), Refusal::NoWeightGiven),
        (Drain, request(2), Refusal::LastUsable { backend: backend(2), service: name("web") }),
        (
            Drain,
            BackendRequest { wait: true, ..request(3) },
            Refusal::Untracked { backend: backend(3), service: name("api") },
        ),
    ] {
        assert_eq!(run(&state, verb, request).err(), Some(refusal));
    }
}

#[test]
fn a_removal_needs_force_unless_the_backend_is_known_to_have_no_flows() {
    let state = alone();
    let id = (state.pools.shared()[0].key, backend(1));
    let flows = Flows::from_iter([(id, FlowCount { live: 3, ..FlowCount::default() })]);
    let remove = |flows, force| {
        apply(
            &state,
            &Edit::Backend(BackendVerb::Remove, BackendRequest { force, ..request(1) }),
            flows,
            now(),
        )
    };
    assert_eq!(
        remove(Some(&flows), false).err(),
        Some(Refusal::HasFlows { backend: id.1, service: name("web"), live: 3 })
    );
    assert_eq!(remove(None, false).err(), Some(Refusal::FlowsUnknown { backend: id.1 }));
    let untracked = |untracked| Flows::from_iter([(id, FlowCount { untracked, ..FlowCount::default() })]);
    let (live, idle) = (untracked(Untracked::Live), untracked(Untracked::Idle));
    assert_eq!(
        remove(Some(&live), false).err(),
        Some(Refusal::MayHaveFlows { backend: id.1, service: name("web") })
    );
    assert!(remove(Some(&idle), false).unwrap().receipt.warnings[0].contains("untracked flows"));
    let forced = remove(Some(&flows), true).unwrap();
    assert_eq!((members(&forced.state), forced.found_unused), (vec![1, 2], vec![]));
    let unused = run(&state, BackendVerb::Remove, request(1)).unwrap();
    assert_eq!((members(&unused.state), unused.found_unused), (vec![1, 2], vec![id]));
}

#[test]
fn in_a_fleet_a_removed_backend_stays_for_the_flows_of_other_nodes() {
    let state = run(&in_fleet().0, BackendVerb::Remove, request(1)).unwrap().state;
    assert_eq!(members(&state), [2, 2]);
    let refusal = run(&state, BackendVerb::Enable, request(1)).err();
    assert_eq!(refusal, Some(Refusal::Leaving { backend: backend(1), service: name("web") }));
}

#[test]
fn a_node_that_follows_an_edit_gets_the_config_that_a_lone_node_gets() {
    let forced = || BackendRequest { force: true, all_services: true, ..request(2) };
    let (state, read) = in_fleet();
    let proposal = sharing::edit(&state, &read, run(&state, BackendVerb::Remove, forced()).unwrap(), now());
    let followed = sharing::follow(&state, &Arc::new(proposal.next), None, now()).ok().flatten().unwrap();
    let lone = run(&alone(), BackendVerb::Remove, forced()).unwrap();
    assert_eq!((followed.config(), members(&followed)), (lone.state.config(), vec![1, 1]));
    assert_eq!(proposal.receipt.changes, lone.receipt.changes);
}

#[test]
fn an_enabled_backend_waits_for_a_new_check() {
    let drained = run(&alone(), BackendVerb::Drain, request(1)).unwrap().state;
    let enabled = run(&drained, BackendVerb::Enable, request(1)).unwrap().state;
    let rechecks = enabled.pools.shared()[0].members.iter().map(|it| it.recheck.map(|it| it.withholds_flows));
    assert_eq!(rechecks.collect::<Vec<_>>(), [Some(true), None]);
    assert_eq!(*enabled.desired.overrides, Overrides::default());
}

#[test]
fn adding_and_removing_a_service_can_be_repeated() {
    let add = |vip: &str| {
        Edit::AddService(AddService {
            name: name("new"),
            vips: vec![vip.parse().unwrap()],
            mode: <_>::default(),
            algorithm: <_>::default(),
        })
    };
    let (remove, mut state) = (Edit::RemoveService(RemoveService { service: "new".into() }), alone());
    assert!(matches!(apply(&state, &add("203.0.113.1:80"), None, now()), Err(Refusal::Invalid(_))));
    let mut step = |edit: &Edit| {
        let edited = apply(&state, edit, None, now())?;
        state = edited.state;
        Ok((edited.receipt.changes[0].change.clone(), state.pools.len()))
    };
    assert_eq!(step(&add("203.0.113.1:82")), Ok(("added".into(), 3)));
    assert_eq!(step(&add("203.0.113.1:82")), Ok(("already there".into(), 3)));
    assert_eq!(step(&add("203.0.113.1:83")), Err(Refusal::ServiceExists(name("new"))));
    assert_eq!(step(&remove), Ok(("removed, which ends its flows".into(), 2)));
    assert_eq!(step(&remove), Ok(("there is no service \"new\"; nothing to remove".into(), 2)));
}

#[test]
fn each_edit_changes_something_once_and_nothing_when_it_is_repeated() {
    use BackendVerb::{Add, Drain, Enable, Remove};
    let in_web = |request| BackendRequest { service: Some("web".into()), ..request };
    let by_name = || BackendRequest::new("one".parse::<config::BackendSelector>().unwrap());
    let mut state = alone();
    for (verb, request) in [
        (Add, in_web(request(9))),
        (Add, BackendRequest { weight: Some(Weight(5)), ..in_web(request(9)) }),
        (Add, BackendRequest { name: "one".parse().ok(), ..in_web(request(1)) }),
        (Add, BackendRequest { weight: Some(Weight(2)), ..by_name() }),
        (Drain, by_name()),
        (Drain, BackendRequest { deadline_seconds: Some(60), ..by_name() }),
        (Drain, BackendRequest { deadline_seconds: Some(90), ..by_name() }),
        (Enable, by_name()),
        (Remove, by_name()),
    ] {
        for is_first in [true, false] {
            let edited = run(&state, verb, request.clone()).unwrap();
            assert_eq!(edited.receipt.changed, is_first, "{verb:?} {request:?}");
            assert_ne!(
                edited.receipt.changes.iter().all(|it| it.is_repeat),
                is_first,
                "{verb:?} {request:?}"
            );
            state = edited.state;
        }
        let has_deadline = state.pools.iter().flat_map(|it| &it.members).any(|it| it.deadline.is_some());
        assert_eq!(has_deadline, request.deadline_seconds.is_some(), "{verb:?}");
    }
}

#[test]
fn state_json_of_version_3_opens_and_only_names_and_deadlines_need_it() {
    use crate::versioned::{Versioned, decode};
    let mut overrides: Overrides =
        decode(include_bytes!("../../../../../tests/fixtures/state/3/state.json"), "", "").unwrap();
    let file = alone().desired.file;
    overrides.rebase(&file);
    let lines: Vec<_> = overrides.describe(&overrides.apply(&file)).into_iter().map(|it| it.change).collect();
    assert_eq!(
        (overrides.version(), lines),
        (3, ["named one", "drained", "its flows end at 2030-01-01T00:00:00Z"].map(String::from).into())
    );
    overrides.reset();
    overrides.set_drain(&file, &file.services[0], backend(1), false);
    overrides.rebase(&file);
    assert_eq!(overrides.version(), 1);
}
