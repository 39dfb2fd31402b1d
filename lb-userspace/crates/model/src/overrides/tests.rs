use std::path::Path;
use std::time::{Instant, SystemTime};

use super::*;
use crate::desired::Desired;
use crate::plan::Pools;
use crate::state::State;
use crate::time::Now;
use crate::{api, config, edit, preview};

fn file(name: &str, backends: &str) -> Config {
    let text = format!("[[service]]\nname = '{name}'\nvip = '203.0.113.1:80'\nbackends = [{backends}]");
    config::parse(&text, Path::new("test.toml")).unwrap()
}

fn address(last: u8) -> BackendAddress {
    std::net::IpAddr::from([10, 0, 1, last]).into()
}

/// Each backend's last byte and weight, with a `d` if it is drained.
fn in_force(overrides: &mut Overrides, file: &Config) -> String {
    overrides.rebase(file);
    let config = overrides.apply(file);
    let show = |it: &Backend| {
        format!("{}x{}{}", &it.address.to_string()[7..], it.weight, if it.drain { "d" } else { "" })
    };
    config.services.iter().flat_map(|service| &service.backends).map(show).collect::<Vec<_>>().join(" ")
}

#[test]
fn an_override_ends_when_the_file_catches_up_or_changes_the_field() {
    let (first, mut overrides) = (file("web", "'10.0.1.1', '10.0.1.2'"), Overrides::default());
    overrides.set_weight(&first, &first.services[0], address(1), Weight(5));
    overrides.remove_backend(&first, &first.services[0], address(2));
    overrides.set_weight(&first, &first.services[0], address(3), Weight(2));
    assert_eq!(in_force(&mut overrides, &first), "1x5 3x2");
    let second = file("web", "{ address = '10.0.1.1', weight = 7 }, '10.0.1.3'");
    assert_eq!(in_force(&mut overrides, &second), "1x7 3x1");
    assert_eq!(overrides, Overrides::default());
}

#[test]
fn a_drain_outlasts_the_file_a_rename_and_a_reset() {
    let (plain, mut overrides) = (file("web", "'10.0.1.1'"), Overrides::default());
    overrides.set_drain(&plain, &plain.services[0], address(1), true);
    assert_eq!(in_force(&mut overrides, &file("web", "{ address = '10.0.1.1', drain = true }")), "1x1d");
    assert_eq!(in_force(&mut overrides, &file("web", "")), "");
    assert_eq!(in_force(&mut overrides, &Config::default()), "");
    overrides.reset();
    let renamed = file("site", "'10.0.1.1'");
    assert_eq!(in_force(&mut overrides, &renamed), "1x1d");
    overrides.set_drain(&renamed, &renamed.services[0], address(1), false);
    assert_eq!((in_force(&mut overrides, &renamed).as_str(), overrides), ("1x1", Overrides::default()));
}

#[test]
fn an_added_service_gives_way_to_the_files_and_keeps_its_backends() {
    let (empty, mut overrides) = (Config::default(), Overrides::default());
    let added = file("extra", "").services.remove(0);
    overrides.add_service(&added);
    overrides.set_weight(&empty, &added, address(9), Weight(1));
    assert_eq!(in_force(&mut overrides, &empty), "9x1");
    let caught_up = file("web", "'10.0.1.1'");
    assert_eq!(in_force(&mut overrides, &caught_up), "1x1 9x1");
    assert_eq!(overrides.apply(&caught_up).services.len(), 1);
}

#[test]
fn a_removed_service_can_be_added_again_with_none_of_its_backends() {
    let (file, mut overrides) = (file("web", "'10.0.1.1'"), Overrides::default());
    overrides.remove_service(&file, &file.services[0]);
    overrides.add_service(&Service::new(file.services[0].name.clone(), file.services[0].vips.clone()));
    assert_eq!((in_force(&mut overrides, &file).as_str(), overrides.apply(&file).services.len()), ("", 1));
    overrides.reset();
    assert_eq!(in_force(&mut overrides, &file), "1x1");
}

fn services(list: &[(&str, &str)]) -> Config {
    let text = |(name, ports): &(&str, &str)| {
        format!("[[service]]\nname = '{name}'\nvip = '203.0.113.1:{ports}'\nbackends = ['10.0.1.1']\n")
    };
    config::parse(&list.iter().map(text).collect::<Vec<_>>().concat(), Path::new("test.toml")).unwrap()
}

#[test]
fn the_edits_of_a_deleted_service_go_to_no_other() {
    for after in [[("rest", "*")], [("web", "8000")]] {
        let (before, mut overrides) =
            (services(&[("web", "80"), ("rest", after[0].1)]), Overrides::default());
        overrides.set_weight(&before, &before.services[0], address(9), Weight(1));
        assert_eq!(in_force(&mut overrides, &before), "1x1 9x1 1x1");
        assert_eq!(in_force(&mut overrides, &services(&after)), "1x1");
    }
}

#[test]
fn edits_follow_their_flows_when_two_services_swap_names() {
    let (before, mut overrides) = (services(&[("a", "80"), ("b", "81")]), Overrides::default());
    overrides.set_weight(&before, &before.services[0], address(9), Weight(1));
    assert_eq!(in_force(&mut overrides, &before), "1x1 9x1 1x1");
    assert_eq!(in_force(&mut overrides, &services(&[("b", "80"), ("a", "81")])), "1x1 9x1 1x1");
}

fn names(overrides: &mut Overrides, file: &Config) -> Vec<String> {
    overrides.rebase(file);
    let config = overrides.apply(file);
    config.services.iter().map(|it| format!("{}:{}", it.name, it.vips[0].ports.first)).collect()
}

#[test]
fn a_removal_follows_its_service_through_a_rename_and_a_swap() {
    let (before, mut overrides) = (services(&[("a", "80"), ("b", "81")]), Overrides::default());
    overrides.remove_service(&before, &before.services[0]);
    assert_eq!(names(&mut overrides, &before), ["b:81"]);
    assert_eq!(names(&mut overrides, &services(&[("b", "80"), ("a", "81")])), ["a:81"]);
    assert_eq!(names(&mut overrides, &services(&[("c", "80"), ("a", "81")])), ["a:81"]);
}

#[test]
fn a_file_that_catches_up_with_a_replaced_service_is_not_hidden() {
    let (before, mut overrides) = (services(&[("old", "80")]), Overrides::default());
    let after = services(&[("new", "80")]);
    overrides.remove_service(&before, &before.services[0]);
    overrides.add_service(&after.services[0]);
    assert_eq!(names(&mut overrides, &before), ["new:80"]);
    assert_eq!((in_force(&mut overrides, &after).as_str(), overrides), ("1x1", Overrides::default()));
}

#[test]
fn a_drain_does_not_pass_to_a_service_that_takes_the_name() {
    for (after, wanted) in [(&[("b", "80"), ("a", "81")][..], "1x1d 1x1"), (&[("a", "81")], "1x1")] {
        let (before, mut overrides) = (services(&[("a", "80"), ("b", "81")]), Overrides::default());
        overrides.set_drain(&before, &before.services[0], address(1), true);
        overrides.rebase(&before);
        assert_eq!(in_force(&mut overrides, &services(after)), wanted);
    }
}

#[test]
fn a_rename_to_the_name_of_an_added_service_clashes() {
    let (before, mut overrides) = (services(&[("a", "80")]), Overrides::default());
    overrides.add_service(&services(&[("b", "81")]).services[0]);
    overrides.rebase(&before);
    assert_eq!(names(&mut overrides, &services(&[("b", "80")])), ["b:80", "b:81"]);
}

#[test]
fn overrides_wait_for_services_that_were_cut_off_until_the_list_changes_otherwise() {
    let (whole, mut overrides) = (services(&[("a", "80"), ("b", "81"), ("c", "82")]), Overrides::default());
    overrides.set_weight(&whole, &whole.services[1], address(1), Weight(7));
    overrides.remove_service(&whole, &whole.services[2]);
    overrides.rebase(&whole);
    assert_eq!(in_force(&mut overrides, &services(&[("a", "80")])), "1x1");
    assert_eq!(in_force(&mut overrides, &Config::default()), "");
    assert_eq!(in_force(&mut overrides, &whole), "1x1 1x7");
    overrides.rebase(&services(&[("a", "80")]));
    overrides.rebase(&services(&[("a", "80"), ("d", "83")]));
    assert_eq!(overrides, Overrides::default());
}

#[test]
fn a_removal_outlasts_a_file_that_was_cut_off_before_its_service() {
    let whole = services(&[("a", "80"), ("b", "81")]);
    for (removed, cut) in [(&["b"][..], services(&[("a", "80")])), (&["a", "b"], Config::default())] {
        let mut overrides = Overrides::default();
        removed.iter().for_each(|it| overrides.remove_service(&whole, whole.select(it).unwrap()));
        let before = names(&mut overrides, &whole);
        overrides.rebase(&cut);
        assert_eq!(overrides.waiting(&cut).len(), removed.len());
        assert_eq!(names(&mut overrides, &whole), before);
        overrides.rebase(&services(&[("c", "82")]));
        assert_eq!(overrides, Overrides::default());
    }
}

fn warnings(overrides: &Overrides, file: &Config) -> String {
    let after = Desired::load(file.clone(), &<_>::default(), overrides.clone(), false).unwrap();
    preview::override_losses(overrides, &after).join("\n")
}

#[test]
fn a_removal_follows_a_service_that_is_renamed_and_widened_at_once_and_says_so() {
    let (before, mut overrides) = (services(&[("a", "80"), ("old", "81")]), Overrides::default());
    overrides.remove_service(&before, &before.services[1]);
    overrides.rebase(&before);
    let after = services(&[("a", "80"), ("new", "81-82")]);
    assert!(warnings(&overrides, &after).ends_with("service new: removed, when its name was old"));
    assert_eq!(names(&mut overrides, &after), ["a:80"]);
}

#[test]
fn weights_and_removals_outlast_a_file_that_was_cut_off_before_its_backends() {
    let (whole, mut overrides) = (file("web", "'10.0.1.1', '10.0.1.2', '10.0.1.3'"), Overrides::default());
    overrides.set_weight(&whole, &whole.services[0], address(2), Weight(7));
    overrides.remove_backend(&whole, &whole.services[0], address(3));
    overrides.rebase(&whole);
    assert_eq!(warnings(&overrides, &whole), "");
    assert_eq!(warnings(&overrides, &file("web", "'10.0.1.1'")).matches("no longer lists").count(), 2);
    assert_eq!(warnings(&overrides, &file("web", "")).matches("waits").count(), 2);
    assert_eq!(in_force(&mut overrides, &file("web", "")), "");
    assert_eq!(in_force(&mut overrides, &whole), "1x1 2x7");
}

#[test]
fn a_backend_that_commands_add_and_remove_leaves_nothing_waiting() {
    let (bare, mut overrides) = (file("web", ""), Overrides::default());
    overrides.set_weight(&bare, &bare.services[0], address(1), Weight(1));
    overrides.set_drain(&bare, &bare.services[0], address(1), false);
    assert_eq!((in_force(&mut overrides, &bare).as_str(), overrides.waiting(&bare)), ("1x1", Vec::new()));
    overrides.remove_backend(&bare, &bare.services[0], address(1));
    overrides.rebase(&bare);
    assert_eq!(overrides, Overrides::default());
}

#[test]
fn a_backend_that_is_removed_while_the_file_is_cut_off_takes_no_flows_afterwards() {
    let whole = file("web", "'10.0.1.1', '10.0.1.2'");
    let now = Now { instant: Instant::now(), wall: SystemTime::now() };
    for (cut, wanted) in [(Config::default(), "1x1 2x1d"), (file("web", ""), "1x1")] {
        let mut overrides = Overrides::default();
        overrides.set_drain(&whole, &whole.services[0], address(2), true);
        overrides.rebase(&whole);
        let state = State::new(
            Desired::load(cut, &<_>::default(), overrides, false).unwrap(),
            &Pools::default(),
            now,
        )
        .unwrap();
        let request = serde_json::from_str(r#"{ "address": "10.0.1.2" }"#).unwrap();
        let edited = edit::apply(&state, &api::Edit::Backend(api::BackendVerb::Remove, request), None, now);
        assert_eq!(in_force(&mut Overrides::clone(&edited.unwrap().state.desired.overrides), &whole), wanted);
    }
}
