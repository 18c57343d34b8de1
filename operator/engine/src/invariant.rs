//! Reports states that only a bug in the engine can cause.

/// Logs an error, and panics in a debug build so that tests fail.
///
/// A release build continues, because one run's trouble must not stop the others. Never use this for input from a user,
/// an agent or the store.
macro_rules! broken_invariant {
    ($($message:tt)+) => {{
        let message = format!($($message)+);
        tracing::error!("broken invariant, please report this bug: {message}");
        debug_assert!(false, "broken invariant: {message}");
    }};
}

pub(crate) use broken_invariant;

#[cfg(test)]
mod tests {
    #[test]
    #[cfg_attr(debug_assertions, should_panic(expected = "broken invariant: run 7 is missing"))]
    fn a_broken_invariant_panics_only_in_a_debug_build() {
        broken_invariant!("run {} is missing", 7);
    }
}
