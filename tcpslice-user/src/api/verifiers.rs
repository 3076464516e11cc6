//! rustls's checks of a peer, against a known authority or the one that a token pins, with warnings of
//! the dates of its certificate.

use std::sync::Arc;

use tcpslice_core::network::text::printable;
use tokio_rustls::rustls::client::WebPkiServerVerifier;
use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore,
    SignatureScheme, crypto,
};

use super::tls::{Holder, cryptography, fingerprint};
use super::validity::{Kind, Lapse, Validity};

/// What a client calls it.
pub(super) const CONTROLLERS_CERTIFICATE: &str = "the controller's certificate";

/// Of an agent's or the operator's certificate, under the name that the controller knows it by.
pub(crate) fn callers_validity(der: &[u8]) -> Option<Validity> {
    let name = printable(&Holder::of_certificate(der)?.role.common_name());
    Validity::of_certificate(der, format!("the certificate of `{name}`"), Kind::Identity)
}

#[derive(Debug)]
pub(super) struct OfCallers(pub Arc<dyn ClientCertVerifier>);

impl ClientCertVerifier for OfCallers {
    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let verify_at = |time| self.0.verify_client_cert(certificate, chain, time);
        let verdict = verify_at(now);
        // Dates are checked before signatures, and a stranger must not get to write the log.
        let is_genuine = match &verdict {
            Ok(_) => true,
            Err(error) => {
                Lapse::behind(error).is_some_and(|lapse| verify_at(lapse.limit()).is_ok())
            }
        };
        if is_genuine && let Some(validity) = callers_validity(certificate) {
            validity.warn();
        }
        verdict
    }

    fn client_auth_mandatory(&self) -> bool {
        self.0.client_auth_mandatory()
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.0.root_hint_subjects()
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}

#[derive(Debug)]
pub(super) enum OfController {
    Known(Arc<dyn ServerCertVerifier>),
    /// Its authority is the certificate in its chain that has this fingerprint.
    Pinned(String),
}

impl OfController {
    fn for_chain(
        &self,
        chain: &[CertificateDer<'_>],
    ) -> Result<Arc<dyn ServerCertVerifier>, Error> {
        let pin = match self {
            Self::Known(verifier) => return Ok(Arc::clone(verifier)),
            Self::Pinned(pin) => pin,
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(chain.iter().filter(|it| fingerprint(it) == *pin).cloned());
        let verifier = WebPkiServerVerifier::builder_with_provider(roots.into(), cryptography());
        Ok(verifier.build().map_err(|_| CertificateError::UnknownIssuer)?)
    }
}

impl ServerCertVerifier for OfController {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        // A refusal needs no warning, as it becomes the connection's error.
        let verified = self.for_chain(chain)?.verify_server_cert(
            certificate,
            chain,
            name,
            ocsp_response,
            now,
        )?;
        let subject = CONTROLLERS_CERTIFICATE.to_owned();
        if let Some(validity) = Validity::of_certificate(certificate, subject, Kind::Identity) {
            validity.warn();
        }
        Ok(verified)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(
            message,
            certificate,
            signature,
            &cryptography().signature_verification_algorithms,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(
            message,
            certificate,
            signature,
            &cryptography().signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        cryptography().signature_verification_algorithms.supported_schemes()
    }
}
