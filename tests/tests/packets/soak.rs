//! Short here, and at full length under `cargo xtask soak`.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use fastrand::Rng;
use lb_common::rate::SYN_LIMIT;
use lb_tests::{Family, rounds, scaled};

use crate::build::{ACK, FIN, SYN};
use crate::flows::backend;
use crate::rig::{Rig, flow, move_to_cpu};

const BACKENDS: u16 = 8;
/// Just under the rate at which SYNs count as a flood, and may skip the flow table.
const OPENS_A_SECOND: u32 = SYN_LIMIT / 100 * 95;
/// SYNs that are sent back to back. A call into the kernel for each packet cannot keep up that rate, but a burst exceeds it, and
/// stays just within what the limit lets through at once.
const BURST: u32 = 1000;
/// The connections that each CPU has open, between their handshake and their FIN.
const WINDOW: usize = 3000;
/// Ports come round again after this many connections, so that the flow table does not fill.
const PORTS: u32 = 200_000;

/// One CPU's connections. It patches one frame, since building each would take longer than forwarding it.
struct Clients<'a> {
    rig: &'a Rig,
    cpu: u8,
    frame: Vec<u8>,
}

impl Clients<'_> {
    /// Returns the last byte of the backend's address.
    fn send(&mut self, connection: u32, flags: u8) -> u8 {
        const SOURCE: usize = 26;
        const FLAGS: usize = 47;
        const DESTINATION_END: usize = 33;
        let [_, a, b, c] = (connection % PORTS).to_be_bytes();
        self.frame[SOURCE..SOURCE + 4].copy_from_slice(&[100 + self.cpu, a, b, c]);
        self.frame[FLAGS] = flags;
        let mut sent = [0; 128];
        assert_eq!(self.rig.run_into(&self.frame, &mut sent).0, 3);
        sent[DESTINATION_END]
    }

    /// Returns how many connections it made. All have ended by then.
    fn run(&mut self, is_done: &AtomicBool) -> u32 {
        let (mut open, mut made, mut due) = (VecDeque::new(), 0, Instant::now());
        while !is_done.load(Ordering::Relaxed) || !open.is_empty() {
            if !is_done.load(Ordering::Relaxed) {
                while Instant::now() < due {}
                let burst: Vec<_> = (made..made + BURST).map(|it| (it, self.send(it, SYN))).collect();
                // It counts from the burst's end, which a pause of this thread may have put off.
                due = Instant::now() + Duration::from_secs(1) / OPENS_A_SECOND * BURST;
                for &(connection, backend) in &burst {
                    assert_eq!(
                        self.send(connection, ACK),
                        backend,
                        "the handshake of connection {connection} broke"
                    );
                }
                open.extend(burst);
                made += BURST;
            }
            let kept = if is_done.load(Ordering::Relaxed) { 0 } else { WINDOW };
            for (connection, backend) in open.drain(..open.len().saturating_sub(kept)) {
                for flags in [FIN | ACK, ACK] {
                    assert_eq!(self.send(connection, flags), backend, "connection {connection} has moved");
                }
            }
        }
        made
    }
}

#[test]
fn short_flows_on_two_cores_survive_constant_changes() {
    let (rig, is_done) =
        (Rig::of_one_service(scaled(1_000_000) as u32, BACKENDS, ""), AtomicBool::new(false));
    let (mut rng, changes, began) = (Rng::with_seed(1), rounds(scaled(60), 2000), Instant::now());
    let made: u32 = std::thread::scope(|scope| {
        let (rig, is_done) = (&rig, &is_done);
        let start = |cpu: u8| {
            scope.spawn(move || {
                move_to_cpu(cpu.into());
                Clients { rig, cpu, frame: flow(Family::V4, 80, 0).tcp(SYN, 0).frame() }.run(is_done)
            })
        };
        let clients = [0, 1].map(start);
        let change = |number: usize| {
            let command = format!("backend weight {} {}", backend(rng.u16(1..BACKENDS)), rng.u8(..4));
            // A status replays the queues while their CPUs flush them.
            rig.bench.balancer.lb(if number.is_multiple_of(5) { "status" } else { &command }).map(drop)
        };
        let changed: Result<(), _> = (0..changes).try_for_each(change);
        is_done.store(true, Ordering::Relaxed);
        changed.unwrap();
        clients.into_iter().map(|it| it.join().unwrap()).sum()
    });
    let rate = f64::from(made) / began.elapsed().as_secs_f64() / 2.0;
    println!("{made} connections, {rate:.0} a second on each CPU, through {changes} commands");

    // Each connection was counted once, and each has closed.
    rig.age(12);
    let status = rig.bench.status();
    let backends = &status.services[0].backends;
    assert_eq!((status.flow_table.skipped_syns, backends.iter().map(|it| it.flows).sum::<u32>()), (0, 0));
    // A flow that shares another's tag by chance counts each of its four packets as untracked.
    let (tracked, untracked) =
        (backends.iter().map(|it| it.new_flows).sum::<u64>(), status.flow_table.untracked);
    assert!(
        (u64::from(made).saturating_sub(untracked)..=made.into()).contains(&tracked),
        "{tracked} of {made}"
    );
    assert!(untracked <= u64::from(made) / 10_000);
}
