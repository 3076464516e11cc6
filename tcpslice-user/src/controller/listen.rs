//! The controller's sockets.

use std::convert::Infallible;
use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::io::{AsyncWriteExt, copy, sink};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UnixListener, UnixStream};
use tokio::sync::{mpsc, watch};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::transport::Server;
use tonic::transport::server::Router;

use super::service::Service;
use super::{Command, Options};
use crate::api::proto::Term;
use crate::api::proto::controller_server::ControllerServer;
use crate::api::proto::joining_server::JoiningServer;
use crate::api::tls::Role;
use crate::api::validity::keep_checking;
use crate::api::{Address, KEEPALIVE, MAX_MESSAGE_BYTES};
use crate::system::descriptors::{accept, raise_file_limit};

const JOINING_TIME: Duration = Duration::from_secs(5);
const JOINING_BYTES: usize = 4 << 10;
const STREAMS_PER_CONNECTION: u32 = 16;
/// All agents come at once after a restart or a failover. `net.core.somaxconn` caps this.
const ACCEPT_BACKLOG: u32 = 65_535;

/// Removes the socket when the controller ends.
pub struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

pub async fn start(
    options: &Options,
    commands: &mpsc::Sender<Command>,
    lead: &watch::Receiver<Option<Term>>,
) -> Result<Vec<SocketFile>> {
    let (addresses, identity, revoked) =
        (&options.listen, options.identity.as_ref(), &options.revoked);
    ensure!(
        identity.is_none_or(|identity| identity.holder.role == Role::Controller),
        "--identity must be the controller's: controller.pem"
    );
    addresses.iter().try_for_each(|address| address.require_tls_unless_local(identity))?;
    if let Some(identity) = identity.cloned() {
        tokio::spawn(keep_checking(move || identity.warn_of_dates()));
    }
    // An agent takes one descriptor, or two if it follows several candidates.
    raise_file_limit();
    let mut files = Vec::new();
    for address in addresses {
        let tls = identity.filter(|_| matches!(address, Address::Tcp(..)));
        let service = Service {
            commands: commands.clone(),
            lead: lead.clone(),
            needs_certificate: tls.is_some(),
            revoked: Arc::clone(revoked),
            membership: options.membership.clone(),
        };
        let mut server = Server::builder()
            .http2_keepalive_interval(Some(KEEPALIVE))
            .http2_keepalive_timeout(Some(KEEPALIVE))
            .max_concurrent_streams(STREAMS_PER_CONNECTION);
        let acceptor = tls
            .map(|it| it.acceptor(options.membership.is_some()))
            .transpose()
            .context("cannot use --identity")?;
        let router = server.add_service(
            ControllerServer::new(service.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES),
        );
        let flag =
            if tls.and(options.membership.as_ref()).is_some() { "--serve" } else { "--listen" };
        let failed = || format!("cannot listen on {address}; choose another place with {flag}");
        match address {
            Address::Unix(path) => {
                let listener = bind_unix(path).with_context(failed)?;
                files.push(SocketFile(path.clone()));
                tokio::spawn(router.serve_with_incoming(unix_connections(listener)));
            }
            Address::Tcp(host, port) => {
                let listener = bind_tcp(Address::resolve(host, *port)?).with_context(failed)?;
                match acceptor {
                    Some(tls) => {
                        let [known, strangers] = tls_connections(listener, tls);
                        tokio::spawn(for_strangers(service).serve_with_incoming(strangers));
                        tokio::spawn(router.serve_with_incoming(known))
                    }
                    None => tokio::spawn(router.serve_with_incoming(tcp_connections(listener))),
                };
            }
        }
        tracing::info!(
            "listening on {address}{}",
            if tls.is_some() { " with mutual TLS" } else { "" }
        );
    }
    Ok(files)
}

/// A caller without a certificate can only ask to join, with one short message, and must soon be done.
fn for_strangers(service: Service) -> Router {
    Server::builder()
        .max_concurrent_streams(1)
        .max_connection_age(JOINING_TIME)
        .max_connection_age_grace(JOINING_TIME)
        .add_service(JoiningServer::new(service).max_decoding_message_size(JOINING_BYTES))
}

/// It has no errors, as tonic would answer one by trying again at once, and in silence. The limit
/// on open files bounds its length.
type Connections<T> = UnboundedReceiverStream<Result<T, Infallible>>;

fn unix_connections(listener: UnixListener) -> Connections<UnixStream> {
    let (connections, receiver) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        while connections.send(Ok(accept(|| listener.accept()).await.0)).is_ok() {}
    });
    receiver.into()
}

fn tcp_connections(listener: TcpListener) -> Connections<TcpStream> {
    let (connections, receiver) = mpsc::unbounded_channel();
    tokio::spawn(async move { while connections.send(Ok(accept_tcp(&listener).await)).is_ok() {} });
    receiver.into()
}

/// Those with a certificate, and those without.
fn tls_connections(
    listener: TcpListener,
    tls: TlsAcceptor,
) -> [Connections<TlsStream<TcpStream>>; 2] {
    let [(connections, receiver), (strangers, of_strangers)] =
        [(); 2].map(|()| mpsc::unbounded_channel());
    tokio::spawn(async move {
        while !connections.is_closed() {
            let handshake = tls.accept(accept_tcp(&listener).await).into_fallible();
            let (connections, strangers) = (connections.clone(), strangers.clone());
            tokio::spawn(tokio::time::timeout(KEEPALIVE, async move {
                match handshake.await {
                    Ok(stream) if stream.get_ref().1.peer_certificates().is_none() => {
                        _ = strangers.send(Ok(stream))
                    }
                    Ok(stream) => _ = connections.send(Ok(stream)),
                    Err((error, mut stream)) => {
                        tracing::debug!("a TLS handshake failed: {error}");
                        // Closing with unread data would send a reset, and the client could lose
                        // the alert that tells it why.
                        let _ = stream.shutdown().await;
                        let _ = copy(&mut stream, &mut sink()).await;
                    }
                }
            }));
        }
    });
    [receiver.into(), of_strangers.into()]
}

async fn accept_tcp(listener: &TcpListener) -> TcpStream {
    let (stream, _) = accept(|| listener.accept()).await;
    // A connection on which this fails is broken, and its first read says so.
    let _ = stream.set_nodelay(true);
    stream
}

fn bind_tcp(address: SocketAddr) -> Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    Ok(socket.listen(ACCEPT_BACKLOG)?)
}

/// Whoever can open the socket controls the network, so only its owner and group can.
fn bind_unix(path: &Path) -> Result<UnixListener> {
    if fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket()) {
        if std::os::unix::net::UnixStream::connect(path).is_ok() {
            bail!("a controller is already listening there");
        }
        fs::remove_file(path)?;
    }
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    let listener = UnixListener::bind(path)?;
    fs::set_permissions(path, fs::Permissions::from_mode(0o660))?;
    Ok(listener)
}

#[cfg(test)]
mod tests {
    use std::net::TcpStream;

    use super::*;

    #[tokio::test]
    async fn a_thousand_agents_can_connect_before_the_first_is_accepted() {
        let incoming = bind_tcp("127.0.0.1:0".parse().unwrap()).unwrap();
        let address = incoming.local_addr().unwrap();
        let connects = |_: &_| TcpStream::connect_timeout(&address, Duration::from_secs(5)).is_ok();
        assert_eq!((0..1_000).take_while(connects).count(), 1_000);
    }
}
