//! A payload too large for one NATS message travels as several, in order, each with a header that places it.
//!
//! A payload that misses a part is dropped whole, and repaired like any message that was lost.

pub const HEADER: &str = "Limpet-Part";
/// Leaves room for headers in NATS' default 1 MiB message.
pub const PART_BYTES: usize = 960 << 10;
/// Enough for the largest task or report, and for one record of history.
pub const MAX_PARTS: usize = 24;

/// Each part, with the value of its header unless it is the only one.
pub fn split(payload: &[u8]) -> impl Iterator<Item = (Option<String>, &[u8])> {
    let count = payload.len().div_ceil(PART_BYTES).max(1);
    (0..count).map(move |index| {
        let part = &payload[index * PART_BYTES..payload.len().min((index + 1) * PART_BYTES)];
        ((count > 1).then(|| format!("{}/{count}", index + 1)), part)
    })
}

pub fn is_last(header: &str) -> bool {
    header.split_once('/').is_some_and(|(number, count)| number == count)
}

/// Joins the parts from one sender, which must not mix those of two payloads.
#[derive(Debug, Default)]
pub struct Assembly {
    parts: usize,
    bytes: Vec<u8>,
}

impl Assembly {
    /// Whether it holds the first parts of a payload. If not, a sender must start again from the first.
    pub fn has_begun(&self) -> bool {
        self.parts > 0
    }

    /// Returns the payload once it is whole.
    pub fn add(&mut self, header: &str, part: &[u8]) -> Option<Vec<u8>> {
        let (number, count) = header.split_once('/')?;
        let number: usize = number.parse().ok()?;
        let count: usize = count.parse().ok()?;
        if number != self.parts + 1 || count > MAX_PARTS || number > count {
            *self = Self::default();
        }
        if number != self.parts + 1 || count > MAX_PARTS {
            return None;
        }
        self.parts = number;
        self.bytes.extend(part);
        (number == count).then(|| std::mem::take(self).bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_payload_arrives_whole_or_not_at_all() {
        let payload: Vec<u8> = (0..=250).cycle().take(2 * PART_BYTES + 1).collect();
        let parts: Vec<_> = split(&payload).map(|(header, part)| (header.unwrap(), part)).collect();
        let mut assembly = Assembly::default();
        let mut deliver =
            |order: &[usize]| order.iter().filter_map(|&at| assembly.add(&parts[at].0, parts[at].1)).next();
        assert_eq!(deliver(&[0, 2]), None);
        assert_eq!(deliver(&[1, 2]), None);
        assert_eq!(deliver(&[0, 1, 0, 1, 2]), Some(payload.clone()));
        assert_eq!(split(b"").collect::<Vec<_>>(), [(None, &b""[..])]);
    }

    #[test]
    fn a_sender_cannot_make_the_receiver_hold_more_than_the_limit() {
        let mut assembly = Assembly::default();
        for number in 1..100 {
            assert_eq!(assembly.add(&format!("{number}/1000"), b"x"), None);
            assert_eq!(assembly.add(&format!("{number}/0"), b"x"), None);
        }
        assert!(assembly.bytes.len() <= 1);
    }
}
