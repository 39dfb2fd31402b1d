//! Frames whose headers are not in their first buffer.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use lb_tests::Family;
use lb_userspace::internal::dataplane::sys;

use crate::agent::with_agent;
use crate::build::{ACK, tagged};
use crate::rig::{Fate, SERVICES, flow};

/// What a test run puts in the first buffer: a page, less its headroom and tailroom.
const FIRST_BUFFER: usize = 4096 - 256 - 320;
const DROP: u32 = 1;
const PASS: u32 = 2;
const TX: u32 = 3;

/// Stands in for a driver. Before Linux 6.18 a test run always fills the first buffer, so this program cuts filler off
/// its front, and then calls the subject.
struct Splitter {
    program: OwnedFd,
    _subjects: OwnedFd,
    first_len: usize,
}

impl Splitter {
    fn new(subject: BorrowedFd, first_len: usize) -> Self {
        const XDP: u64 = 6;
        const HAS_FRAGMENTS: u64 = 1 << 5;
        const ATTACH_XDP: u64 = 37;
        let subjects = sys::create_program_array("subjects", 1).unwrap();
        sys::set_slot(subjects.as_fd(), 0, subject).unwrap();
        let code = [
            (0xbf, 0x16, 0),                                 // r6 = r1
            (0xb7, 0x02, (FIRST_BUFFER - first_len) as u64), // r2 = the filler's length
            (0x85, 0x00, 44),                                // bpf_xdp_adjust_head
            (0xbf, 0x61, 0),                                 // r1 = r6
            (0x18, 0x12, subjects.as_raw_fd() as u64),       // r2 = subjects
            (0x00, 0x00, 0),
            (0xb7, 0x03, 0),  // r3 = 0
            (0x85, 0x00, 12), // bpf_tail_call
            (0xb7, 0x00, 0),  // r0 = XDP_ABORTED
            (0x95, 0x00, 0),
        ]
        .map(|(operation, registers, constant): (u64, u64, u64)| operation | registers << 8 | constant << 32);
        let (len, at, licence) = (code.len() as u64, code.as_ptr() as u64, c"GPL".as_ptr() as u64);
        let load = [XDP | len << 32, at, licence, 0, 0, HAS_FRAGMENTS << 32, 0, 0, ATTACH_XDP << 32];
        // SAFETY: these are the first words of `BPF_PROG_LOAD`'s attributes, and the code outlives the call.
        let fd = unsafe { libc::syscall(libc::SYS_bpf, 5, load.as_ptr(), size_of_val(&load)) };
        assert!(fd >= 0, "{}", std::io::Error::last_os_error());
        // SAFETY: the descriptor is new.
        Self { program: unsafe { OwnedFd::from_raw_fd(fd as i32) }, _subjects: subjects, first_len }
    }

    fn run(&self, frame: &[u8]) -> (u32, Vec<u8>) {
        let (input, mut output) =
            ([&vec![0; FIRST_BUFFER - self.first_len], frame].concat(), vec![0; frame.len() + 256]);
        let (verdict, len) = sys::test_run(self.program.as_fd(), &input, &mut output).unwrap();
        (verdict, output[..len].to_vec())
    }
}

#[test]
fn the_balancer_and_the_agent_treat_them_as_any_other() {
    let (rig, _agent, agent) = with_agent();
    let balancer = sys::program_by_id(rig.bench.status().interfaces[0].program_id.unwrap()).unwrap();
    for first_len in [14, 30, 44, 60] {
        let [balancer, agent] = [&balancer, &agent].map(|program| Splitter::new(program.as_fd(), first_len));
        for ((port, mode, _), family) in
            SERVICES.into_iter().flat_map(|it| Family::BOTH.map(|family| (it, family)))
        {
            let ends = flow(family, port, 0);
            let error = ends.icmp([3, 2], &ends.reversed().tcp(ACK, 99).0);
            for packet in [ends.tcp(ACK, 7), ends.udp(1300), ends.tcp(ACK, 200).extended(60, 1), error] {
                let Fate::Sent(expected) = rig.run(&packet.frame()) else { panic!() };
                for frame in [packet.frame(), tagged(packet.frame(), 7)] {
                    assert_eq!(
                        balancer.run(&frame),
                        (TX, expected.clone()),
                        "{first_len} bytes of {frame:?}"
                    );
                }
                if mode != "l2" {
                    assert_eq!(
                        agent.run(&expected),
                        (PASS, [&expected[..12], &packet.frame()[12..]].concat())
                    );
                }
            }
        }
        let for_the_host = flow(Family::V4, 1000, 0).udp(99).with_byte(19, 11).frame();
        assert_eq!(
            [&balancer, &agent].map(|it| it.run(&for_the_host)),
            [0; 2].map(|_| (PASS, for_the_host.clone()))
        );
    }

    let too_long_to_copy = flow(Family::V6, 1000, 0).udp(17_000).frame();
    assert_eq!(Splitter::new(balancer.as_fd(), 14).run(&too_long_to_copy).0, DROP);
    assert_eq!(rig.bench.status().drops["split_headers"], 1);
}
