pub mod config;
pub mod problem;
pub mod table;
pub mod dataplane;
pub mod net;
pub mod health;
pub mod plan;
pub mod wire;
