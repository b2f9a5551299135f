//! What the double's leading master answers.

use super::server::strikes;
use super::{State, Worker};
use crate::celeborn::protobuf::Message;

const SLOT_NOT_AVAILABLE: u64 = 6;
const ALL_WORKERS_EXCLUDED: u64 = 27;

fn quota(excess: Option<&String>) -> Message {
    match excess {
        Some(reason) => Message::default().with_bytes(2, reason),
        None => Message::default().with_number(1, 1),
    }
}

fn with_ports(message: Message, first_field: u64, worker: &Worker) -> Message {
    let fields = first_field..first_field + 4;
    fields.fold(message, |message, field| {
        message.with_number(field, worker.port.into())
    })
}

fn location(mode: u64, partition: u64, worker: &Worker) -> Message {
    let location = Message::default()
        .with_number(1, mode)
        .with_number(2, partition)
        .with_bytes(4, "127.0.0.1");
    with_ports(location, 5, worker)
}

impl State {
    /// The reply's number, and the reply.
    pub(super) fn lead(&mut self, number: usize, request: Message) -> (u32, Message) {
        let key = |id: u64| format!("{}-{id}", request.texts(1)[0]);
        let empty = Message::default();
        match number {
            6 => {
                let offer = self.offer(&request);
                let key = key(request.number(2));
                if offer.number(1) == 0 {
                    if !self.history.contains(&key) {
                        self.history.push(key.clone());
                    }
                    self.registered.insert(key);
                    self.has_application = true;
                }
                self.slot_request = request;
                (9, offer)
            }
            16 => {
                let key = key(request.number(2));
                self.registered.remove(&key);
                for worker in &mut self.workers {
                    worker.forget(&key);
                }
                (17, empty)
            }
            18 => {
                self.has_application = false;
                (19, empty)
            }
            20 => (49, self.heartbeat()),
            23 => (24, quota(self.faults.user_excess.as_ref())),
            89 if strikes(&mut self.faults.refused_restorations) => (90, empty),
            89 => {
                let keys = request.packed(2).into_iter().map(key);
                self.registered.extend(keys);
                (90, empty.with_number(1, 1))
            }
            96 => {
                self.may_be_interrupted = request.messages(3).iter().any(|fact| {
                    fact.texts(1) == ["celeborn.quota.interruptShuffle.enabled"]
                        && fact.texts(2) == ["true"]
                });
                (40, empty)
            }
            other => panic!("the double's master does not know the message {other}"),
        }
    }

    fn heartbeat(&mut self) -> Message {
        self.heartbeats += 1;
        if self.faults.forgetful {
            self.registered.clear();
        }
        let stopping = self.workers.iter().filter(|worker| worker.is_stopping);
        let host = || Message::default().with_bytes(1, "127.0.0.1");
        let keys = self.registered.iter();
        let ids = keys.filter_map(|key| key.rsplit('-').next()?.parse().ok());
        let excess = self.faults.application_excess.as_ref();
        Message::default()
            .with_each(4, stopping.map(|worker| with_ports(host(), 2, worker)))
            .with_packed(5, ids)
            .with_bytes(6, quota(excess.filter(|_| self.may_be_interrupted)))
    }

    /// A master learns of a death only minutes later, so a dead worker gets slots too. The workers
    /// beyond the request's cap come as spares.
    fn offer(&self, request: &Message) -> Message {
        let excluded = request.messages(12);
        let is_available = |worker: &&Worker| {
            let port = u64::from(worker.port);
            !worker.is_stopping && excluded.iter().all(|other| other.number(2) != port)
        };
        let available: Vec<&Worker> = self.workers.iter().filter(is_available).collect();
        let replicates = request.number(5) == 1;
        match available.len() {
            0 => return Message::default().with_number(1, ALL_WORKERS_EXCLUDED),
            1 if replicates => return Message::default().with_number(1, SLOT_NOT_AVAILABLE),
            _ => {}
        }
        let chosen = match request.number(10) {
            0 => available.len(),
            cap => available.len().min(cap as usize),
        };
        let mut slots = vec![Message::default(); available.len()];
        for partition in request.packed(3) {
            let first = partition as usize % chosen;
            let mut primary = location(0, partition, available[first]);
            if replicates {
                let second = (first + 1) % chosen;
                let replica = location(1, partition, available[second]);
                primary = primary.with_bytes(9, &replica);
                slots[second] = std::mem::take(&mut slots[second]).with_bytes(2, replica);
            }
            slots[first] = std::mem::take(&mut slots[first]).with_bytes(1, primary);
        }
        let entries = available.iter().zip(slots).map(|(worker, slots)| {
            let id = format!("127.0.0.1{}", format!(":{}", worker.port).repeat(4));
            let slots = slots.with_bytes(3, &worker.rack);
            Message::default().with_bytes(1, id).with_bytes(2, slots)
        });
        Message::default().with_each(2, entries)
    }
}
