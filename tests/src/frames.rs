//! Hand-made frames, built without the product's parser, and a socket to send them on.

use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use tcpslice_common::packet::flow::FlowKey;

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const IPV6_FRAGMENT: u8 = 44;

#[derive(Clone, Debug)]
pub struct Frame {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub traffic_class: u8,
    pub protocol: u8,
    /// The types of the VLAN tags.
    pub tags: Vec<u16>,
    pub ipv4_option_words: u8,
    /// The flags and the fragment offset.
    pub ipv4_fragment: u16,
    /// The types of the extension headers, each of eight bytes.
    pub ipv6_extensions: Vec<u8>,
    pub payload_bytes: usize,
}

/// Tunnels' ports and headers, and whether each carries a whole Ethernet frame.
pub const TUNNELS: [(u16, &[u8], bool); 6] = [
    (4789, &[8, 0, 0, 0, 0, 0, 42, 0], true),
    (6081, &[0, 0, 0x65, 0x58, 0, 0, 42, 0], true),
    // With an option of eight bytes.
    (6081, &[2, 0, 0x65, 0x58, 0, 0, 42, 0, 1, 2, 3, 1, 9, 9, 9, 9], true),
    (2152, &[0x30, 0xff, 0, 0, 0, 0, 0, 42], false),
    // With a sequence number, and with 5G's extension.
    (2152, &[0x32, 0xff, 0, 0, 0, 0, 0, 42, 0, 1, 0, 0], false),
    (2152, &[0x34, 0xff, 0, 0, 0, 0, 0, 42, 0, 0, 0, 0x85, 1, 0x10, 9, 0], false),
];

impl Frame {
    /// A full segment with ECT(0).
    pub fn new(is_ipv6: bool) -> Self {
        let [source, destination] = if is_ipv6 {
            ["[2001:db8::1]:40000", "[2001:db8::2]:5201"]
        } else {
            ["192.0.2.1:40000", "192.0.2.2:5201"]
        }
        .map(|address| address.parse().expect("it is an address"));
        Self {
            source,
            destination,
            traffic_class: 2,
            protocol: TCP,
            tags: Vec::new(),
            ipv4_option_words: 0,
            ipv4_fragment: 0,
            ipv6_extensions: Vec::new(),
            payload_bytes: 1400,
        }
    }

    pub fn flow(&self) -> FlowKey {
        FlowKey::new(self.source, self.destination)
    }

    #[must_use]
    pub fn with_class(&self, traffic_class: u8) -> Self {
        Self { traffic_class, ..self.clone() }
    }

    pub fn bytes(&self) -> Vec<u8> {
        let mut segment =
            [self.source.port(), self.destination.port()].map(u16::to_be_bytes).concat();
        segment.extend([0, 0, 0, 1, 0, 0, 0, 1, 0x50, 0x10, 1, 0, 0, 0, 0, 0]);
        segment.resize(segment.len() + self.payload_bytes, 0xab);
        self.around(segment)
    }

    /// This frame as the outer one of a tunnel, with no checksum.
    pub fn carrying(
        &self,
        (port, header, is_ethernet): (u16, &[u8], bool),
        inner: &[u8],
    ) -> Vec<u8> {
        let payload = [header, &inner[if is_ethernet { 0 } else { 14 }..]].concat();
        let udp = [self.source.port(), port, 8 + payload.len() as u16, 0].map(u16::to_be_bytes);
        Self { protocol: UDP, ..self.clone() }.around([udp.concat(), payload].concat())
    }

    fn around(&self, segment: Vec<u8>) -> Vec<u8> {
        let mut frame = vec![2; 12];
        self.tags.iter().for_each(|tag| frame.extend([tag.to_be_bytes(), [0, 7]].concat()));
        if self.source.is_ipv4() {
            frame.extend([0x08, 0x00].into_iter().chain(self.ipv4_header(segment.len())));
        } else {
            frame.extend([0x86, 0xdd].into_iter().chain(self.ipv6_headers(segment.len())));
        }
        [frame, segment].concat()
    }

    fn addresses(&self) -> Vec<u8> {
        let octets = |address: SocketAddr| match address.ip() {
            IpAddr::V4(ip) => ip.octets().to_vec(),
            IpAddr::V6(ip) => ip.octets().to_vec(),
        };
        [self.source, self.destination].map(octets).concat()
    }

    fn ipv4_header(&self, segment_bytes: usize) -> Vec<u8> {
        const NO_OPERATION: u8 = 1;
        let words = 5 + self.ipv4_option_words;
        let length = u16::from(words) * 4 + segment_bytes as u16;
        let mut header = vec![0x40 | words, self.traffic_class];
        header.extend([length, 1, self.ipv4_fragment].map(u16::to_be_bytes).concat());
        header.extend([64, self.protocol, 0, 0].into_iter().chain(self.addresses()));
        header.resize(usize::from(words) * 4, NO_OPERATION);
        let sum: u32 =
            header.chunks(2).map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1])).sum();
        let checksum = !(((sum - 1) % 0xffff + 1) as u16);
        header[10..12].copy_from_slice(&checksum.to_be_bytes());
        header
    }

    fn ipv6_headers(&self, segment_bytes: usize) -> Vec<u8> {
        let kinds = [&self.ipv6_extensions[..], &[self.protocol]].concat();
        let length = (8 * self.ipv6_extensions.len() + segment_bytes) as u16;
        let mut headers =
            (6 << 28 | u32::from(self.traffic_class) << 20 | 0xabcde).to_be_bytes().to_vec();
        headers
            .extend(length.to_be_bytes().into_iter().chain([kinds[0], 64]).chain(self.addresses()));
        headers.extend(kinds[1..].iter().flat_map(|&next| [next, 0, 1, 4, 0, 0, 0, 0]));
        headers
    }
}

pub fn packet_socket(interface: u32) -> socket2::Socket {
    let socket =
        socket2::Socket::new(socket2::Domain::PACKET, socket2::Type::RAW, None).expect("root may");
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
        sll_ifindex: interface as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let (place, bytes) = ((&raw const address).cast(), size_of_val(&address) as u32);
    // SAFETY: the kernel reads the address, whose size is given.
    assert_eq!(unsafe { libc::bind(socket.as_raw_fd(), place, bytes) }, 0);
    socket.set_read_timeout(Some(crate::PATIENCE)).expect("root may");
    socket
}
