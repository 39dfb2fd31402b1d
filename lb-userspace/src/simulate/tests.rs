//! The figures that theory and the papers predict. A trial's key is its seed.

use clap::Parser;

use super::measure::Figures;
use super::*;

#[derive(Parser)]
struct Line {
    #[command(flatten)]
    args: Args,
}

fn simulate(line: &str) -> Report {
    let Line { args } = Line::parse_from(["simulate"].into_iter().chain(line.split(' ')));
    Report::new(&args.scenario().unwrap(), &args.methods().unwrap(), args.trials, &ProgressBar::hidden())
}

fn first(line: &str) -> Figures {
    simulate(line).algorithms[0].figures.unwrap()
}

#[test]
fn a_rings_load_deviates_by_the_inverse_root_of_vnodes() {
    for vnodes in [10, 100, 500] {
        let deviation =
            first(&format!("--backends 100 --algorithm ring --vnodes {vnodes} --trials 30")).deviation;
        assert!((deviation * f64::from(vnodes).sqrt() - 1.0).abs() < 0.1, "{deviation} at {vnodes}");
    }
}

#[test]
fn growth_moves_the_new_backends_share_and_modulo_moves_the_rest() {
    for (backends, share) in [(10, 1.0 / 11.0), (4, 0.2)] {
        let report = simulate(&format!("--backends {backends} --add 1 --trials 20"));
        assert!((report.least_moved.unwrap() - share).abs() < 1e-9);
        assert_eq!(report.algorithms.len(), 7);
        for row in report.algorithms {
            let expected = if row.method == Method::Modulo { 1.0 - share } else { share };
            let moved = row.figures.unwrap().moved;
            assert!((moved - expected).abs() < 0.01, "{} moved {moved}", row.method.name());
        }
    }
}

#[test]
fn of_a_thousand_backends_maglev_gives_each_65_or_66_slots() {
    let (figures, mean) = (first("--backends 1000 --algorithm maglev --trials 10"), 65.537);
    assert!((figures.peak_to_mean * mean - 66.0).abs() < 1e-6);
    assert!((figures.least_to_mean * mean - 65.0).abs() < 1e-6);
}

#[test]
fn of_a_thousand_backends_rendezvous_peaks_38_to_46_percent_above_the_mean() {
    let peak = first("--backends 1000 --algorithm rendezvous --trials 10").peak_to_mean;
    assert!((1.38..1.46).contains(&peak), "{peak}");
}

#[test]
fn multi_probe_peaks_near_the_papers_five_percent() {
    // With few backends, the chance of 65,537 slots adds little to it.
    let peak = first("--backends 10 --algorithm multi-probe --trials 30").peak_to_mean;
    assert!((1.03..1.09).contains(&peak), "{peak}");
}

#[test]
fn the_minimum_follows_the_shares() {
    for (change, least) in [
        ("--weight 10.0.1.1=3", 0.25),
        ("--drain 10.0.1.2", 0.25),
        ("--remove 2", 0.5),
        ("--remove 1 --add 1", 0.25),
        ("--weights 1,3 --add 10.9.9.9 --weight 10.9.9.9=2", 0.2),
    ] {
        let report = simulate(&format!("--backends 4 --algorithm rendezvous {change}"));
        let figures = report.algorithms[0].figures.unwrap();
        assert!((report.least_moved.unwrap() - least).abs() < 1e-9, "{change}");
        assert!(figures.moved > least - 0.01 && figures.deviation < 0.02, "{change}");
    }
}
