//! Judgements on hardware that no lab has.

use std::io;

use lb_common::counters::DropReason;
use lb_host::net::Link;
use lb_host::nic::abilities::Abilities;
use lb_host::nic::finding::Severity;
use lb_host::nic::{Nic, frames, native};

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
            (it.link.mtu, it.abilities) = (9000, Some(Abilities { is_native: true, is_multi_buffer }));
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
