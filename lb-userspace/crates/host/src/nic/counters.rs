//! The frames that a driver says it has failed to send or to redirect for XDP. Each driver has its own names for them.

use crate::net::ethtool;

/// Frames that the program has forwarded, and that went no further.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Failures {
    /// They were to leave by this interface.
    pub transmit: u64,
    /// They came in by this interface, and did not get to the one that they were to leave by.
    pub redirect: u64,
}

/// A driver, and its counters of each kind as `ethtool -S` names them. `#` stands for a queue's number.
const COUNTERS: &[(&str, &[&str], &[&str])] = &[
    ("gve", &["rx_xdp_tx_errors[#]", "tx_xdp_xmit_errors[#]"], &["rx_xdp_redirect_errors[#]"]),
    ("mlx4_en", &["rx_xdp_tx_full"], &["rx_xdp_redirect_fail"]),
    ("mlx5_core", &["rx_xdp_tx_full", "rx_xdp_tx_err", "tx_xdp_full", "tx_xdp_err"], &[]),
    ("veth", &["rx_queue_#_xdp_tx_errors", "tx_queue_#_xdp_xmit_errors"], &["rx_queue_#_drops"]),
    ("virtio_net", &["tx_queue_#_xdp_tx_drops", "tx#_xdp_tx_drops"], &[]),
    ("vmxnet3", &["xdp xmit err"], &[]),
];

impl Failures {
    /// Since the driver last cleared its counters. None if it has none, or the interface is gone.
    pub fn of(interface: &str) -> Option<Self> {
        let driver = ethtool::driver(interface).ok()?;
        // Reading them can take a driver milliseconds, so only those with such counters are asked.
        COUNTERS.iter().find(|(name, ..)| *name == driver)?;
        Some(Self::among(&driver, &ethtool::statistics(interface).ok()?))
    }

    fn among(driver: &str, statistics: &[(String, u64)]) -> Self {
        let sum = |patterns: &[&str]| {
            let meant =
                statistics.iter().filter(|(name, _)| patterns.iter().any(|it| is_named(name.trim(), it)));
            meant.map(|(_, count)| count).sum()
        };
        let known = COUNTERS.iter().find(|(name, ..)| *name == driver);
        known.map_or_else(Self::default, |(_, transmit, redirect)| Self {
            transmit: sum(transmit),
            redirect: sum(redirect),
        })
    }
}

fn is_named(name: &str, pattern: &str) -> bool {
    let Some((before, after)) = pattern.split_once('#') else { return name == pattern };
    let queue = name.strip_prefix(before).and_then(|rest| rest.strip_suffix(after));
    queue.is_some_and(|it| it.parse::<u32>().is_ok())
}

#[cfg(test)]
mod tests {
    use super::Failures;

    #[test]
    fn queues_are_summed_without_their_total_or_the_programs_own_drops() {
        let statistics = [
            ("tx_xdp_tx_drops", 7),
            ("tx0_xdp_tx_drops", 3),
            ("tx12_xdp_tx_drops", 4),
            ("rx0_xdp_drops", 90),
        ];
        let failures =
            Failures::among("virtio_net", &statistics.map(|(name, count)| (name.to_owned(), count)));
        assert_eq!(failures, Failures { transmit: 7, redirect: 0 });
    }
}
