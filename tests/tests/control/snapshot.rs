//! What the maps hold, without the ids and places, which depend on the order of events.

use std::collections::BTreeMap;

use lb_common::backend::BackendId;
use lb_common::path::Path;
use lb_common::service::Service;
use lb_dataplane::Maps;
use lb_model::plan::{AdoptedBackend, Pools};

/// One line for the VIP map's key, for each service and for each backend.
pub type Snapshot = BTreeMap<String, String>;

/// A fresh build has no leaving backends, so they are only checked to be there.
pub fn take(maps: &Maps, pools: &Pools) -> Snapshot {
    let mut lines = Snapshot::from([("slot key".into(), format!("{:?}", maps.vip_map().slot_key))]);
    let services = maps.adopted();
    assert_eq!(services.len(), pools.len(), "a service was left behind, or is missing");
    let in_service = BackendId::all().filter(|id| maps.backends.get(id.index()).service().is_some());
    assert_eq!(
        in_service.count(),
        pools.iter().map(|it| it.members.len()).sum::<usize>(),
        "a backend was left behind, or is missing"
    );
    for mut service in services {
        let pool = pools.iter().find(|it| it.service.name == service.name).unwrap();
        let word = maps.services.get(service.id.index());
        assert_eq!(
            word,
            Service::new(pool.service.settings(), word.table()),
            "the settings of {}",
            service.name
        );
        service.vips.sort_by_key(ToString::to_string);
        lines.insert(
            service.name.to_string(),
            format!("{:?}, table {}", service.vips, maps.table(service.id).digest()),
        );
        for AdoptedBackend { id, address, weight, health, .. } in service.backends {
            if pool.member(address).unwrap().leaving.is_some() {
                continue;
            }
            let (word, path) = (maps.backends.get(id.index()), maps.path_of(id));
            let path = Path { history: path.history.min(1), ..path };
            let flags = [word.is_down(), word.resets(), word.is_lent()];
            let quota = maps.loads.get(lb_common::load::of_backend(id)).quota;
            lines.insert(
                format!("{} {address}", service.name),
                format!("{weight} {health} {flags:?} {quota} {path:?}"),
            );
        }
    }
    lines
}
