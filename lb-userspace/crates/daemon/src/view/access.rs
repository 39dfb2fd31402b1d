//! The lists, the rates and QUIC, in `lb status`.

use lb_common::client_rate::IPV6_PREFIX;
use lb_common::clock::Time;
use lb_model::api::{AccessStatus, DenyFileStatus, Offender, QuicStatus};
use lb_model::config::{Affinity, Prefix, Service, Unmatched};
use lb_model::problem::Problem;

use crate::view::View;

const OFFENDERS_SHOWN: usize = 20;

impl View {
    /// With the offenders of the `selected` service, or of all.
    pub(super) fn access(&self, selected: Option<&Service>) -> Result<AccessStatus, Problem> {
        let config = self.config();
        let offender = |it: lb_dataplane::Offender| {
            let service = &self.pools().find(|(_, placed)| placed.id == it.service)?.0.service.name;
            let client = Prefix::around(it.client, IPV6_PREFIX);
            let is_wanted = selected.is_none_or(|it| it.name == *service);
            is_wanted.then(|| Offender { service: service.clone(), client, refused: it.refused })
        };
        let exempt = self.own_vips.iter().filter(|_| config.unmatched != Unmatched::Host);
        Ok(AccessStatus {
            deny: config.denied.listed.len(),
            denied_by_command: config.denied.by_command.len(),
            deny_file: DenyFileStatus::of(&config.denied),
            unmatched: config.unmatched,
            unmatched_exempt: exempt.copied().collect(),
            offenders: self
                .maps
                .offenders()?
                .into_iter()
                .filter_map(offender)
                .take(OFFENDERS_SHOWN)
                .collect(),
        })
    }

    pub(super) fn quic(&self, now: Time) -> Option<QuicStatus> {
        let has_quic = self.config().services.iter().any(|service| service.affinity == Affinity::Quic);
        has_quic.then(|| self.maps.quic_status(now))
    }
}
