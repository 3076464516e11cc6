//! Certificates for mutual TLS.
//!
//! An identity is one PEM file: a private key, its certificate, and the authority's certificate.
//! The common name is the role: `controller`, `operator` or `agent:NODE`.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use pem::Pem;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};
use sha2::{Digest, Sha256};
use tcpslice_core::network::Network;
use tonic::transport::{self, Certificate, ClientTlsConfig, ServerTlsConfig};

use crate::input::shown;
use crate::system::file_name_for;
use crate::system::secret::read_secret;

/// The name in the controller's certificate. It is fixed, so that a controller can move, and no
/// agent's certificate has it.
const SERVER_NAME: &str = "controller.tcpslice";
const VALID_FOR: std::time::Duration = std::time::Duration::from_secs(10 * 365 * 86_400);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Role {
    Controller,
    Operator,
    Agent(String),
}

impl Role {
    pub(super) fn common_name(&self) -> String {
        match self {
            Self::Controller => "controller".to_owned(),
            Self::Operator => "operator".to_owned(),
            Self::Agent(node) => format!("agent:{node}"),
        }
    }

    pub(super) fn file_name(&self) -> String {
        match self {
            Self::Agent(node) => format!("agent-{}.pem", file_name_for(node)),
            other => format!("{}.pem", other.common_name()),
        }
    }
}

/// Whom a certificate names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holder {
    pub role: Role,
    /// The SHA-256 of its public key, in hex. A hash of the whole certificate would not do, as
    /// anyone can turn an ECDSA signature into another valid one.
    pub(super) key: String,
}

impl Holder {
    pub fn of_certificate(der: &[u8]) -> Option<Self> {
        let (_, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
        let role = match certificate.subject().iter_common_name().next()?.as_str().ok()? {
            "controller" => Role::Controller,
            "operator" => Role::Operator,
            other => Role::Agent(other.strip_prefix("agent:")?.to_owned()),
        };
        let digest = Sha256::digest(certificate.public_key().raw);
        Some(Self { role, key: digest.iter().map(|byte| format!("{byte:02x}")).collect() })
    }
}

#[derive(Clone)]
pub struct Identity {
    pub holder: Holder,
    own: transport::Identity,
    authority: Certificate,
}

/// `None` unless the file has just so many.
fn pem_blocks<const N: usize>(path: &Path) -> Result<Option<[Pem; N]>> {
    Ok(pem::parse_many(read_secret(path)?).ok().and_then(|blocks| blocks.try_into().ok()))
}

impl Identity {
    pub fn read(path: &Path) -> Result<Self> {
        let wrong = || format!("{} is not an identity that `tcpslice certs` made", shown(path));
        let [key, certificate, authority] = pem_blocks(path)?.with_context(wrong)?;
        KeyPair::try_from(key.contents()).ok().with_context(wrong)?;
        Ok(Self {
            holder: Holder::of_certificate(certificate.contents()).with_context(wrong)?,
            own: transport::Identity::from_pem(pem::encode(&certificate), pem::encode(&key)),
            authority: Certificate::from_pem(pem::encode(&authority)),
        })
    }

    pub fn client(&self) -> ClientTlsConfig {
        ClientTlsConfig::new()
            .identity(self.own.clone())
            .ca_certificate(self.authority.clone())
            .domain_name(SERVER_NAME)
    }

    pub fn server(&self) -> ServerTlsConfig {
        ServerTlsConfig::new()
            .identity(self.own.clone())
            .client_ca_root(self.authority.clone())
            .timeout(super::KEEPALIVE)
    }
}

fn parameters(common_name: &str, names: Vec<String>) -> Result<CertificateParams> {
    let mut parameters = CertificateParams::new(names)?;
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, common_name);
    parameters.not_after = (std::time::SystemTime::now() + VALID_FOR).into();
    Ok(parameters)
}

fn write_secret(path: &Path, text: &str) -> Result<()> {
    let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path);
    file.and_then(|mut file| file.write_all(text.as_bytes()))
        .with_context(|| format!("cannot write {}", shown(path)))
}

/// Makes the identities that `directory` lacks, and returns their paths. Nothing is overwritten,
/// so a second run adds the nodes that are new.
pub fn make_identities(network: &Network, directory: &Path) -> Result<Vec<PathBuf>> {
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(directory)
        .with_context(|| format!("cannot make {}", shown(directory)))?;
    let agents = network.nodes.iter().map(|node| Role::Agent(node.name.clone()));
    let roles = [Role::Controller, Role::Operator].into_iter().chain(agents);
    let (present, missing): (Vec<Role>, Vec<Role>) =
        roles.partition(|role| directory.join(role.file_name()).exists());
    let (mut made, authority_path) = (Vec::new(), directory.join("ca.pem"));
    if !authority_path.exists() {
        if !present.is_empty() {
            bail!(
                "{} holds identities but not their ca.pem; put it back, or use an empty directory",
                shown(directory)
            );
        }
        let (key, mut authority) =
            (KeyPair::generate()?, parameters("tcpslice authority", Vec::new())?);
        authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        write_secret(
            &authority_path,
            &(key.serialize_pem() + &authority.self_signed(&key)?.pem()),
        )?;
        made.push(authority_path.clone());
    }
    let damaged = || format!("{} is damaged", shown(&authority_path));
    let blocks = pem_blocks(&authority_path)?.with_context(damaged)?;
    let [key, authority] = blocks.map(|block| block.to_string().replace('\r', ""));
    let issuer = KeyPair::from_pem(&key)
        .and_then(|key| Issuer::from_ca_cert_pem(&authority, key))
        .with_context(damaged)?;
    for role in missing {
        let (names, purpose) = match role {
            Role::Controller => (vec![SERVER_NAME.to_owned()], ExtendedKeyUsagePurpose::ServerAuth),
            _ => (Vec::new(), ExtendedKeyUsagePurpose::ClientAuth),
        };
        let (key, mut leaf) = (KeyPair::generate()?, parameters(&role.common_name(), names)?);
        (leaf.extended_key_usages, leaf.use_authority_key_identifier_extension) =
            (vec![purpose], true);
        let path = directory.join(role.file_name());
        write_secret(
            &path,
            &(key.serialize_pem() + &leaf.signed_by(&key, &issuer)?.pem() + &authority),
        )?;
        made.push(path);
    }
    Ok(made)
}
