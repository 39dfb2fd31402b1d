//! Which of two records of one flow wins: the one with the later packet.
//!
//! Times are whole seconds on clocks that do not tick together, so two that are close count as the same. Without that
//! margin, nodes that sent a flow back and forth could keep it alive for ever.

use lb_common::clock::Time;
use lb_common::entry::{LINGER, State};
use lb_common::nat::RecordState;
use lb_common::service::Service;

use super::records::Age;

/// In seconds.
const MARGIN: i64 = 2;

/// When a peer's record had its last packet, beside ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Order {
    Earlier,
    Same,
    Later,
}

impl Order {
    pub fn of_lead(seconds: i64) -> Self {
        match seconds {
            MARGIN.. => Self::Later,
            _ if seconds <= -MARGIN => Self::Earlier,
            _ => Self::Same,
        }
    }

    /// News is of a packet that has just come, so it was late only on its way here.
    pub fn of(theirs: Age, ours: Age, is_news: bool) -> Self {
        match Self::of_lead(theirs.lead_over(ours)) {
            Self::Earlier if is_news && theirs.lead_over(ours) >= -MARGIN => Self::Same,
            order => order,
        }
    }
}

/// Two entries of one flow.
#[derive(Clone, Copy)]
pub(super) struct Rivals {
    pub ours: State,
    pub theirs: State,
    pub have_same_backend: bool,
    pub order: Order,
    pub is_news: bool,
}

impl Rivals {
    pub fn do_theirs_win(self) -> bool {
        let stage = |state| match state {
            State::HalfOpen => 0,
            State::Established => 1,
            State::Closing | State::RESET => 2,
        };
        // Any stray packet at a node that does not know the flow makes such an entry, with the wrong backend.
        let may_be_stray =
            self.theirs != State::Established && !(self.is_news && self.theirs == State::HalfOpen);
        match self.order {
            _ if self.ours == State::Established && !self.have_same_backend && may_be_stray => false,
            _ if self.ours == State::Established
                && self.theirs == State::HalfOpen
                && self.have_same_backend =>
            {
                false
            }
            Order::Earlier => {
                self.ours == State::HalfOpen && self.theirs == State::Established && self.have_same_backend
            }
            Order::Same if self.is_news => true,
            Order::Same if self.have_same_backend => stage(self.theirs) > stage(self.ours),
            Order::Same => self.theirs == State::Established && self.ours != State::Established,
            Order::Later => true,
        }
    }
}

pub(super) fn age_of_record(state: RecordState, service: Service, now: Time) -> Age {
    let is_established = state.0.state() == State::Established;
    let timeout = if is_established { service.idle_timeout(state.0.protocol()) } else { LINGER };
    Age::of(state.0.deadline().before(timeout), now)
}

#[cfg(test)]
mod tests {
    use lb_common::entry::State::{Closing, Established, HalfOpen};

    use super::Order::{Earlier, Later, Same};
    use super::*;

    #[test]
    fn the_later_record_wins_unless_a_stray_packet_may_have_made_it() {
        // Ours, theirs, whether the backend is the same, the order, whether it is news, and whether theirs wins.
        for (ours, theirs, have_same_backend, order, is_news, wins) in [
            (Established, Established, false, Later, false, true),
            (Established, Established, false, Same, false, false),
            (Established, Established, false, Earlier, true, false),
            (Established, Established, true, Same, false, false),
            (Established, Closing, true, Same, false, true),
            (Established, Closing, true, Earlier, false, false),
            (Established, Closing, false, Later, true, false),
            (Established, HalfOpen, false, Later, false, false),
            (Established, HalfOpen, false, Same, true, true),
            (Established, HalfOpen, true, Later, false, false),
            (HalfOpen, Established, true, Earlier, false, true),
            (HalfOpen, Established, false, Same, false, true),
            (Closing, Established, true, Same, false, false),
            (Closing, HalfOpen, true, Same, true, true),
        ] {
            let rivals = Rivals { ours, theirs, have_same_backend, order, is_news };
            assert_eq!(
                rivals.do_theirs_win(),
                wins,
                "{ours:?} {theirs:?} {have_same_backend} {order:?} {is_news}"
            );
        }
    }
}
