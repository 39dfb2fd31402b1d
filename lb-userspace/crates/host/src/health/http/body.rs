//! Tests a page against `expect` and `digest` while it arrives, so that none of it is kept.

use lb_model::config::HttpCheck;
use md5::{Digest, Md5};

use crate::health::failure::{Failure, Outcome};
use crate::health::search::Search;

/// Bounds the work that a page without end can cause.
pub const MAX_BYTES: u64 = 16 << 20;

pub struct Body<'a> {
    check: &'a HttpCheck,
    search: Search<'a>,
    sum: Md5,
    length: u64,
}

impl<'a> Body<'a> {
    /// None if the check asks nothing of the body.
    pub fn of(check: &'a HttpCheck) -> Option<Self> {
        if check.expect.is_empty() && check.digest.is_none() {
            return None;
        }
        Some(Self { check, search: Search::new(&check.expect), sum: Md5::new(), length: 0 })
    }

    pub fn wants_more(&self) -> bool {
        self.check.digest.is_some() || !self.search.is_found()
    }

    pub fn feed(&mut self, part: &[u8]) -> Outcome {
        self.search.feed(part);
        if self.check.digest.is_some() {
            self.sum.update(part);
        }
        self.length += part.len() as u64;
        if self.length > MAX_BYTES && self.wants_more() {
            let (path, limit) = (&self.check.path, MAX_BYTES >> 20);
            return Err(Failure::backend(format!("the body of {path} is larger than {limit} MiB")));
        }
        Ok(())
    }

    pub fn verdict(self) -> Outcome {
        let (path, sum) = (&self.check.path, <[u8; 16]>::from(self.sum.finalize()));
        if !self.search.is_found() {
            return Err(Failure::backend(format!("the body of {path} lacks what was expected")));
        }
        if self.check.digest.is_some_and(|wanted| wanted != sum) {
            let sum = u128::from_be_bytes(sum);
            return Err(Failure::backend(format!("the body of {path} has another digest, {sum:032x}")));
        }
        Ok(())
    }
}
