//! Issues the TLS certificate of NATS, and that of the certificate authority (CA) which signs it.
//!
//! A renewal keeps the CA's key and name. Clients check only those two and not the CA's dates, so running agents are
//! not affected.

use std::time::Duration;

use limpet_crds::Timestamp;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair,
    KeyUsagePurpose,
};

use crate::now;

/// A server certificate with its private key and the CA's certificate, all in PEM.
pub struct IssuedCertificate {
    pub ca: String,
    pub certificate: String,
    pub key: String,
}

/// Generates a private key for the CA, in PEM.
pub fn generate_ca_key() -> anyhow::Result<String> {
    Ok(KeyPair::generate()?.serialize_pem())
}

/// Issues a server certificate for `hosts` that is valid until `expiry`.
pub fn issue(ca_key: &str, hosts: Vec<String>, expiry: Timestamp) -> anyhow::Result<IssuedCertificate> {
    let date = |at: Timestamp| rcgen::date_time_ymd(1970, 1, 1) + at.since(Timestamp::default());
    let params = |name: &str, hosts, expiry| {
        let mut params = CertificateParams::new(hosts)?;
        params.distinguished_name.push(DnType::CommonName, name);
        // A node's clock may be behind.
        params.not_before = date(now()) - Duration::from_secs(3600);
        params.not_after = date(expiry);
        Ok::<_, rcgen::Error>(params)
    };
    let mut authority = params("Limpet CA", Vec::new(), expiry + Duration::from_secs(10 * 365 * 86_400))?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::from_pem(ca_key)?)?;

    let mut server = params("Limpet NATS", hosts, expiry)?;
    // The servers also present the certificate to each other, as clients.
    server.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    server.use_authority_key_identifier_extension = true;
    let key = KeyPair::generate()?;
    Ok(IssuedCertificate {
        ca: authority.pem(),
        certificate: server.signed_by(&key, &authority)?.pem(),
        key: key.serialize_pem(),
    })
}
