//! The keys and certificates of an installation, and the NATS permissions of each kind of client.
//!
//! `accounts.conf` is the template of the NATS accounts. Any change to it, even to a comment, issues a new certificate
//! and makes the servers reload.

mod callout;
mod certificates;
mod credentials;
#[cfg(test)]
mod tests;

pub use self::{
    callout::{Grant, answer_callouts},
    credentials::{Credentials, SecretData, User, desired_data},
};
