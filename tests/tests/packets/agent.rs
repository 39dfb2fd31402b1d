//! The agent's program, fed what the balancer's sends.

use std::os::fd::{AsFd, OwnedFd};

use lb_tests::{Agent, Family};
use lb_userspace::internal::dataplane::sys;

use crate::build::{ACK, Packet, tagged};
use crate::rig::{Fate, Rig, SERVICES, far, flow, move_to_cpu};

const DROP: u32 = 1;
const PASS: u32 = 2;

/// A balancer with every mode, and an agent that has all its far backends' addresses.
pub fn with_agent() -> (Rig, Agent, OwnedFd) {
    let rig = Rig::of_all_modes("");
    let backend = &rig.bench.site.backends[0];
    for (family, index) in Family::BOTH.into_iter().flat_map(|family| [0, 1, 2].map(|index| (family, index)))
    {
        backend.add_address("lo", far(family, index)).unwrap();
    }
    let agent = Agent::unwrapping(backend);
    let program = sys::program_by_id(backend.link("eth0").unwrap().xdp.unwrap().program_id).unwrap();
    (rig, agent, program)
}

#[test]
fn it_unwraps_every_tunnel_and_carries_congestion_marks_in() {
    let (rig, _agent, program) = with_agent();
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
        // The outer ECT(0) becomes ECT(1), and the other way round. Only the first is carried in.
        for (class, expected) in [(0xba, 0xb9), (0xb9, 0xb9)] {
            let mut remarked = wrapped(class, false);
            remarked[15] ^= if outer == Family::V4 { 3 } else { 0x30 };
            assert_eq!(run(&remarked), (PASS, unwrapped(expected)));
        }
        let mut for_another = wrapped(0, false);
        for_another[if outer == Family::V4 { 33 } else { 53 }] = 99;
        assert_eq!(run(&for_another), (PASS, for_another.clone()));
        let whole = wrapped(0, false);
        for cut in (14..whole.len() - 29).map(|len| &whole[..len]) {
            assert_eq!(run(cut), (PASS, cut.to_vec()));
        }
    }
}

#[test]
fn it_drops_what_has_a_wrong_checksum_inside_udp() {
    let (rig, _agent, program) = with_agent();
    // The sums of fragments are kept for each CPU.
    move_to_cpu(0);
    let passes = |packet: &Packet| {
        let Fate::Sent(frame) = rig.run(&packet.frame()) else { panic!() };
        sys::test_run(program.as_fd(), &frame, &mut []).unwrap().0 == PASS
    };
    let flipped = |packet: &Packet| packet.clone().with_byte(packet.0.len() - 1, !packet.0.last().unwrap());
    for (port, inner) in [1004, 1005].into_iter().flat_map(|port| Family::BOTH.map(|inner| (port, inner))) {
        let ends = flow(inner, port, 0);
        let error = ends.icmp([3, 2], &ends.reversed().tcp(ACK, 3).0);
        for packet in [ends.tcp(ACK, 1), ends.tcp(ACK, 1300).extended(60, 1), ends.udp(700), error] {
            assert_eq!((passes(&packet), passes(&flipped(&packet))), (true, false), "{packet:?}");
        }
        for (id, whole) in [(1, ends.udp(2001)), (3, ends.tcp(ACK, 2000))] {
            // The balancer needs the first fragment first.
            let verdicts =
                |whole: &Packet, id| [0, 2, 1].map(|index| passes(&whole.fragments(800, id)[index]));
            assert_eq!(
                (verdicts(&whole, id), verdicts(&flipped(&whole), id + 1)),
                ([true; 3], [true, true, false])
            );
        }
    }
    let unchecked = |len| flow(Family::V4, 1004, 0).udp(len).with_byte(26, 0).with_byte(27, 0);
    assert!(passes(&unchecked(9)) && unchecked(2000).fragments(800, 9).iter().all(passes));
}
