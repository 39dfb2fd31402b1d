//! The loaded program, fed one frame at a time through `BPF_PROG_TEST_RUN`, with the real daemon behind it.

mod agent;
mod buffers;
mod build;
mod flood;
mod flows;
mod guard;
mod inspect;
mod layout;
mod levers;
mod model;
mod nat;
mod nat_pressure;
mod nat_transparent;
mod persistence;
mod picking;
mod prefixes;
mod properties;
mod queues;
mod quic;
mod resize;
mod rig;
mod shapes;
mod soak;
mod stages;
mod stickiness;
mod untracked;
