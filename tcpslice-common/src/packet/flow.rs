//! The name of one direction of a TCP connection.

use core::net::{IpAddr, Ipv6Addr, SocketAddr};

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

/// An IPv6 address, or an IPv4 address mapped into `::ffff:0:0/96`.
pub type Address = [u8; 16];

pub const fn map_ipv4([a, b, c, d]: [u8; 4]) -> Address {
    [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff, a, b, c, d]
}

pub fn address_of(ip: IpAddr) -> Address {
    match ip {
        IpAddr::V4(ip) => map_ipv4(ip.octets()),
        IpAddr::V6(ip) => ip.octets(),
    }
}

/// Ports are in host byte order.
#[repr(C, align(4))]
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    TryFromBytes,
    IntoBytes,
    Immutable,
)]
pub struct FlowKey {
    pub source: Address,
    pub destination: Address,
    pub source_port: u16,
    pub destination_port: u16,
}

impl FlowKey {
    pub fn new(source: SocketAddr, destination: SocketAddr) -> Self {
        Self {
            source: address_of(source.ip()),
            destination: address_of(destination.ip()),
            source_port: source.port(),
            destination_port: destination.port(),
        }
    }

    #[must_use]
    pub fn reversed(&self) -> Self {
        Self {
            source: self.destination,
            destination: self.source,
            source_port: self.destination_port,
            destination_port: self.source_port,
        }
    }

    pub fn from(&self) -> SocketAddr {
        SocketAddr::new(Ipv6Addr::from(self.source).to_canonical(), self.source_port)
    }

    pub fn to(&self) -> SocketAddr {
        SocketAddr::new(Ipv6Addr::from(self.destination).to_canonical(), self.destination_port)
    }
}
