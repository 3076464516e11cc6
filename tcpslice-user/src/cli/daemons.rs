//! `controller` and `agent`.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use tonic::transport::{self, Certificate, ClientTlsConfig};

use super::Outcome;
use super::arguments::{AgentArguments, ControllerArguments, EtcdFlags};
use crate::agent::detach::{detach, detach_abandoned};
use crate::api::revoked::Revoked;
use crate::api::tls::{Identity, Role};
use crate::api::validity::{Kind, Validity};
use crate::controller::election::Election;
use crate::controller::etcd::{Etcd, Login};
use crate::input::shown;
use crate::metrics::{self, AGENT_PORT, CONTROLLER_PORT, Listen};
use crate::output::say;
use crate::system::mounts::leave_ip_netns_exec;
use crate::system::privileges::{self, Task};
use crate::system::secret::read_secret;
use crate::system::{runtime, stop_signal};
use crate::{agent, controller};

impl EtcdFlags {
    /// `name` is the candidate's.
    pub fn election(self, name: impl FnOnce() -> Result<String>) -> Result<Option<Election>> {
        if self.etcd.is_empty() {
            return Ok(None);
        }
        let contents =
            |file: &Option<std::path::PathBuf>| file.as_deref().map(read_secret).transpose();
        let client = contents(&self.etcd_cert)?.zip(contents(&self.etcd_key)?);
        let validity = client.as_ref().zip(self.etcd_cert.as_deref());
        let validity = validity.and_then(|((chain, _), file)| validity_of(chain, file));
        let tls = contents(&self.etcd_cacert)?.map(|authority| {
            let tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(authority));
            client.into_iter().fold(tls, |tls, (cert, key)| {
                tls.identity(transport::Identity::from_pem(cert, key))
            })
        });
        let password = self.etcd_password_file.as_deref().map(password_in).transpose()?;
        let login = self.etcd_user.zip(password).map(|(name, password)| Login { name, password });
        let name = name()?;
        Ok(Some(Election {
            etcd: Etcd::new(&self.etcd, tls.as_ref(), login)?,
            prefix: self.etcd_prefix,
            name,
            validity,
        }))
    }
}

/// Of the first certificate in `chain`, which was read from `file`.
fn validity_of(chain: &[u8], file: &Path) -> Option<Validity> {
    let own = pem::parse_many(chain).ok()?.into_iter().find(|it| it.tag() == "CERTIFICATE")?;
    let subject = format!("the certificate in {}", shown(file));
    Validity::of_certificate(own.contents(), subject, Kind::Etcd)
}

fn password_in(file: &Path) -> Result<String> {
    let text = String::from_utf8(read_secret(file)?)
        .with_context(|| format!("{} is not UTF-8", shown(file)))?;
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).to_owned())
}

pub fn host_name() -> Result<String> {
    Ok(nix::unistd::gethostname()?.to_string_lossy().into_owned())
}

pub fn controller(arguments: ControllerArguments) -> Result<Outcome> {
    let options = controller::Options {
        file: Some(arguments.network.file),
        overrides: arguments.network.overrides.into(),
        listen: arguments.listen,
        identity: arguments.identity.as_deref().map(Identity::read).transpose()?,
        revoked: arguments
            .identity
            .as_deref()
            .map(Revoked::beside)
            .transpose()?
            .unwrap_or_default()
            .into(),
        parse: Box::new(move |it, _| if arguments.lab { it.lab_network() } else { it.network() }),
        membership: None,
        outdated: Arc::default(),
        election: arguments
            .etcd
            .election(|| arguments.name.map_or_else(host_name, Ok))?
            .map(Arc::new),
    };
    let scrapes = metrics::serve(arguments.metrics.unwrap_or(Listen::Loopback(CONTROLLER_PORT)));
    runtime()?.block_on(async { controller::run(options, scrapes, stop_signal()?).await })?;
    Ok(Outcome::Done)
}

pub fn agent(arguments: AgentArguments) -> Result<Outcome> {
    if arguments.detach {
        privileges::check_privileges(Task::Agent)?;
        leave_ip_netns_exec()?;
        let removed = usize::from(detach()?) + if arguments.all { detach_abandoned()? } else { 0 };
        say(if removed > 0 { "Detached." } else { "Nothing was installed here." });
        return Ok(Outcome::Done);
    }
    let identity = arguments.identity.as_deref().map(Identity::read).transpose()?;
    let node = match (arguments.node, identity.as_ref().map(|identity| &identity.holder.role)) {
        (_, Some(Role::Controller | Role::Operator)) => {
            bail!("--identity must be an agent's: agent-NODE.pem")
        }
        (Some(node), _) => node,
        (None, Some(Role::Agent(node))) => node.clone(),
        (None, None) => host_name()?,
    };
    let options = agent::Options {
        node,
        controllers: arguments.controller.with(identity.as_ref())?.fixed(),
        cgroup: arguments.cgroup,
        queues: arguments.queues,
        containers: !arguments.no_containers,
        shares_namespace: arguments.shared_namespace,
        max_sources: arguments.max_sources,
        problems: Default::default(),
    };
    privileges::check(Task::Agent)?;
    leave_ip_netns_exec()?;
    let scrapes = metrics::serve(arguments.metrics.unwrap_or(Listen::Loopback(AGENT_PORT)));
    runtime()?.block_on(async { agent::run(options, scrapes, stop_signal()?).await })?;
    tracing::info!("stopping; the data path stays until `tcpslice agent --detach`");
    Ok(Outcome::Done)
}
