//! Issues the TLS certificates of NATS and the artifact store, and that of the certificate authority (CA) which signs them.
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

/// Who a certificate is for.
#[derive(Clone, Copy)]
pub enum Server {
    Nats,
    Store,
}

/// Generates a private key for the CA, in PEM.
pub fn generate_ca_key() -> anyhow::Result<String> {
    Ok(KeyPair::generate()?.serialize_pem())
}

/// Issues a server certificate for `hosts` that is valid until `expiry`.
pub fn issue(ca_key: &str, server: Server, hosts: Vec<String>, expiry: Timestamp) -> anyhow::Result<IssuedCertificate> {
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

    let (name, usages) = match server {
        // The servers also present the certificate to each other, as clients. No other may, or it could join them.
        Server::Nats => ("Limpet NATS", vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth]),
        Server::Store => ("Limpet artifact store", vec![ExtendedKeyUsagePurpose::ServerAuth]),
    };
    let mut server = params(name, hosts, expiry)?;
    server.extended_key_usages = usages;
    server.use_authority_key_identifier_extension = true;
    let key = KeyPair::generate()?;
    Ok(IssuedCertificate {
        ca: authority.pem(),
        certificate: server.signed_by(&key, &authority)?.pem(),
        key: key.serialize_pem(),
    })
}
