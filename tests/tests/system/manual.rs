//! The manual says what the binary does.

use std::fs;
use std::path::PathBuf;

use lb_common::counters::DropReason;
use lb_tests::{Balancer, Host};

fn pages() -> Vec<(PathBuf, String)> {
    let docs = fs::read_dir("../docs").unwrap().map(|entry| entry.unwrap().path());
    let pages =
        docs.filter(|path| path.extension().is_some_and(|it| it == "md")).chain(["../README.md".into()]);
    pages.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

#[test]
fn every_config_example_is_valid() {
    let (lab, mut examples) = (Balancer::new(&Host::new().unwrap(), &lb_tests::binary()).unwrap(), 0);
    for (path, page) in pages() {
        for example in page.split("```toml\n").skip(1).map(|rest| rest.split("```").next().unwrap()) {
            fs::write(lab.file("example.toml"), example).unwrap();
            lab.lb("config check example.toml").unwrap_or_else(|error| panic!("{}: {error}", path.display()));
            examples += 1;
        }
    }
    assert!(examples >= 5);
}

#[test]
fn every_link_leads_somewhere_and_every_drop_reason_is_explained() {
    for (path, page) in pages() {
        for link in page
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap())
            .filter(|it| !it.starts_with("http"))
        {
            // A link to a file of tests has the name of one as its title.
            let (link, test) = link.split_once(" \"").unwrap_or((link, ""));
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            assert!(target.exists(), "{}: {link}", path.display());
            let has_test = || {
                fs::read_to_string(&target).unwrap().contains(&format!("fn {}(", test.trim_end_matches('"')))
            };
            assert!(test.is_empty() || has_test(), "{}: {link} has no test {test}", path.display());
            let anchor = |line: &str| {
                line.trim_start_matches(['#', ' '])
                    .to_lowercase()
                    .replace(' ', "-")
                    .replace(['`', ',', '\'', '.'], "")
            };
            let has_heading = || {
                fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|it| it.starts_with('#') && anchor(it) == heading)
            };
            assert!(heading.is_empty() || has_heading(), "{}: {link}", path.display());
        }
    }
    let page = fs::read_to_string("../docs/troubleshooting.md").unwrap();
    DropReason::ALL
        .iter()
        .for_each(|it| assert!(page.contains(&format!("`{}`", it.name())), "{}", it.name()));
}
