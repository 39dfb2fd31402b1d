//! The control plane's model test: after any commands, reloads, health changes, failed writes and restarts, the maps
//! equal those of a fresh build. It drives the real edits, planner and writer on real maps, with no daemon or network.

mod node;
mod random;
mod snapshot;

use std::collections::BTreeSet;

use fastrand::Rng;
use lb_model::desired::Desired;
use lb_model::edit::{self, Flows};
use lb_model::overrides::Overrides;
use lb_model::state::State;
use lb_tests::rounds;

use crate::node::{Node, World, now};

const STEPS: usize = 60;

/// What a command or a reload makes of the state. None if it is refused.
fn change(rng: &mut Rng, state: &State) -> Option<(&'static str, State)> {
    if rng.u8(..4) > 0 {
        let edited = edit::apply(state, &random::edit(rng, state), Some(&Flows::default()), now());
        return Some(("command", edited.ok()?.state));
    }
    let (file, overrides) =
        (random::file(rng, &state.desired.file), Overrides::clone(&state.desired.overrides));
    let desired = Desired::load(file, &<_>::default(), overrides, rng.u8(..5) == 0).ok()?;
    Some(("reload", state.reloaded(desired, now()).ok()?))
}

/// Returns the kind of step that it took.
fn step(rng: &mut Rng, node: &mut Node, world: &mut World) -> &'static str {
    let kind = match rng.u8(..12) {
        0 | 1 => {
            world.insert(random::backend(rng), random::observation(rng));
            "health"
        }
        2 => {
            node.restart();
            "restart"
        }
        3 => {
            node.let_leaving_go();
            "sweep"
        }
        choice => {
            let Some((kind, next)) = change(rng, &node.state) else { return "refusal" };
            let before = std::mem::replace(&mut node.state, next);
            if choice > 5 || node.state.pools.is_empty() {
                kind
            } else {
                node.fail_to_write(world, rng);
                if rng.bool() {
                    node.state = before;
                    "failed write, undone"
                } else {
                    node.restart();
                    "failed write, then a crash"
                }
            }
        }
    };
    node.write(world);
    kind
}

#[test]
fn maps_always_equal_a_fresh_build() {
    let mut kinds = BTreeSet::new();
    for seed in 0..rounds(2, 100) as u64 {
        let (mut rng, mut world) = (Rng::with_seed(seed), World::new());
        let mut node = Node::new(random::first_file(), Overrides::default());
        node.write(&world);
        for number in 0..STEPS {
            let kind = step(&mut rng, &mut node, &mut world);
            kinds.insert(kind);
            if kind == "refusal" {
                continue;
            }
            let mut fresh = Node::new((*node.state.desired.file).clone(), node.stored_overrides());
            fresh.write(&world);
            assert_eq!(node.snapshot(), fresh.snapshot(), "seed {seed}, step {number}: {kind}");
        }
    }
    assert_eq!(kinds.len(), 8, "some kind of step was never taken: {kinds:?}");
}
