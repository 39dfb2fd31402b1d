//! Random requests and configs, from so few names and addresses that they often meet.

use fastrand::Rng;
use lb_model::api::{AddService, BackendRequest, BackendVerb, Edit, RemoveService};
use lb_model::config::{self, BackendAddress, Config, Service, Vip, Weight};
use lb_model::plan::Health;
use lb_model::state::State;

const TOP: &str = "max_flows = 1000\nmax_services = 6\n";
const SETTINGS: [&str; 8] = [
    "",
    "mode = 'ipip'\non_down = 'reset'",
    "mode = 'gue'\nsecond_chance = true",
    "affinity = 'client'\nwhen_all_down = 'try-all'",
    "tracking = 'none'",
    "max_load = 1.5",
    "algorithm = 'ring'",
    // Built on the writer's other thread.
    "algorithm = 'anchor'",
];

fn name(rng: &mut Rng) -> String {
    format!("s{}", rng.u8(..5))
}

fn vip(rng: &mut Rng) -> Vip {
    format!("203.0.113.{}:{}", rng.u8(1..3), rng.u8(80..83)).parse().unwrap()
}

pub fn backend(rng: &mut Rng) -> BackendAddress {
    format!("10.0.1.{}", rng.u8(1..6)).parse().unwrap()
}

pub fn observation(rng: &mut Rng) -> (Health, u8) {
    (rng.choice([Health::Up, Health::Up, Health::Down, Health::Pending]).unwrap(), rng.u8(..3))
}

fn parse(services: &str) -> Config {
    config::parse(&format!("{TOP}{services}"), "lb.toml".as_ref()).unwrap()
}

fn service(name: &str, vip: &str, settings: &str, backends: &[String]) -> String {
    format!("[[service]]\nname = '{name}'\nvip = '{vip}'\n{settings}\nbackends = {backends:?}\n")
}

pub fn first_file() -> Config {
    let backends = [1, 2, 3].map(|last| format!("10.0.1.{last}"));
    let service = |(index, settings): (u8, usize)| {
        service(&format!("s{index}"), &format!("203.0.113.1:8{index}"), SETTINGS[settings], &backends)
    };
    parse(&[(0, 0), (1, 2), (2, 7)].map(service).concat())
}

/// The file after one edit by hand. It may be invalid.
pub fn file(rng: &mut Rng, before: &Config) -> Config {
    let backends: Vec<_> = (1..6).filter(|_| rng.bool()).map(|last| format!("10.0.1.{last}")).collect();
    let new = parse(&service(&name(rng), &vip(rng).to_string(), rng.choice(SETTINGS).unwrap(), &backends))
        .services
        .remove(0);
    let mut file = before.clone();
    let (Some(one), Some(other)) = (rng.choice(0..file.services.len()), rng.choice(0..file.services.len()))
    else {
        return Config { services: vec![new], ..file };
    };
    let old = file.services[one].clone();
    match rng.u8(..8) {
        0 => file.hash_key = rng.u8(..).to_string(),
        1 => _ = file.services.remove(one),
        2 => file.services[one].name = new.name,
        3 => file.services[one].vips = std::mem::replace(&mut file.services[other].vips, old.vips),
        4 | 5 => file.services.insert(one, new),
        _ => file.services[one] = Service { name: old.name, vips: old.vips, ..new },
    }
    file
}

pub fn edit(rng: &mut Rng, state: &State) -> Edit {
    use BackendVerb::{Add, Drain, Enable, Remove};
    match rng.u8(..10) {
        0 => Edit::AddService(AddService {
            name: name(rng).parse().unwrap(),
            vips: vec![vip(rng)],
            mode: <_>::default(),
            algorithm: <_>::default(),
        }),
        1 => Edit::RemoveService(RemoveService { service: name(rng) }),
        _ => {
            let service = if rng.bool() { rng.choice(&state.config().services) } else { None };
            let request = BackendRequest {
                all_services: service.is_none(),
                service: service.map(|it| it.name.to_string()),
                weight: rng.choice([0, 1, 1, 1, 3]).map(Weight),
                force: rng.bool(),
                ..BackendRequest::new(backend(rng))
            };
            Edit::Backend(
                rng.choice([Add, Add, Drain, Enable, BackendVerb::Weight, Remove]).unwrap(),
                request,
            )
        }
    }
}
