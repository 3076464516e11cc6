//! What to say of a certificate's dates.
//!
//! rustls decides whether a certificate is accepted. Its messages have the present second in them,
//! so each retry would look like news. The ones here stay the same.

use std::convert::Infallible;
use std::error::Error;
use std::fmt;
use std::io;
use std::time::Duration;

use tokio_rustls::rustls::pki_types::UnixTime;
use tokio_rustls::rustls::{self, CertificateError};
use x509_parser::time::ASN1Time;

use crate::system::once::warn_once;

/// Time enough to hand new certificates to every node.
const NOTICE: Duration = Duration::from_secs(30 * 86_400);
/// A connection can outlast its certificates, and the clock can be set at any time.
const CHECK_PERIOD: Duration = Duration::from_secs(60);

/// Who signs a certificate, and so how to get a new one.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Identity,
    Authority,
    Etcd,
}

impl Kind {
    fn renewal(self) -> &'static str {
        match self {
            Self::Identity => {
                "delete its file beside ca.pem, run `tcpslice certs` again, and restart its holder \
                 with the new one"
            }
            Self::Authority => {
                "make all identities anew, with `tcpslice certs` in an empty directory"
            }
            Self::Etcd => "get a new one from etcd's authority, and restart its holder",
        }
    }
}

/// Why a certificate is not valid now.
#[derive(Clone, Copy)]
pub(crate) enum Lapse {
    NotBefore(UnixTime),
    Expired(UnixTime),
}

impl Lapse {
    /// Of the peer's certificate, if that is why a handshake failed.
    pub fn behind(error: &(dyn Error + 'static)) -> Option<Self> {
        // `source` skips the error that an `io::Error` wraps.
        let cause = match error.downcast_ref::<io::Error>().and_then(io::Error::get_ref) {
            Some(wrapped) => Some(wrapped as &dyn Error),
            None => error.source(),
        };
        match error.downcast_ref() {
            Some(rustls::Error::InvalidCertificate(fault)) => match *fault {
                CertificateError::ExpiredContext { not_after, .. } => {
                    Some(Self::Expired(not_after))
                }
                CertificateError::NotValidYetContext { not_before, .. } => {
                    Some(Self::NotBefore(not_before))
                }
                _ => None,
            },
            _ => Self::behind(cause?),
        }
    }

    /// The nearest time at which the certificate is valid.
    pub fn limit(self) -> UnixTime {
        let (Self::NotBefore(time) | Self::Expired(time)) = self;
        time
    }

    pub fn describe(self, subject: &str, kind: Kind) -> String {
        let date = Date(self.limit());
        match self {
            Self::NotBefore(_) => format!(
                "{subject} is not valid before {date}, so this machine's clock seems to be behind; \
                 set it"
            ),
            Self::Expired(_) => format!(
                "{subject} expired on {date}; if this machine's clock is right, {}",
                kind.renewal()
            ),
        }
    }
}

/// One certificate's dates, and what to call it.
#[derive(Clone)]
pub(crate) struct Validity {
    subject: String,
    kind: Kind,
    begins: UnixTime,
    ends: UnixTime,
}

impl Validity {
    pub fn of_certificate(der: &[u8], subject: String, kind: Kind) -> Option<Self> {
        let (_, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
        let dates = certificate.validity();
        let [begins, ends] = [dates.not_before, dates.not_after].map(|time| {
            UnixTime::since_unix_epoch(Duration::from_secs(
                time.timestamp().try_into().unwrap_or(0),
            ))
        });
        Some(Self { subject, kind, begins, ends })
    }

    /// Why it is not valid now, with the fix.
    pub fn fault(&self) -> Option<String> {
        let lapse = match UnixTime::now() {
            now if now < self.begins => Lapse::NotBefore(self.begins),
            now if now > self.ends => Lapse::Expired(self.ends),
            _ => return None,
        };
        Some(lapse.describe(&self.subject, self.kind))
    }

    /// Once as its end comes near, and once if it is not valid.
    pub fn warn(&self) {
        let left =
            Duration::from_secs(self.ends.as_secs().saturating_sub(UnixTime::now().as_secs()));
        if let Some(fault) = self.fault() {
            warn_once(fault);
        } else if left < NOTICE {
            let Self { subject, kind, ends, .. } = self;
            warn_once(format!("{subject} expires on {}; {}", Date(*ends), kind.renewal()));
        }
    }
}

pub(crate) async fn keep_checking(check: impl Fn()) -> Infallible {
    loop {
        check();
        tokio::time::sleep(CHECK_PERIOD).await;
    }
}

struct Date(UnixTime);

impl fmt::Display for Date {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = self.0.as_secs().try_into().ok();
        match seconds.and_then(|it| ASN1Time::from_timestamp(it).ok()).map(|it| it.to_datetime()) {
            Some(time) => {
                write!(f, "{} at {:02}:{:02} UTC", time.date(), time.hour(), time.minute())
            }
            None => f.write_str("a date after the year 9999"),
        }
    }
}
