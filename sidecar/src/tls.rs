//! How new connections are secured.

use std::sync::Arc;

use rustls::{
    crypto::aws_lc_rs::Ticketer,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tallygate_model::config::Identity;
use tokio_rustls::TlsAcceptor;

pub(crate) enum Transport {
    Plain,
    Secure { identity: Identity, acceptor: TlsAcceptor },
}

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    // The parser's own error may quote a line of the key.
    #[error("it is not in PEM")]
    Pem,
    #[error(transparent)]
    Rejected(#[from] rustls::Error),
}

impl Transport {
    /// Keeps `current` if it has this identity, so that clients can still resume their sessions.
    pub(crate) fn secure(identity: &Identity, current: Option<Arc<Self>>) -> Result<Arc<Self>, TlsError> {
        if let Some(current) = current
            && matches!(&*current, Self::Secure { identity: old, .. } if old == identity)
        {
            return Ok(current);
        }
        let chain = CertificateDer::pem_slice_iter(identity.certificate.as_bytes()).collect::<Result<_, _>>();
        let key = PrivateKeyDer::from_pem_slice(identity.key.0.as_bytes());
        let (Ok(chain), Ok(key)) = (chain, key) else { return Err(TlsError::Pem) };
        let mut config = tallygate_runtime::tls::server().with_no_client_auth().with_single_cert(chain, key)?;
        config.alpn_protocols = vec![b"http/1.1".into()];
        config.ticketer = Ticketer::new()?;
        Ok(Arc::new(Self::Secure { identity: identity.clone(), acceptor: Arc::new(config).into() }))
    }
}
