//! A client for etcd. The crate etcd-client would need `protoc` to build.

use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use tcpslice_core::network::text::printable;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{Channel, ClientTlsConfig, Endpoint};
use tonic::{Request, Response, Status};

use self::election::election_client::ElectionClient;
pub use self::wire::KeyValue;
use self::wire::auth_client::AuthClient;
use self::wire::kv_client::KvClient;
use self::wire::lease_client::LeaseClient;
use crate::api::MAX_MESSAGE_BYTES;
use crate::api::validity::{Kind, Lapse};
use crate::system::once::warn_once;

#[allow(clippy::all, reason = "generated code")]
mod wire {
    tonic::include_proto!("etcdserverpb");
}

#[allow(clippy::all, reason = "generated code")]
mod election {
    tonic::include_proto!("v3electionpb");
}

/// A member that takes longer is left for the next, in time to renew the lease there.
const PROMPT: Duration = Duration::from_millis(500);
/// For what writes much, or hashes a password.
const SLOW: Duration = Duration::from_secs(3);
const BY_CREATE_REVISION: i32 = 1;
/// etcd's errors share their codes, so its clients tell them apart by their text.
const AUTHENTICATION_IS_OFF: &str = "etcdserver: authentication is not enabled";

pub struct Login {
    pub name: String,
    pub password: String,
}

#[derive(Clone)]
struct Session {
    channel: Channel,
    token: Option<AsciiMetadataValue>,
}

impl Session {
    fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        self.token.clone().map(|token| request.metadata_mut().insert("token", token));
        request
    }

    fn kv(&self) -> KvClient<Channel> {
        KvClient::new(self.channel.clone()).max_decoding_message_size(2 * MAX_MESSAGE_BYTES)
    }
}

pub struct Etcd {
    members: Vec<Endpoint>,
    login: Option<Login>,
    /// How often it has changed members, and its session with the present one.
    current: Mutex<(usize, Option<Session>)>,
}

impl Etcd {
    /// `tls` is for the URLs that begin with `https`.
    pub fn new(
        urls: &[String],
        tls: Option<&ClientTlsConfig>,
        login: Option<Login>,
    ) -> Result<Self> {
        let member = |url: &String| {
            let bad = || {
                format!(
                    "`{}` is no URL for --etcd; write http://HOST:2379 or https://HOST:2379",
                    printable(url)
                )
            };
            let member = Endpoint::try_from(url.trim().to_owned()).ok().with_context(bad)?;
            match (member.uri().scheme_str(), tls) {
                (Some("https"), Some(tls)) => {
                    member.tls_config(tls.clone()).context("cannot use etcd's certificates")
                }
                (Some("https"), None) => {
                    Err(anyhow!("{url} needs --etcd-cacert, to verify etcd's certificate"))
                }
                (Some("http"), None) => Ok(member),
                (Some("http"), Some(_)) => {
                    Err(anyhow!("{url} would not use the certificates; write https://"))
                }
                _ => Err(anyhow!(bad())),
            }
        };
        let members = urls.iter().map(member).collect::<Result<Vec<_>>>()?;
        ensure!(!members.is_empty(), "--etcd needs a URL");
        Ok(Self { members, login, current: Mutex::new((0, None)) })
    }

    fn current(&self) -> std::sync::MutexGuard<'_, (usize, Option<Session>)> {
        self.current.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    async fn open(&self, member: &Endpoint) -> Result<Session, Status> {
        let connected = tokio::time::timeout(PROMPT, member.connect()).await.map_err(late)?;
        let channel = connected.map_err(|error| {
            Status::unavailable(match Lapse::behind(&error) {
                Some(lapse) => lapse.describe("its certificate", Kind::Etcd),
                None => anyhow!(error).root_cause().to_string(),
            })
        })?;
        let Some(Login { name, password }) = &self.login else {
            return Ok(Session { channel, token: None });
        };
        let (request, mut auth) = (
            wire::AuthenticateRequest { name: name.clone(), password: password.clone() },
            AuthClient::new(channel.clone()),
        );
        let token =
            match tokio::time::timeout(SLOW, auth.authenticate(request)).await.map_err(late)? {
                Ok(reply) => reply.into_inner().token.parse().ok(),
                // Logins can so be handed out before authentication is enabled. Once it is, a call
                // without a token fails, and the next one logs in.
                Err(status) if status.message() == AUTHENTICATION_IS_OFF => {
                    warn_once(
                    "etcd checks no login, so whoever reaches it can choose the leader and its \
                     file; run `etcdctl auth enable`".to_owned(),
                );
                    None
                }
                Err(status) => return Err(status),
            };
        Ok(Session { channel, token })
    }

    /// Tries each member once, from the present one on.
    async fn call<T, F>(&self, patience: Duration, ask: impl Fn(Session) -> F) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let mut failures = Vec::new();
        for _ in 0..self.members.len() {
            let (turn, known) = self.current().clone();
            let member = &self.members[turn % self.members.len()];
            let tried = async {
                let session =
                    if let Some(known) = known { known } else { self.open(member).await? };
                Some(self.current())
                    .filter(|it| it.0 == turn)
                    .map(|mut it| it.1.replace(session.clone()));
                tokio::time::timeout(patience, ask(session)).await.map_err(late)?
            };
            match tried.await {
                Ok(response) => return Ok(response.into_inner()),
                Err(status) => {
                    failures.push(format!("{}: {}", member.uri(), printable(status.message())))
                }
            }
            Some(self.current())
                .filter(|it| it.0 == turn)
                .into_iter()
                .for_each(|mut it| *it = (turn + 1, None));
        }
        failures.sort();
        Err(anyhow!("etcd does not serve ({})", failures.join("; ")))
    }

    pub async fn grant_lease(&self, seconds: i64) -> Result<i64> {
        let ask = async |it: Session| {
            LeaseClient::new(it.channel.clone())
                .lease_grant(it.request(wire::LeaseGrantRequest { ttl: seconds }))
                .await
        };
        Ok(self.call(PROMPT, ask).await?.id)
    }

    /// How many seconds it now has. `None` if it has ended.
    pub async fn renew_lease(&self, id: i64) -> Result<Option<u32>> {
        let ask = async |it: Session| {
            let request = it.request(tokio_stream::once(wire::LeaseRequest { id }));
            let mut replies =
                LeaseClient::new(it.channel).lease_keep_alive(request).await?.into_inner();
            replies
                .message()
                .await?
                .map(Response::new)
                .ok_or_else(|| Status::unavailable("it sent no reply"))
        };
        Ok(self.call(PROMPT, ask).await?.ttl.try_into().ok().filter(|seconds| *seconds > 0))
    }

    pub async fn revoke_lease(&self, id: i64) -> Result<()> {
        let ask = async |it: Session| {
            LeaseClient::new(it.channel.clone())
                .lease_revoke(it.request(wire::LeaseRequest { id }))
                .await
        };
        self.call(PROMPT, ask).await.map(drop)
    }

    /// Returns once it has won.
    pub async fn campaign(&self, name: &str, lease: i64, value: &str) -> Result<()> {
        let ask = async |it: Session| {
            let request = it.request(election::CampaignRequest {
                name: name.into(),
                lease,
                value: value.into(),
            });
            ElectionClient::new(it.channel).campaign(request).await
        };
        self.call(Duration::MAX, ask).await.map(drop)
    }

    /// The oldest first.
    pub async fn candidates(&self, name: &str) -> Result<Vec<KeyValue>> {
        // `0` follows `/`.
        let mut found = self.range(PROMPT, format!("{name}/"), format!("{name}0")).await?;
        found.sort_by_key(|entry| entry.create_revision);
        Ok(found)
    }

    pub async fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.range(SLOW, key.to_owned(), String::new()).await?.pop().map(|entry| entry.value))
    }

    async fn range(&self, patience: Duration, key: String, end: String) -> Result<Vec<KeyValue>> {
        let request = wire::RangeRequest { key: key.into(), range_end: end.into() };
        Ok(self
            .call(patience, async |it: Session| it.kv().range(it.request(request.clone())).await)
            .await?
            .kvs)
    }

    /// Writes only while the key `guard` is the one that it was, and returns whether it did.
    pub async fn put_while(&self, guard: &KeyValue, key: &str, value: &[u8]) -> Result<bool> {
        let request = wire::TxnRequest {
            compare: vec![wire::Compare {
                target: BY_CREATE_REVISION,
                key: guard.key.clone(),
                create_revision: Some(guard.create_revision),
            }],
            success: vec![wire::RequestOp {
                request_put: Some(wire::PutRequest { key: key.into(), value: value.into() }),
            }],
        };
        Ok(self
            .call(SLOW, async |it: Session| it.kv().txn(it.request(request.clone())).await)
            .await?
            .succeeded)
    }
}

fn late(_: tokio::time::error::Elapsed) -> Status {
    Status::deadline_exceeded("no answer")
}
