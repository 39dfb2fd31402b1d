//! What keeps a driver from running the program. `lb doctor` and a failed attach both ask here.

use std::io;

use lb_model::problem::printable;

use super::card::{FRAME_OVERHEAD, Nic};
use super::finding::{Finding, Severity, word};
use crate::net::{Link, ethtool};

/// For kernels that do not tell: drivers that have native XDP in Linux 6.1, and some that lack it.
const NATIVE: &[&str] = &[
    "bnxt_en",
    "hv_netvsc",
    "i40e",
    "ice",
    "igb",
    "igc",
    "ixgbe",
    "ixgbevf",
    "mlx4_en",
    "mlx5_core",
    "nfp",
    "qede",
    "sfc",
    "tun",
];
const NOT_NATIVE: &[&str] = &[
    "802.1Q VLAN Support",
    "bridge",
    "dummy",
    "e1000",
    "e1000e",
    "ipvlan",
    "macvlan",
    "r8169",
    "tg3",
    "vmxnet3",
];

/// Why a native attach failed, and what to do.
pub fn explain_refusal(link: &Link, error: &io::Error) -> (String, String) {
    advice(&Nic::of(link), error)
}

pub fn advice(nic: &Nic, error: &io::Error) -> (String, String) {
    let (mut whys, mut helps) = (Vec::new(), Vec::new());
    for finding in obstacles(nic).into_iter().filter(|it| it.severity != Severity::Unchecked) {
        helps.extend(finding.remedies());
        whys.push(finding.why.map_or_else(|| finding.what.clone(), |why| format!("{}: {why}", finding.what)));
    }
    if !whys.is_empty() {
        return (printable(&whys.join("; ")), printable(&helps.join("; ")));
    }
    let help = match (nic.driver.as_str(), error.raw_os_error()) {
        ("bonding", _) => {
            "use bond mode active-backup, 802.3ad, balance-rr or balance-xor, without vlan+srcmac"
        }
        ("veth", Some(libc::ENOSPC)) => {
            "give it as many receive queues as its peer has for sending, with `ethtool -L`"
        }
        ("virtio_net", Some(libc::EOPNOTSUPP)) => VIRTIO_OFFLOADS,
        (_, Some(libc::EOPNOTSUPP)) => "use a NIC whose driver has native XDP; `dmesg` may say more",
        _ => "`dmesg` may say why; drivers often need a lower MTU or fewer queues",
    };
    (format!("its driver refused: {error}"), help.into())
}

/// For an interface, and a bond's members.
pub fn obstacles(nic: &Nic) -> Vec<Finding> {
    let of = |nic: &Nic| match support(nic) {
        Some(lack) if lack.severity != Severity::Unchecked => vec![lack],
        doubt => [doubt, mtu(nic), queues(nic), cpus(nic), merging(nic)].into_iter().flatten().collect(),
    };
    nic.with_members().flat_map(of).collect()
}

/// Whether it, or a member of it, is known to have no native XDP.
pub fn is_missing(nic: &Nic) -> bool {
    nic.with_members().filter_map(support).any(|it| it.severity != Severity::Unchecked)
}

/// A quick test, which spares most interfaces the reading of all that `headroom` needs.
pub fn may_lack_headroom(link: &Link) -> bool {
    ethtool::driver(&link.name).is_ok_and(|driver| driver == "gve")
}

/// In its older queue format, gve leaves two bytes before a frame. It offers to merge packets only in the newer one.
pub fn headroom(nic: &Nic) -> Option<Finding> {
    let has_newer_format = ["rx-lro", "rx-gro-hw"].iter().any(|it| nic.features.changeable.contains(*it));
    (nic.driver == "gve" && !has_newer_format).then(|| {
        Finding::warning(
            "headroom",
            format!("in native mode {} leaves no room for new headers", nic.link.name),
        )
        .because("tunnels and ICMP errors need it, so --xdp auto picks the slower generic mode")
        .help("for mode \"fullnat\" alone, --xdp native works, and sends no ICMP errors")
    })
}

fn support(nic: &Nic) -> Option<Finding> {
    let (name, driver) = (&nic.link.name, nic.driver.as_str());
    // What the first two report depends on settings that have findings of their own.
    if nic.runs_natively || ["ena", "veth", "virtio_net", "bonding"].contains(&driver) {
        return None;
    }
    let listed = (NATIVE.contains(&driver).then_some(true)).or(NOT_NATIVE.contains(&driver).then_some(false));
    match nic.abilities.map(|it| it.is_native).or(listed) {
        Some(true) => None,
        Some(false) => {
            let help = match (&nic.lower, driver) {
                (Some(lower), _) => format!("attach to the interface beneath it: --iface {}", word(lower)),
                (None, "bridge") => "move the addresses to the bridge's port, and attach to that".to_owned(),
                _ => "use a NIC whose driver has it, such as virtio_net, ena, ice or mlx5".to_owned(),
            };
            let finding = Finding::warning("native_xdp", format!("{name} has no native XDP"));
            Some(
                finding
                    .because(format!("with driver {driver:?} lb runs in the slower generic mode"))
                    .help(help),
            )
        }
        None => Some(
            Finding::unchecked("native_xdp", format!("whether {name} has native XDP"))
                .because(format!("this kernel does not tell, and lb does not know driver {driver:?}"))
                .fix(format!("lb run --iface {} --xdp native", nic.word())),
        ),
    }
}

fn mtu(nic: &Nic) -> Option<Finding> {
    let (name, mtu) = (&nic.link.name, nic.link.mtu);
    let (limit, severity, why) = match nic.driver.as_str() {
        _ if nic.abilities.is_some_and(|it| it.is_multi_buffer) => return None,
        "veth" | "bonding" => return None,
        // Its own header takes room too. It lets the MTU grow under a program, and then drops large frames.
        "virtio_net" => (nic.page_size - FRAME_OVERHEAD - 4, Severity::Fault, "refuses XDP or drops frames"),
        _ if nic.runs_natively => return None,
        "ena" => (nic.page_size.min(16 << 10) - FRAME_OVERHEAD, Severity::Fault, "refuses XDP"),
        // Some fit only 3 KiB in a buffer.
        _ => (3000, Severity::Warning, "may refuse XDP"),
    };
    (mtu > limit).then(|| {
        Finding::new(severity, "driver_mtu", format!("the MTU of {name}, {mtu}, is too large for native XDP"))
            .because(format!("above {limit}, {} {why}", nic.driver))
            .fix(format!("ip link set {} mtu {limit}", nic.word()))
    })
}

fn queues(nic: &Nic) -> Option<Finding> {
    let (name, channels) = (&nic.link.name, nic.channels);
    if nic.runs_natively {
        return None;
    }
    if let Some(Ok(peer)) = &nic.peer {
        let (ours, theirs) = (channels.rx, peer.channels.tx);
        return (ours < theirs).then(|| {
            Finding::fault("queues", format!("{name} has too few receive queues for native XDP"))
                .because(format!("it has {ours}, and its peer sends on {theirs}"))
                .fix(if theirs <= channels.max_rx {
                    format!("ethtool -L {} rx {theirs}", nic.word())
                } else {
                    peer.command("ethtool -L", &format!("tx {ours}"))
                })
        });
    }
    let (used, most) = (channels.combined, channels.max_combined);
    (nic.driver == "ena" && used > most / 2).then(|| {
        let finding = Finding::fault("queues", format!("{name} has no queues to spare for native XDP"))
            .because(format!("ena needs half of them, and {used} of {most} are in use"));
        match most / 2 {
            0 => finding.help("use an instance type with at least two queues"),
            half => finding.fix(format!("ethtool -L {} combined {half}", nic.word())),
        }
    })
}

fn cpus(nic: &Nic) -> Option<Finding> {
    const MOST: u32 = 128;
    (nic.driver == "ixgbe" && nic.cpus > MOST && !nic.runs_natively).then(|| {
        Finding::warning("native_xdp", format!("{} has no native XDP on this machine", nic.link.name))
            .because(format!("ixgbe refuses it with more than {MOST} CPUs, and there may be {}", nic.cpus))
            .help(format!("boot with nr_cpus={MOST}, or use another NIC"))
    })
}

const VIRTIO_OFFLOADS: &str = "on the hypervisor, give the virtio-net device ctrl_guest_offloads=on, or \
                               guest_csum=off,guest_tso4=off,guest_tso6=off,guest_ecn=off,guest_ufo=off";

/// Offloads that merge packets before XDP sees them.
fn merging(nic: &Nic) -> Option<Finding> {
    let (name, features) = (&nic.link.name, &nic.features);
    let merges_in_hardware = features.on.contains("rx-gro-hw") && !nic.runs_natively;
    let (label, option) = match nic.driver.as_str() {
        // A bond's own flag only permits it to the members, and vmxnet3 turns LRO off by itself.
        "bonding" | "vmxnet3" => return None,
        _ if features.on.contains("rx-lro") => ("LRO", "lro"),
        "mlx5_core" if merges_in_hardware => ("hardware GRO", "rx-gro-hw"),
        // Where it can, the driver turns this off by itself.
        "virtio_net" if merges_in_hardware && !features.changeable.contains("rx-gro-hw") => {
            let finding = Finding::fault("lro", format!("the hypervisor merges packets for {name}"));
            let why = "virtio_net cannot turn that off, so it refuses native XDP";
            return Some(finding.because(why).help(VIRTIO_OFFLOADS));
        }
        _ => return None,
    };
    Some(
        Finding::fault("lro", format!("{name} has {label} on"))
            .because("merged packets cannot be forwarded, so drivers refuse native XDP")
            .fix(format!("ethtool -K {} {option} off", nic.word())),
    )
}
