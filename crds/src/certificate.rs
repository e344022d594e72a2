//! Gates' certificates: making self-signed ones, and checking any.

use std::collections::BTreeSet;

use jiff::{SignedDuration, Timestamp};
use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, KeyPair};
use rustls::{
    crypto::aws_lc_rs,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::CertifiedKey,
};
use sha2::{Digest, Sha256};
use tallygate_model::{config::Identity, credential::Hidden, usage::ServiceId};
use x509_parser::extensions::GeneralName;

/// Long, because clients pin the hash; but within the 825 days that Apple's systems accept.
const LIFETIME: SignedDuration = SignedDuration::from_hours(730 * 24);
const RENEW_BEFORE: SignedDuration = SignedDuration::from_hours(30 * 24);
/// Allows for clients whose clocks are behind.
const BACKDATE: SignedDuration = SignedDuration::from_hours(1);

/// What a working certificate says about itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Facts {
    /// `sha3:` and the SHA3-256 of the PEM file.
    pub hash: String,
    /// The SHA-256 of the first certificate's DER.
    pub sha256: String,
    pub expires: Timestamp,
    dns_names: BTreeSet<String>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CertificateError {
    #[error("tls.crt must hold a certificate chain in PEM")]
    Certificate,
    #[error("tls.key must hold an unencrypted RSA, ECDSA or Ed25519 private key in PEM")]
    Key,
    #[error("tls.key is not the key of the first certificate in tls.crt")]
    Mismatch,
}

pub fn inspect(identity: &Identity) -> Result<Facts, CertificateError> {
    let pem = identity.certificate.as_bytes();
    let chain: Vec<_> =
        CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>().map_err(|_| CertificateError::Certificate)?;
    let der = chain.first().ok_or(CertificateError::Certificate)?;
    let (_, leaf) = x509_parser::parse_x509_certificate(der).map_err(|_| CertificateError::Certificate)?;
    let names = leaf.subject_alternative_name().ok().flatten().into_iter().flat_map(|names| &names.value.general_names);
    let facts = Facts {
        hash: identity.file_hash(),
        sha256: hex::encode(Sha256::digest(der)),
        expires: Timestamp::from_second(leaf.validity().not_after.timestamp()).unwrap_or(Timestamp::MAX),
        dns_names: names
            .filter_map(|name| if let GeneralName::DNSName(name) = name { Some((*name).to_owned()) } else { None })
            .collect(),
    };
    let key = PrivateKeyDer::from_pem_slice(identity.key.0.as_bytes()).map_err(|_| CertificateError::Key)?;
    match CertifiedKey::from_der(chain, key, &aws_lc_rs::default_provider()) {
        Ok(_) => Ok(facts),
        Err(rustls::Error::InconsistentKeys(_)) => Err(CertificateError::Mismatch),
        Err(rustls::Error::InvalidCertificate(_)) => Err(CertificateError::Certificate),
        Err(_) => Err(CertificateError::Key),
    }
}

/// Whether `pem` holds at least one certificate, and nothing that is broken.
pub fn is_bundle(pem: &[u8]) -> bool {
    let mut certificates = CertificateDer::pem_slice_iter(pem).peekable();
    certificates.peek().is_some()
        && certificates.all(|der| der.is_ok_and(|der| x509_parser::parse_x509_certificate(&der).is_ok()))
}

/// The names under which a service's gates are reached.
pub fn gate_names(service: &ServiceId, domain: Option<&str>) -> Vec<String> {
    let ServiceId { namespace, name } = service;
    let in_cluster = ["", ".svc", ".svc.cluster.local"].map(|suffix| format!("{name}-gate.{namespace}{suffix}"));
    let local = [format!("{name}-gate"), "localhost".into(), "127.0.0.1".into(), "::1".into()];
    domain.map(str::to_owned).into_iter().chain(in_cluster).chain(local).collect()
}

/// Whether a self-signed certificate will do for `names` a while longer.
pub fn is_current(identity: &Identity, names: &[String], now: Timestamp) -> bool {
    let covered =
        |facts: &Facts, name: &String| facts.dns_names.contains(name) || name.parse::<std::net::IpAddr>().is_ok();
    inspect(identity)
        .is_ok_and(|facts| now + RENEW_BEFORE < facts.expires && names.iter().all(|name| covered(&facts, name)))
}

pub fn self_signed(names: &[String], now: Timestamp) -> Result<Identity, rcgen::Error> {
    let mut params = params("Tallygate gate", names, now, LIFETIME)?;
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    let key = KeyPair::generate()?;
    Ok(Identity { certificate: params.self_signed(&key)?.pem(), key: Hidden(key.serialize_pem()) })
}

/// The parts that all of Tallygate's certificates share.
pub fn params(
    common_name: &str,
    names: &[String],
    now: Timestamp,
    lifetime: SignedDuration,
) -> Result<CertificateParams, rcgen::Error> {
    let time =
        |at: Timestamp| time::OffsetDateTime::from_unix_timestamp(at.as_second()).map_err(|_| rcgen::Error::Time);
    let mut params = CertificateParams::new(names)?;
    params.distinguished_name.push(DnType::CommonName, common_name);
    params.not_before = time(now - BACKDATE)?;
    params.not_after = time(now + lifetime)?;
    Ok(params)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_certificate_is_replaced_for_a_new_name_or_before_it_expires() {
        let (service, now) = (ServiceId::new("default", "shop"), Timestamp::now());
        let names = gate_names(&service, None);
        let identity = self_signed(&names, now).unwrap();
        assert!(is_current(&identity, &names, now + SignedDuration::from_hours(699 * 24)));
        assert!(!is_current(&identity, &names, now + SignedDuration::from_hours(701 * 24)));
        assert!(!is_current(&identity, &gate_names(&service, Some("shop.example.com")), now));
    }

    #[test]
    fn names_what_is_wrong_with_a_pair() {
        let [one, other] = [(); 2].map(|()| self_signed(&[], Timestamp::now()).unwrap());
        for (certificate, key, error) in [
            (&one.certificate, &other.key.0, CertificateError::Mismatch),
            (&one.key.0, &one.key.0, CertificateError::Certificate),
            (&one.certificate, &one.certificate, CertificateError::Key),
        ] {
            assert_eq!(inspect(&Identity { certificate: certificate.clone(), key: Hidden(key.clone()) }), Err(error));
        }
    }
}
