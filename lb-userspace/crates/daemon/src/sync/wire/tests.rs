use super::*;

/// One message of each kind, as version 1 writes them, in hex. It must never change.
const RECORDED: &str = include_str!("../../../../../../tests/fixtures/sync/1.txt");

fn messages() -> Vec<Message> {
    let ports = [Some(PortRange { first: 1024, last: 2047 }), None];
    let claim = Claim { sources: ["10.0.9.1", "2001:db8:9::1"].map(|it| it.parse().unwrap()).into(), ports };
    let backend = Backend { id: 7, ip: vec![10, 0, 1, 1], port: 8080 };
    let [flows, nat, clients] = [44, 76, 16].map(|len| Bytes::from(vec![0; len]));
    vec![
        Message::Hello(Hello { node: "0badcafe".into() }),
        Message::Proofs(Proofs { proofs: vec![vec![1; 32]] }),
        Message::Table(Table { service: "web".into(), digest: 0x0102_0304, moved: Vec::new() }),
        Message::Request(Request::new(3, true, &claim)),
        Message::Ack(Ack { serial: 300, unplaced: 2 }),
        Message::Snapshot(()),
        Message::Backends(Backends { service: "web".into(), backends: vec![backend] }),
        Message::Records(Records { flows, nat, clients }),
        Message::Mark(Mark { serial: 300, answers: 3, quiet_seconds: Some(0) }),
        Message::Served(Served { identities: vec![0x0102_0304] }),
    ]
}

/// Decodes as far as a node does.
fn read_all(bytes: &[u8]) -> Result<Vec<Message>, Failure> {
    let (mut buffer, mut all) = (BytesMut::from(bytes), Vec::new());
    while let Some(message) = Message::take(&mut buffer)? {
        match &message {
            Message::Proofs(it) => drop(it.clone().parse()?),
            Message::Table(it) => drop(it.parse()?),
            Message::Request(it) => drop(it.claim()?),
            Message::Backends(it) => drop(it.parse()?),
            Message::Records(it) => drop(it.parse()?),
            _ => {}
        }
        all.push(message);
    }
    Ok(all)
}

#[test]
fn version_1_is_written_and_read_as_recorded_and_later_additions_are_skipped() {
    let written: Vec<_> = messages().into_iter().map(|it| hex::encode(it.frame())).collect();
    assert_eq!(written.join("\n"), RECORDED.trim_end());
    // A message with the tag 15.
    let stream = hex::decode(format!("020000007a00{}", written.concat())).unwrap();
    assert_eq!(read_all(&stream).unwrap(), messages());
}

#[test]
fn damaged_streams_are_refused_or_read_without_a_panic() {
    let frames: Vec<_> = messages().into_iter().map(Message::frame).collect();
    let rounds = if std::env::var_os("LB_SOAK").is_some() { 20_000_000 } else { 100_000 };
    let (mut rng, mut refused) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..rounds {
        let mut frame = rng.choice(&frames).unwrap().to_vec();
        for _ in 0..rng.usize(1..4) {
            let (at, other) = (rng.usize(..frame.len()), rng.choice(&frames).unwrap());
            match rng.u8(..5) {
                0 => frame[at] = rng.u8(..),
                1 => frame[at] ^= 1 << rng.u8(..8),
                2 => frame.truncate(at.max(4)),
                3 => drop(frame.splice(at..at, [0xff; 10].into_iter().take(rng.usize(1..=10)))),
                _ => drop(frame.splice(at..at, other[rng.usize(..other.len())..].iter().copied())),
            }
        }
        // Mostly with the right length, or few would get as far as their fields.
        if rng.u8(..8) > 0 {
            let len = frame.len() as u32 - 4;
            frame[..4].copy_from_slice(&len.to_le_bytes());
        }
        refused += usize::from(read_all(&frame).is_err());
    }
    assert!((rounds / 4..rounds * 19 / 20).contains(&refused), "{refused}");
}
