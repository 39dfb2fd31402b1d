//! The agent's program, fed what the balancer's sends.

use std::os::fd::AsFd;

use lb_tests::{Agent, Family};
use lb_userspace::internal::dataplane::sys;

use crate::build::{ACK, tagged};
use crate::rig::{Fate, Rig, SERVICES, far, flow};

const DROP: u32 = 1;
const PASS: u32 = 2;

#[test]
fn it_unwraps_every_tunnel_and_carries_congestion_marks_in() {
    let rig = Rig::of_all_modes("");
    let backend = &rig.bench.site.backends[0];
    for (family, index) in Family::BOTH.into_iter().flat_map(|family| [0, 1, 2].map(|index| (family, index)))
    {
        backend.add_address("lo", far(family, index)).unwrap();
    }
    let _agent = Agent::unwrapping(backend);
    let program = sys::program_by_id(backend.link("eth0").unwrap().xdp.unwrap().program_id).unwrap();
    let run = |frame: &[u8]| {
        let mut output = [0; 256];
        let (verdict, len) = sys::test_run(program.as_fd(), frame, &mut output).unwrap();
        (verdict, output[..len].to_vec())
    };
    for ((port, _, outer), inner) in
        SERVICES[2..].iter().flat_map(|&service| Family::BOTH.map(|inner| (service, inner)))
    {
        let packet = |class| flow(inner, port, 0).tcp(ACK, 9).with_class(class);
        let wrapped = |class, is_congested| {
            let Fate::Sent(mut frame) = rig.run(&packet(class).frame()) else { panic!() };
            frame[15] |= u8::from(is_congested) * if outer == Family::V4 { 3 } else { 0x30 };
            frame
        };
        let unwrapped = |class| [&wrapped(class, false)[..12], &packet(class).frame()[12..]].concat();
        assert_eq!(run(&wrapped(0xb9, false)), (PASS, unwrapped(0xb9)));
        assert_eq!(run(&tagged(wrapped(0, false), 9)), (PASS, tagged(unwrapped(0), 9)));
        for class in [0xb9, 0xba, 0xbb] {
            assert_eq!(run(&wrapped(class, true)), (PASS, unwrapped(0xbb)));
        }
        assert_eq!(run(&wrapped(0xb8, true)).0, DROP);
        let mut for_another = wrapped(0, false);
        for_another[if outer == Family::V4 { 33 } else { 53 }] = 99;
        assert_eq!(run(&for_another), (PASS, for_another.clone()));
        let whole = wrapped(0, false);
        for cut in (14..whole.len() - 29).map(|len| &whole[..len]) {
            assert_eq!(run(cut), (PASS, cut.to_vec()));
        }
    }
}
