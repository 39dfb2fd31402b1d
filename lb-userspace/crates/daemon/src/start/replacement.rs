//! Decides whether a start seems to have forgotten `--config`, `--vip`, `--etcd` or `--kubernetes`. No I/O.

use std::fmt;

use lb_model::config::{self, Service, ServiceName, Vip};
use lb_model::problem::Problem;

use super::sources::{ConfigSource, Sources};

/// The gravest thing that a start would take from what the last daemon served.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Loss {
    Services(Vec<ServiceName>),
    Vips(Vec<Vip>),
    Overrides,
    /// At most the settings in its config file.
    Settings,
}

impl Loss {
    /// None if `after` keeps every service of `before`, and every port of their VIPs.
    pub fn of_services(before: &[(&ServiceName, &[Vip])], after: &[Service]) -> Option<Self> {
        let kept = config::predecessors(before, after);
        let dropped = before.iter().enumerate().filter(|(index, _)| !kept.contains(&Some(*index)));
        let dropped: Vec<_> = dropped.map(|(_, (name, _))| (*name).clone()).collect();
        if !dropped.is_empty() {
            return Some(Self::Services(dropped));
        }
        let vips = Vip::not_covered(before.iter().flat_map(|it| it.1), after.iter().flat_map(|it| &it.vips));
        if vips.is_empty() { None } else { Some(Self::Vips(vips)) }
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let more = |count: usize| if count > 1 { format!(" and {} more", count - 1) } else { String::new() };
        match self {
            Self::Services(names) => write!(f, "service {}{}", names[0], more(names.len())),
            Self::Vips(vips) => write!(f, "VIP {}{}", vips[0], more(vips.len())),
            Self::Overrides => f.write_str("changes made by command"),
            Self::Settings => f.write_str("the config file's settings"),
        }
    }
}

/// Why a start needs `--replace-services`.
#[derive(Debug, PartialEq, Eq)]
pub enum Replacement {
    WithoutEtcd,
    WithoutKubernetes,
    WithoutConfig(Loss),
    NotInEtcd(Loss),
}

/// `loss` is None if the last daemon left nothing to lose.
pub fn replacement(last: &Sources, now: &Sources, loss: Option<Loss>) -> Option<Replacement> {
    // Even with the same services, the fleet's drains would end, and its later changes never arrive.
    if last.etcd && !now.etcd {
        return Some(Replacement::WithoutEtcd);
    }
    if last.kubernetes && !now.kubernetes {
        return Some(Replacement::WithoutKubernetes);
    }
    let loss = loss?;
    if now.etcd && !last.etcd {
        return matches!(loss, Loss::Services(_) | Loss::Vips(_)).then_some(Replacement::NotInEtcd(loss));
    }
    match (last.config, now.config, loss) {
        // A file that has changed is applied, as a reload would apply it.
        (_, ConfigSource::File, _) => None,
        (ConfigSource::File, _, _) if now.etcd => Some(Replacement::WithoutConfig(Loss::Settings)),
        _ if now.etcd => None,
        (ConfigSource::File, ConfigSource::Flags, Loss::Settings) => None,
        (ConfigSource::File, _, loss) | (_, _, loss @ Loss::Services(_)) => {
            Some(Replacement::WithoutConfig(loss))
        }
        _ => None,
    }
}

impl Replacement {
    pub fn problem(&self) -> Problem {
        let (outcome, cause, remedy) = match self {
            Self::WithoutEtcd => (
                "leave the fleet and drop its changes".into(),
                "the last daemon took its services from etcd",
                "give the --etcd that it had",
            ),
            Self::WithoutKubernetes => (
                "drop the cluster's Services".into(),
                "the last daemon served a Kubernetes cluster",
                "give the --kubernetes that it had",
            ),
            Self::WithoutConfig(loss) => (
                format!("drop {loss}"),
                "the last daemon had a config that these flags lack",
                "give the --config or --vip that it had",
            ),
            Self::NotInEtcd(loss) => (
                format!("drop {loss}"),
                "the last daemon had services or VIPs that etcd lacks",
                "store them first, with `lb config push FILE --etcd URL`",
            ),
        };
        Problem::new(format!("this start would {outcome}, so nothing was changed"))
            .because(cause)
            .help(format!("{remedy}; if this is meant, add --replace-services"))
    }
}

#[cfg(test)]
mod tests {
    use super::ConfigSource::{Defaults, File, Flags};
    use super::*;

    fn service(name: &str, vips: &[&str]) -> Service {
        Service::new(name.parse().unwrap(), vips.iter().map(|it| it.parse().unwrap()).collect())
    }

    #[test]
    fn a_start_loses_a_vip_unless_every_port_stays() {
        let web = service("web", &["[2001:db8::1]:80-89", "203.0.113.1:65535/udp"]);
        let loss = |vips: &[&str]| Loss::of_services(&[(&web.name, &web.vips)], &[service("new", vips)]);
        let (low, high, udp) = ("[2001:db8::1]:70-84", "[2001:db8::1]:85-89", "203.0.113.1:*/udp");
        assert_eq!(loss(&[high, udp, low]), None);
        assert_eq!(loss(&[low, high, "203.0.113.1:*"]), Some(Loss::Vips(vec![web.vips[1]])));
        assert_eq!(loss(&[low, "[2001:db8::1]:86-89", udp]), Some(Loss::Vips(vec![web.vips[0]])));
        assert_eq!(loss(&["203.0.113.2:80"]), Some(Loss::Services(vec![web.name.clone()])));
    }

    #[test]
    fn what_a_start_may_lose_depends_on_how_its_sources_differ() {
        let web = service("web", &["203.0.113.1:80"]);
        let losses = [Loss::Services(vec![web.name]), Loss::Vips(web.vips), Loss::Overrides, Loss::Settings];
        let (alone, in_fleet) = (
            |config| Sources { config, etcd: false, kubernetes: false },
            |config| Sources { config, etcd: true, kubernetes: false },
        );
        // How many of the losses are refused, the gravest first.
        for (last, now, refused) in [
            (alone(File), alone(File), 0),
            (alone(Flags), alone(File), 0),
            (alone(Flags), alone(Flags), 1),
            (alone(Flags), alone(Defaults), 1),
            (alone(File), alone(Flags), 3),
            (alone(File), alone(Defaults), 4),
            (alone(File), in_fleet(Defaults), 2),
            (in_fleet(File), in_fleet(File), 0),
            (in_fleet(Defaults), in_fleet(Defaults), 0),
            (in_fleet(File), in_fleet(Defaults), 4),
            (in_fleet(File), alone(File), 4),
        ] {
            for (index, loss) in losses.iter().enumerate() {
                let verdict = replacement(&last, &now, Some(loss.clone()));
                assert_eq!(verdict.is_some(), index < refused, "{last:?} to {now:?}, losing {loss}");
            }
            assert_eq!(replacement(&last, &now, None).is_some(), last.etcd && !now.etcd);
        }
    }
}
