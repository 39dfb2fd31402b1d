//! Upgrades from an old build to this one, under traffic. Only `cargo xtask upgrade` runs these tests.
//!
//! They use what an operator can see: the commands, their JSON, the traffic and the pins. So they hold for any layout.

mod clients;
mod meter;
mod node;
mod scene;
mod services;
mod snapshot;

use lb_tests::{Step, kill_start_after};

use crate::node::Build;
use crate::scene::Scene;

#[test]
fn an_upgrade_loses_no_packet_flow_count_or_setting() {
    let mut scene = Scene::new();
    scene.under_traffic(|node| {
        node.stop();
        node.start(Build::New);
    });
    scene.assert_carried_over();
    scene.assert_pool_change_breaks_nothing();
}

/// Gives `recover` a fresh scene for each step of the upgrade, in which the new build was killed at that step. It also
/// says whether an interface had the new program by then.
fn after_each_kill(mut recover: impl FnMut(&mut Scene, bool)) {
    let mut steps = Vec::new();
    while steps.last() != Some(&Step::Ready) {
        let mut scene = Scene::new();
        let step = scene.under_traffic(|node| {
            node.stop();
            kill_start_after(steps.len(), node.balancer(), &Build::New.binary())
        });
        println!("killed before step {}, {step:?}, at version {}", steps.len(), scene.node.layout_version());
        scene.assert_forwards();
        recover(&mut scene, steps.contains(&Step::UpdateLink));
        steps.push(step);
    }
    let switches = steps.iter().filter(|&&step| step == Step::UpdateLink).count();
    assert!(switches >= 2, "each interface must get the new program: {steps:?}");
}

#[test]
fn the_next_start_finishes_an_upgrade_that_was_killed_at_any_step() {
    let mut unbroken = Scene::new();
    unbroken.node.stop();
    unbroken.node.start(Build::New);
    let finished = (unbroken.node.layout_version(), unbroken.node.pin_kinds());
    drop(unbroken);
    after_each_kill(|scene, _| {
        scene.under_traffic(|node| node.start(Build::New));
        assert_eq!((scene.node.layout_version(), scene.node.pin_kinds()), finished);
        scene.assert_carried_over();
        scene.assert_pool_change_breaks_nothing();
    });
}

#[test]
fn the_old_build_takes_over_again_until_the_version_is_raised() {
    let mut returns = 0;
    after_each_kill(|scene, has_switched| {
        if scene.node.layout_version() == scene.old_version {
            scene.under_traffic(|node| node.start(Build::Old));
            if has_switched {
                // The old build cannot read what the new program has counted. The next upgrade shows it again.
                scene.assert_forwards();
            } else {
                scene.assert_carried_over();
                // What the killed start had copied is stale after this.
                scene.assert_pool_change_breaks_nothing();
            }
            scene.node.stop();
            returns += 1;
        } else {
            scene.under_traffic(|node| node.assert_refuses(Build::Old));
        }
        scene.under_traffic(|node| node.start(Build::New));
        scene.assert_carried_over();
    });
    assert!(returns > 0, "no kill left the old version");
}

#[test]
fn a_build_refuses_a_newer_layout_and_leaves_it_forwarding() {
    let mut scene = Scene::new();
    scene.node.stop();
    scene.node.start(Build::New);
    scene.node.stop();
    let version = scene.node.layout_version();
    scene.node.set_layout_version(version + 1);
    for build in [Build::Old, Build::New] {
        scene.under_traffic(|node| node.assert_refuses(build));
        scene.assert_forwards();
    }
    scene.node.set_layout_version(version);
    scene.node.start(Build::New);
    scene.assert_carried_over();
}
