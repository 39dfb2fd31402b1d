//! A DNS server whose records a test can change, and that can fail in each way that a real one does.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use hickory_proto::op::{Message, OpCode, ResponseCode};
use hickory_proto::rr::rdata::{CNAME, SRV};
use hickory_proto::rr::{Name, RData, Record, RecordType};

use crate::Host;

/// How often its threads look whether it has been dropped.
const POLL: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Mood {
    #[default]
    Answers,
    /// Over UDP it sets the TC bit, and sends only the first record.
    Truncates,
    Fails,
    /// Only for AAAA records.
    FailsForIpv6,
    Silent,
}

#[derive(Default)]
struct Zone {
    records: Vec<Record>,
    mood: Mood,
    questions: usize,
}

pub struct DnsServer(Arc<Mutex<Zone>>);

fn name(text: &str) -> Name {
    Name::from_ascii(format!("{text}.")).unwrap()
}

impl DnsServer {
    pub fn start(host: &Host, address: SocketAddr) -> Self {
        let (udp, tcp) = host.enter(|| Ok((UdpSocket::bind(address)?, TcpListener::bind(address)?))).unwrap();
        let server = Self(Arc::default());
        let zones = [(); 2].map(|()| Arc::downgrade(&server.0));
        let [for_udp, for_tcp] = zones;
        std::thread::spawn(move || serve_udp(&udp, &for_udp));
        std::thread::spawn(move || serve_tcp(&tcp, &for_tcp));
        server
    }

    /// Each line is a name, a TTL and then an address, `CNAME target` or `SRV priority weight port target`.
    pub fn set(&self, zone: &str) {
        let record = |line: &str| {
            let words: Vec<_> = line.split_whitespace().collect();
            let number = |index: usize| words[index].parse().unwrap();
            let data = match words[2] {
                "SRV" => RData::SRV(SRV::new(number(3), number(4), number(5), name(words[6]))),
                "CNAME" => RData::CNAME(CNAME(name(words[3]))),
                address => address.parse::<std::net::IpAddr>().unwrap().into(),
            };
            Record::from_rdata(name(words[0]), words[1].parse().unwrap(), data)
        };
        self.0.lock().unwrap().records =
            zone.lines().filter(|it| !it.trim().is_empty()).map(record).collect();
    }

    pub fn behave(&self, mood: Mood) {
        self.0.lock().unwrap().mood = mood;
    }

    pub fn questions(&self) -> usize {
        self.0.lock().unwrap().questions
    }
}

impl Zone {
    fn answer(&mut self, request: &[u8], is_udp: bool) -> Option<Vec<u8>> {
        let request = Message::from_vec(request).ok()?;
        let (query, mut response) =
            (request.queries.first()?, Message::response(request.metadata.id, OpCode::Query));
        self.questions += 1;
        response.queries.clone_from(&request.queries);
        let named: Vec<_> = self.records.iter().filter(|it| it.name == *query.name()).collect();
        let fits = |it: &&&Record| [query.query_type(), RecordType::CNAME].contains(&it.record_type());
        response.answers = named.iter().filter(fits).map(|&it| it.clone()).collect();
        // As servers do, so that nothing may depend on the order.
        fastrand::shuffle(&mut response.answers);
        match self.mood {
            Mood::Silent => return None,
            Mood::Fails | Mood::FailsForIpv6
                if self.mood == Mood::Fails || query.query_type() == RecordType::AAAA =>
            {
                response.answers.clear();
                response.metadata.response_code = ResponseCode::ServFail;
            }
            Mood::Truncates if is_udp => {
                response.answers.truncate(1);
                response.metadata.truncation = true;
            }
            _ if named.is_empty() => response.metadata.response_code = ResponseCode::NXDomain,
            _ => {}
        }
        response.to_vec().ok()
    }
}

fn serve_udp(socket: &UdpSocket, zone: &Weak<Mutex<Zone>>) {
    socket.set_read_timeout(Some(POLL)).unwrap();
    let mut request = [0; 1500];
    while let Some(zone) = zone.upgrade() {
        if let Ok((len, client)) = socket.recv_from(&mut request)
            && let Some(response) = zone.lock().unwrap().answer(&request[..len], true)
        {
            socket.send_to(&response, client).ok();
        }
    }
}

fn serve_tcp(listener: &TcpListener, zone: &Weak<Mutex<Zone>>) {
    socket2::SockRef::from(listener).set_read_timeout(Some(POLL)).unwrap();
    while let Some(zone) = zone.upgrade() {
        let Ok((mut stream, _)) = listener.accept() else { continue };
        std::thread::spawn(move || {
            stream.set_read_timeout(Some(Duration::from_secs(5)))?;
            let mut len = [0; 2];
            while stream.read_exact(&mut len).is_ok() {
                let mut request = vec![0; u16::from_be_bytes(len).into()];
                stream.read_exact(&mut request)?;
                let response = zone.lock().unwrap().answer(&request, false);
                if let Some(response) = response {
                    stream.write_all(&[&(response.len() as u16).to_be_bytes(), &*response].concat())?;
                }
            }
            std::io::Result::Ok(())
        });
    }
}
