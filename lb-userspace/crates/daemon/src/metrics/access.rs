//! The metrics of the lists, of QUIC, and of other XDP programs. Refused packets are in `drops_total`.

use lb_model::api::Status;

use super::text::{Labels, Text};

pub fn render(text: &mut Text, status: &Status) {
    let access = &status.access;
    let in_file = access.deny_file.as_ref().map_or(0, |file| file.prefixes);
    let lists = [("deny", access.deny), ("deny_file", in_file), ("command", access.denied_by_command)]
        .map(|(list, count)| (Labels::default().and("list", list), count as u64));
    text.family(
        "denied_prefixes",
        "Prefixes that reach no VIP.",
        lists.iter().map(|(labels, count)| (labels, *count)),
    );
    if let Some(quic) = status.quic {
        text.single("quic_learned_ids", "QUIC connection ids that lead to a backend.", quic.learned_ids);
        text.single(
            "quic_routed_total",
            "Packets that went by their QUIC connection id, as after a NAT rebinding.",
            quic.routed,
        );
        text.single(
            "quic_unknown_total",
            "Packets of unknown flows whose QUIC connection id named no backend.",
            quic.unknown,
        );
        text.single(
            "quic_unlearned_total",
            "QUIC connection ids that found no room in the table.",
            quic.unlearned,
        );
    }
    if let Some(next) = &status.next {
        text.single(
            "next_program_current",
            "1 if packets are handed on to the program that is at the pin of --next.",
            next.error.is_none(),
        );
    }
}
