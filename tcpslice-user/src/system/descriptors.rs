//! The limit on open files, and accepting connections under it.

use std::io;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::once::warn_once;

/// The listener stays ready after a failure, so trying again at once would take a whole CPU.
const PAUSE: Duration = Duration::from_millis(100);

/// Takes all that the hard limit allows. The usual soft limit of 1,024 is only there for programs
/// that call `select`.
pub fn raise_file_limit() {
    // If this fails, `accept` says so when it begins to matter.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
}

/// Repeats a listener's `accept` until it gives a connection.
pub async fn accept<T, F: Future<Output = io::Result<T>>>(mut attempt: impl FnMut() -> F) -> T {
    loop {
        let error = match attempt().await {
            Ok(connection) => return connection,
            // Only this connection is lost, and the next one need not wait.
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => continue,
            Err(error) => error,
        };
        warn_once(match (error.raw_os_error(), getrlimit(Resource::RLIMIT_NOFILE)) {
            (Some(libc::EMFILE), Ok((limit, _))) => format!(
                "the limit of {limit} open files is reached, so new connections must wait; raise \
                 LimitNOFILE in the systemd unit, or `ulimit -n`, and restart"
            ),
            _ => format!("cannot accept a connection ({error}); trying again"),
        });
        tokio::time::sleep(PAUSE).await;
    }
}

#[cfg(test)]
mod tests {
    use std::future::ready;
    use std::task::{Context, Waker};

    use super::*;

    #[tokio::test]
    async fn a_failure_is_followed_by_a_pause_unless_it_was_only_one_connections() {
        for (code, is_retried_at_once) in [(libc::EMFILE, false), (libc::ECONNABORTED, true)] {
            let mut failure = Some(io::Error::from_raw_os_error(code));
            let mut accepted = std::pin::pin!(accept(|| ready(failure.take().map_or(Ok(()), Err))));
            let first = accepted.as_mut().poll(&mut Context::from_waker(Waker::noop()));
            assert_eq!(first.is_ready(), is_retried_at_once);
        }
    }
}
