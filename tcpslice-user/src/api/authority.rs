//! The authority that signs all identities: `ca.pem`, which holds its key and its certificate.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use pem::Pem;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, PublicKeyData,
};
use tcpslice_core::network::Network;

use super::tls::{Identity, Role, SERVER_NAME, authoritys_validity, fingerprint, pem_blocks};
use crate::input::shown;
use crate::system::secret::{make_private_directory, write_secret};

pub const FILE_NAME: &str = "ca.pem";
const VALID_FOR: Duration = Duration::from_secs(10 * 365 * 86_400);

pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    /// In PEM.
    pub certificate: String,
    /// As a token pins it.
    pub fingerprint: String,
}

fn parameters(common_name: &str, names: Vec<String>) -> Result<CertificateParams> {
    let mut parameters = CertificateParams::new(names)?;
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, common_name);
    parameters.not_after = (SystemTime::now() + VALID_FOR).into();
    Ok(parameters)
}

impl Authority {
    fn make(path: &Path) -> Result<()> {
        let (key, mut own) = (KeyPair::generate()?, parameters("tcpslice authority", Vec::new())?);
        own.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        own.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        write_secret(path, key.serialize_pem() + &own.self_signed(&key)?.pem())
    }

    pub fn read(directory: &Path) -> Result<Self> {
        let path = directory.join(FILE_NAME);
        let damaged = || format!("{} is damaged", shown(&path));
        let blocks: [Pem; 2] = pem_blocks(&path)?.with_context(damaged)?;
        authoritys_validity(&blocks[1], &path).with_context(damaged)?.warn();
        let fingerprint = fingerprint(blocks[1].contents());
        let [key, certificate] = blocks.map(|block| block.to_string().replace('\r', ""));
        let issuer =
            KeyPair::from_pem(&key).and_then(|it| Issuer::from_ca_cert_pem(&certificate, it));
        Ok(Self { issuer: issuer.with_context(damaged)?, certificate, fingerprint })
    }

    /// The certificate, in PEM.
    pub fn sign(&self, role: &Role, key: &impl PublicKeyData) -> Result<String> {
        let (names, purpose) = match role {
            Role::Controller => (vec![SERVER_NAME.to_owned()], ExtendedKeyUsagePurpose::ServerAuth),
            _ => (Vec::new(), ExtendedKeyUsagePurpose::ClientAuth),
        };
        let mut leaf = parameters(&role.common_name(), names)?;
        (leaf.extended_key_usages, leaf.use_authority_key_identifier_extension) =
            (vec![purpose], true);
        Ok(leaf.signed_by(key, &self.issuer)?.pem())
    }

    /// With a new key.
    pub fn write_identity(&self, role: &Role, path: &Path) -> Result<()> {
        let key = KeyPair::generate()?;
        write_secret(path, key.serialize_pem() + &self.sign(role, &key)? + &self.certificate)
    }
}

/// Makes the identities that `directory` lacks, and returns their paths. Nothing is overwritten,
/// so a second run adds the nodes that are new. Without a network there are none for agents.
pub fn make_identities(network: Option<&Network>, directory: &Path) -> Result<Vec<PathBuf>> {
    make_private_directory(directory)?;
    let agents = network.iter().flat_map(|it| &it.nodes).map(|node| Role::Agent(node.name.clone()));
    let roles = [Role::Controller, Role::Operator].into_iter().chain(agents);
    let (present, missing): (Vec<Role>, Vec<Role>) =
        roles.partition(|role| directory.join(role.file_name()).exists());
    let mut made = Vec::from_iter(Some(directory.join(FILE_NAME)).filter(|it| !it.exists()));
    ensure!(
        made.is_empty() || present.is_empty(),
        "{} holds identities but not their ca.pem; put it back, or use an empty directory",
        shown(directory)
    );
    made.iter().try_for_each(|path| Authority::make(path))?;
    let authority = Authority::read(directory)?;
    for role in present {
        if let Ok(identity) = Identity::read(&directory.join(role.file_name())) {
            identity.own_validity.warn();
        }
    }
    for role in missing {
        let path = directory.join(role.file_name());
        authority.write_identity(&role, &path)?;
        made.push(path);
    }
    Ok(made)
}
