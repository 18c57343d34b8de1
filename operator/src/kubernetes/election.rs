//! The rules of leader election: when a replica may take the Lease, and when it may write. Nothing here does I/O.

use std::time::{Duration, Instant};

use http::Method;
use k8s_openapi::api::coordination::v1::Lease;

pub const LEASE_SECONDS: u8 = 10;
const LEASE_DURATION: Duration = Duration::from_secs(LEASE_SECONDS as u64);

/// What a standby replica has seen of the Lease.
///
/// Another holder's lease expires by the local clock, counted from when the Lease was last seen to change, so the
/// replicas' clocks need not agree.
pub struct Standby<'a> {
    identity: &'a str,
    last_version: Option<String>,
    changed_at: Instant,
}

impl<'a> Standby<'a> {
    pub fn new(identity: &'a str, now: Instant) -> Self {
        Self { identity, last_version: None, changed_at: now }
    }

    /// Records a reading of the Lease, and returns whether this replica may claim it.
    pub fn observe(&mut self, lease: &Lease, now: Instant) -> bool {
        if self.last_version != lease.metadata.resource_version {
            self.last_version = lease.metadata.resource_version.clone();
            self.changed_at = now;
        }
        other_holder(lease, self.identity).is_none() || now - self.changed_at > LEASE_DURATION
    }

    /// Restarts the wait, because the leader cannot renew either while the API server is unavailable.
    pub fn on_read_error(&mut self, now: Instant) {
        self.changed_at = now;
    }
}

/// Returns the Lease's holder, if that is a replica other than `identity`.
pub fn other_holder<'a>(lease: &'a Lease, identity: &str) -> Option<&'a str> {
    lease.spec.as_ref()?.holder_identity.as_deref().filter(|holder| !holder.is_empty() && *holder != identity)
}

/// Returns whether the leader may send a request. A write needs a lease that no standby can have taken yet.
pub fn may_send(method: &Method, renewed_at: Option<Instant>, now: Instant) -> bool {
    method == Method::GET || renewed_at.is_some_and(|at| now - at < LEASE_DURATION)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// The renewal time is long past, which must not matter.
    fn lease(holder: Option<&str>, version: u32) -> Lease {
        let spec = json!({"holderIdentity": holder, "renewTime": "2001-01-01T00:00:00.000000Z"});
        serde_json::from_value(json!({"metadata": {"resourceVersion": version.to_string()}, "spec": spec})).unwrap()
    }

    #[test]
    fn a_released_lease_and_ones_own_are_claimed_at_once() {
        let now = Instant::now();
        for holder in [None, Some(""), Some("me")] {
            assert!(Standby::new("me", now).observe(&lease(holder, 1), now), "{holder:?}");
        }
    }

    #[test]
    fn a_lease_is_taken_over_only_after_its_renewals_have_stopped() {
        let start = Instant::now();
        let mut standby = Standby::new("me", start);
        for second in 0..=60 {
            assert!(!standby.observe(&lease(Some("leader"), second / 2), start + SECOND * second));
        }
        assert!(!standby.observe(&lease(Some("leader"), 30), start + SECOND * 70));
        assert!(standby.observe(&lease(Some("leader"), 30), start + SECOND * 71));
    }

    #[test]
    fn an_outage_of_the_api_server_does_not_cost_the_leader_its_lease() {
        let start = Instant::now();
        let mut standby = Standby::new("me", start);
        standby.observe(&lease(Some("leader"), 1), start);
        standby.on_read_error(start + SECOND * 60);
        assert!(!standby.observe(&lease(Some("leader"), 1), start + SECOND * 61));
    }

    #[test]
    fn a_leader_stops_writing_before_a_standby_may_take_over() {
        let renewed_at = Instant::now();
        let mut standby = Standby::new("me", renewed_at);
        let mut last_write = None;
        for tenths in 0..200 {
            let now = renewed_at + SECOND * tenths / 10;
            let may_take_over = standby.observe(&lease(Some("leader"), 1), now);
            if may_send(&Method::PATCH, Some(renewed_at), now) {
                assert!(!may_take_over);
                last_write = Some(tenths);
            }
            assert!(may_send(&Method::GET, Some(renewed_at), now));
        }
        assert_eq!(last_write, Some(99));
        assert!(!may_send(&Method::DELETE, None, renewed_at));
    }
}
