//! The directory `--state`.
//!
//! | File | Holds |
//! |---|---|
//! | `member.pem` | This host's identity |
//! | `member.key` | Its key, while it waits for its certificate |
//! | `controllers.txt` | The candidates that it has last heard of |
//! | `ca.pem`, `controller.pem`, `operator.pem`, `members.json` | What only a serving host has |

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rcgen::KeyPair;
use tcpslice_core::network::text::decode;

use crate::api::Address;
use crate::api::authority::{self, Authority, make_identities};
use crate::api::tls::{Identity, Role};
use crate::api::token::Token;
use crate::bpf::pins::absent_is_fine;
use crate::controller::roster::says_removed;
use crate::input::shown;
use crate::system::secret::{make_private_directory, read_secret, write_secret};

const IDENTITY: &str = "member.pem";
const KEY: &str = "member.key";
const CONTROLLERS: &str = "controllers.txt";

pub struct State(pub PathBuf);

impl State {
    /// `None` unless it is a member.
    pub fn identity(&self) -> Result<Option<Identity>> {
        Some(self.0.join(IDENTITY))
            .filter(|it| it.exists())
            .map(|it| Identity::read(&it))
            .transpose()
    }

    pub fn forget_identity(&self) -> Result<()> {
        Ok(absent_is_fine(fs::remove_file(self.0.join(IDENTITY)))?)
    }

    /// A member needs none, so its token's file may have been deleted.
    pub fn token(&self, given: Option<String>, file: Option<&Path>) -> Result<Option<Token>> {
        let is_member = self.0.join(IDENTITY).exists();
        match file.filter(|file| file.exists() || !is_member) {
            Some(file) => {
                let bytes = read_secret(file)?;
                let token = decode(&bytes).map_err(Into::into).and_then(|text| text.parse());
                token.map(Some).with_context(|| shown(file))
            }
            None => given.map(|text| text.parse()).transpose(),
        }
    }

    /// The key is stored first, so that the same token works again if the reply is lost.
    pub async fn join(&self, token: &Token, name: &str) -> Result<Identity> {
        let (key, identity) = (self.0.join(KEY), self.0.join(IDENTITY));
        make_private_directory(&self.0)?;
        let is_retry = key.exists();
        if !is_retry {
            write_secret(&key, KeyPair::generate()?.serialize_pem())?;
        }
        let own = KeyPair::from_pem(&String::from_utf8_lossy(&read_secret(&key)?));
        let own = own.with_context(|| format!("{} is damaged; delete it", shown(&key)))?;
        let text = match token.redeem(name, &own).await {
            // An earlier try had got through, and the operator has since removed what it left.
            Err(error) if is_retry && says_removed(&error) => {
                fs::remove_file(key)?;
                return Box::pin(self.join(token, name)).await;
            }
            redeemed => redeemed?,
        };
        self.set_controllers(&token.controllers)?;
        write_secret(&identity, text)?;
        fs::remove_file(key)?;
        Identity::read(&identity)
    }

    pub fn controllers(&self) -> Vec<Address> {
        let text = fs::read_to_string(self.0.join(CONTROLLERS)).unwrap_or_default();
        text.split_whitespace().filter_map(|address| address.parse().ok()).collect()
    }

    pub fn set_controllers(&self, addresses: &[Address]) -> Result<()> {
        let text: String = addresses.iter().map(|address| format!("{address}\n")).collect();
        write_secret(&self.0.join(CONTROLLERS), text)
    }

    pub fn controllers_identity(&self) -> Result<Identity> {
        Identity::read(&self.0.join(Role::Controller.file_name()))
    }

    /// Returns its identity as a member.
    pub fn make_hubs_keys(&self, node: &str) -> Result<Identity> {
        let (before, role) = (self.identity()?, Role::Agent(node.to_owned()));
        let mixed = || {
            format!(
                "{} holds a membership of another controller; to be its standby, copy its {} there, \
                 and else use another --state",
                shown(&self.0),
                authority::FILE_NAME
            )
        };
        ensure!(before.is_none() || self.0.join(authority::FILE_NAME).exists(), mixed());
        make_identities(None, &self.0)?;
        let (authority, path) = (Authority::read(&self.0)?, self.0.join(IDENTITY));
        ensure!(before.iter().all(|own| own.authority() == authority.fingerprint), mixed());
        match before.map(|own| own.holder.role) {
            Some(Role::Agent(name)) => {
                ensure!(name == node, "this host serves as `{name}`; give that name with --node")
            }
            _ => authority.write_identity(&role, &path)?,
        }
        Identity::read(&path)
    }
}
