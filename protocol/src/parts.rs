//! Splitting and reassembly of payloads that are too large for one NATS message.
//!
//! The parts are sent in order, each with a header that gives its position. A payload with a missing part is dropped
//! whole, and is repaired like any other lost message.

/// The header that gives a part's position as `number/count`, where `number` starts at 1.
pub const HEADER: &str = "Limpet-Part";
/// The maximum size of a part. It leaves room for headers within NATS' default message limit of 1 MiB.
pub const PART_BYTES: usize = 960 << 10;
/// The maximum number of parts, which is enough for the largest task and for one history record.
pub const MAX_PARTS: usize = 96;
/// The maximum number of parts of a request from an agent, which is enough for the largest report.
pub const MAX_REQUEST_PARTS: usize = 24;

/// Splits a payload into parts, each with its [`HEADER`] value. A payload that fits in one part has no header.
pub fn split(payload: &[u8]) -> impl Iterator<Item = (Option<String>, &[u8])> {
    let count = payload.len().div_ceil(PART_BYTES).max(1);
    (0..count).map(move |index| {
        let part = &payload[index * PART_BYTES..payload.len().min((index + 1) * PART_BYTES)];
        let header = if count > 1 { Some(format!("{}/{count}", index + 1)) } else { None };
        (header, part)
    })
}

/// Returns whether a [`HEADER`] value marks the last part of a payload.
pub fn is_last(header: &str) -> bool {
    header.split_once('/').is_some_and(|(number, count)| number == count)
}

/// Returns the number of parts that a [`HEADER`] value announces.
pub fn count(header: &str) -> Option<usize> {
    header.split_once('/')?.1.parse().ok()
}

/// A buffer that reassembles the parts from one sender. The sender must not interleave the parts of two payloads.
#[derive(Debug, Default)]
pub struct Assembly {
    parts: usize,
    bytes: Vec<u8>,
}

impl Assembly {
    /// Returns whether the first parts of a payload are buffered. If not, the sender must start again from the first
    /// part.
    pub fn has_begun(&self) -> bool {
        self.parts > 0
    }

    /// Adds a part, and returns the payload once it is complete.
    pub fn add(&mut self, header: &str, part: &[u8]) -> Option<Vec<u8>> {
        let (number, count) = header.split_once('/')?;
        let number: usize = number.parse().ok()?;
        let count: usize = count.parse().ok()?;
        if number != self.parts + 1 || count > MAX_PARTS || number > count {
            // Discard the incomplete payload. This part may still be the first of a new one.
            *self = Self::default();
        }
        if number != self.parts + 1 || count > MAX_PARTS {
            return None;
        }
        self.parts = number;
        self.bytes.extend(part);
        if number != count {
            return None;
        }
        Some(std::mem::take(self).bytes)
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
