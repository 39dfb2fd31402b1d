//! Tests of `packaging`.
