//! Looks for `expect` in a reply that arrives in parts.

pub struct Search<'a> {
    wanted: &'a [u8],
    /// The end of what has arrived, which may be the start of a match.
    tail: Vec<u8>,
    is_found: bool,
}

impl<'a> Search<'a> {
    pub fn new(wanted: &'a [u8]) -> Self {
        Self { wanted, tail: Vec::new(), is_found: wanted.is_empty() }
    }

    pub fn is_found(&self) -> bool {
        self.is_found
    }

    /// Returns whether it has been found by now.
    pub fn feed(&mut self, part: &[u8]) -> bool {
        if !self.is_found {
            self.tail.extend_from_slice(part);
            self.is_found = self.tail.windows(self.wanted.len()).any(|window| window == self.wanted);
            self.tail.drain(..self.tail.len().saturating_sub(self.wanted.len()));
        }
        self.is_found
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_match_is_found_wherever_the_reply_is_cut() {
        for size in 1..12 {
            let finds = |wanted| {
                let mut search = Search::new(wanted);
                b"aab aaab ok".chunks(size).any(|part| search.feed(part))
            };
            assert!(finds(b"aaab o") && finds(b"") && !finds(b"aaaa"), "{size}");
        }
    }
}
