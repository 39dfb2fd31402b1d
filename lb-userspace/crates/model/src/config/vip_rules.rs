//! The rules for the VIPs of all services together.

use lb_common::vip_map::{MAX_VIPS, MAX_WIDE_PREFIXES, SMALL_PREFIX_BITS};
use rustc_hash::FxHashSet;

use super::validate::{Flaw, Part, flaw};
use super::{Announce, Config, Vip};

impl Config {
    /// Whether they fit the VIP map.
    pub(super) fn count_vips(&self) -> Result<(), Flaw> {
        const SMALL: usize = 1 << SMALL_PREFIX_BITS;
        let (mut count, mut wide) = (0, FxHashSet::default());
        for (index, service) in self.services.iter().enumerate() {
            let prefixes = || service.vips.iter().map(Vip::prefix);
            count += prefixes().map(|it| if it.is_wide() { 1 } else { 1 << it.host_bits() }).sum::<usize>();
            wide.extend(prefixes().filter(|it| it.is_wide()));
            if count > MAX_VIPS {
                let help =
                    format!("use port ranges; a prefix of up to {SMALL} addresses counts as that many VIPs");
                flaw(Some(index), Part::Key("vip"), format!("there are more than {MAX_VIPS} VIPs"), help)?;
            }
            if wide.len() > MAX_WIDE_PREFIXES {
                let error = format!("more than {MAX_WIDE_PREFIXES} prefixes have over {SMALL} addresses");
                flaw(Some(index), Part::Key("vip"), error, "merge them into shorter prefixes")?;
            }
        }
        Ok(())
    }

    pub(super) fn unheld_prefix_warning(&self) -> Option<String> {
        let prefix = self.vip_prefixes().find(|it| it.is_wide() && self.announce == Announce::Address)?;
        Some(format!(
            "{prefix} has too many addresses for announce = \"address\" to hold; route it to this host, or use announce = \"route\""
        ))
    }

    /// Two VIPs of one prefix may share ports only if one is narrower.
    pub(super) fn overlaps(&self) -> Result<(), Flaw> {
        let mut all: Vec<_> = (self.services.iter().enumerate())
            .flat_map(|(service, it)| {
                it.vips.iter().enumerate().map(move |(index, vip)| (vip, service, index))
            })
            .collect();
        all.sort_by_key(|(vip, ..)| (vip.prefix(), vip.protocol, vip.ports.width(), vip.ports.first));
        for pair in all.windows(2) {
            let [(one, ..), (other, ..)] = [pair[0], pair[1]];
            let is_alike = (one.prefix(), one.protocol, one.ports.width())
                == (other.prefix(), other.protocol, other.ports.width());
            if is_alike && one.ports.contains(other.ports.first) {
                let mut pair = [pair[0], pair[1]];
                pair.sort_by_key(|&(_, service, index)| (service, index));
                let [(taken, owner, _), (vip, service, index)] = pair;
                let owner = &self.services[owner].name;
                let (error, help) = if taken == vip {
                    (format!("VIP {vip} is already in service {owner}"), "give each VIP once")
                } else {
                    (
                        format!("VIP {vip} overlaps {taken} of service {owner}, and neither is narrower"),
                        "change one range",
                    )
                };
                flaw(Some(service), Part::Item("vip", index), error, help)?;
            }
        }
        Ok(())
    }
}
