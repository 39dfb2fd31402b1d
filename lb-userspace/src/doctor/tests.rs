//! Judgements on hardware that no lab has.

use std::io;

use lb_common::counters::DropReason;
use lb_host::net::{AttachedProgram, Link};
use lb_host::nic::abilities::Abilities;
use lb_host::nic::finding::Severity;
use lb_host::nic::{Nic, frames, native, redirects};

use super::{neighbours, system};

fn nic(driver: &str, change: impl FnOnce(&mut Nic)) -> Nic {
    let link = Link { name: "eth0".into(), mtu: 1500, is_up: true, is_running: true, ..Link::default() };
    let mut nic = Nic { link, driver: driver.into(), cpus: 4, page_size: 4096, ..Nic::default() };
    (nic.channels.combined, nic.channels.max_combined) = (4, 8);
    change(&mut nic);
    nic
}

fn fixes(nic: &Nic) -> Vec<String> {
    native::obstacles(nic).into_iter().chain(frames::hazards(nic)).flat_map(|it| it.fix).collect()
}

fn turn_on(nic: &mut Nic, feature: &str) {
    nic.features.on.insert(feature.into());
    nic.features.changeable.insert(feature.into());
}

#[test]
fn ena_as_it_comes_needs_a_lower_mtu_and_half_its_queues() {
    let fresh = nic("ena", |it| (it.link.mtu, it.channels.combined) = (9001, 8));
    assert_eq!(fixes(&fresh), ["ip link set eth0 mtu 3498", "ethtool -L eth0 combined 4"]);
    let (_, help) = native::advice(&fresh, &io::ErrorKind::InvalidInput.into());
    assert_eq!(help, "run `ip link set eth0 mtu 3498`; run `ethtool -L eth0 combined 4`");
    assert!(fixes(&nic("ena", |it| it.link.mtu = 3498)).is_empty());
}

#[test]
fn a_multi_buffer_driver_may_have_jumbo_frames() {
    let jumbo = |is_multi_buffer| {
        fixes(&nic("ice", |it| {
            (it.link.mtu, it.abilities) =
                (9000, Some(Abilities { is_native: true, is_multi_buffer, ..Abilities::default() }));
        }))
    };
    assert_eq!((jumbo(true), jumbo(false)), (vec![], vec!["ip link set eth0 mtu 3000".into()]));
}

#[test]
fn virtio_is_told_to_leave_a_queue_for_each_cpu() {
    assert_eq!(fixes(&nic("virtio_net", |it| it.channels.combined = 8)), ["ethtool -L eth0 combined 4"]);
    assert!(fixes(&nic("virtio_net", |_| {})).is_empty());
}

#[test]
fn lro_is_turned_off_on_a_bonds_member() {
    let bond = nic("bonding", |bond| {
        bond.link.name = "bond0".into();
        turn_on(bond, "rx-lro");
        bond.members.push(nic("ixgbe", |it| turn_on(it, "rx-lro")));
    });
    assert_eq!(fixes(&bond), ["ethtool -K eth0 lro off"]);
}

#[test]
fn stripping_tags_matters_only_with_vlans() {
    let mut stripping = nic("ixgbe", |it| turn_on(it, "rx-vlan-hw-parse"));
    assert!(fixes(&stripping).is_empty());
    stripping.has_vlans = true;
    assert_eq!(fixes(&stripping), ["ethtool -K eth0 rxvlan off"]);
}

fn attach(nic: &mut Nic, is_native: bool) {
    (nic.link.xdp, nic.runs_natively) = (Some(AttachedProgram { program_id: 1, is_native }), is_native);
}

#[test]
fn a_driver_that_lacks_half_of_a_redirect_matters_only_beside_another() {
    let beside_ice = |other| redirects::obstacle(&[nic("ice", |_| {}), other]).unwrap_or_default();
    assert_eq!(redirects::obstacle(&[nic("ixgbevf", |_| {})]), None);
    assert!(beside_ice(nic("ixgbevf", |_| {})).contains("cannot redirect"));
    assert!(beside_ice(nic("mlx4_en", |_| {})).contains("cannot send"));
    assert!(beside_ice(nic("bonding", |it| it.members.push(nic("nfp", |_| {})))).contains("(nfp)"));
    // Before it has a program, a driver need not claim to take redirects.
    let silent = Some(Abilities { is_native: true, redirects: true, ..Abilities::default() });
    assert_eq!(beside_ice(nic("i40e", |it| it.abilities = silent)), "");
    let mut attached = nic("i40e", |it| it.abilities = silent);
    attach(&mut attached, true);
    assert!(beside_ice(attached).contains("cannot send"));
}

#[test]
fn an_old_kernel_redirects_no_jumbo_frames() {
    let pair = |mtus: [u32; 2]| redirects::obstacle(&mtus.map(|mtu| nic("ice", |it| it.link.mtu = mtu)));
    assert!(pair([9000, 9000]).unwrap().contains("jumbo"));
    assert_eq!(pair([9000, 1500]), None);
}

#[test]
fn mixed_modes_are_a_fault() {
    let severity = |modes: [bool; 2]| {
        redirects::examine(&modes.map(|is_native| nic("ice", |it| attach(it, is_native))))
            .map(|it| it.severity)
    };
    assert_eq!(
        [[true, true], [false, false], [false, true]].map(severity),
        [None, None, Some(Severity::Fault)]
    );
}

#[test]
fn gve_lacks_headroom_only_in_its_older_queue_format() {
    assert!(native::headroom(&nic("gve", |_| {})).is_some());
    assert!(native::headroom(&nic("gve", |it| _ = it.features.changeable.insert("rx-lro".into()))).is_none());
}

#[test]
fn mlx5_with_jumbo_frames_is_told_to_stop_striding() {
    let striding = |mtu| {
        let nic = nic("mlx5_core", |it| (it.link.mtu, it.has_striding_queues) = (mtu, true));
        frames::hazards(&nic).into_iter().flat_map(|it| it.fix).collect::<Vec<_>>()
    };
    assert_eq!(
        (striding(1500), striding(9000)),
        (vec![], vec!["ethtool --set-priv-flags eth0 rx_striding_rq off".into()])
    );
}

#[test]
fn a_full_neighbour_table_is_a_fault_only_if_checks_need_it() {
    let severity = |hops, checked| neighbours::judge("ipv4", 1024, hops, checked).map(|it| it.severity);
    assert_eq!(
        [severity(900, 900), severity(2000, 0), severity(2000, 2000)],
        [None, Some(Severity::Warning), Some(Severity::Fault)]
    );
}

#[test]
fn kernel_versions_compare_as_numbers() {
    let severities = ["5.15.0-91-generic", "6.0.19", "6.1.0-18-amd64", "6.12", "10.0", "odd"]
        .map(|release| system::kernel(release).map(|it| it.severity));
    let old = Some(Severity::Fault);
    assert_eq!(severities, [old, old, None, None, None, Some(Severity::Unchecked)]);
}

#[test]
fn the_manual_has_a_row_for_every_drop_reason() {
    let manual = include_str!("../../../docs/troubleshooting.md");
    for reason in DropReason::ALL {
        assert!(manual.contains(&format!("\n| `{}` |", reason.name())), "{reason:?}");
    }
}
