//! What a network device says of itself.

use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};
use tcpslice_core::units::Rate;

const GET_SETTINGS: u32 = 1;

/// `struct ethtool_cmd`.
#[repr(C)]
#[derive(Default)]
struct Settings {
    command: u32,
    modes: [u32; 2],
    low_mbit: u16,
    other: [u16; 7],
    high_mbit: u16,
    rest: [u16; 7],
}

/// `None` for one that has no speed, such as a tunnel or a device without a carrier.
pub fn speed(interface: &str) -> Option<Rate> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).ok()?;
    let mut settings = Settings { command: GET_SETTINGS, ..Settings::default() };
    let mut name = [0; libc::IFNAMSIZ];
    name.iter_mut()
        .zip(interface.bytes().take(libc::IFNAMSIZ - 1))
        .for_each(|(to, from)| *to = from as _);
    let data = libc::__c_anonymous_ifr_ifru { ifru_data: (&raw mut settings).cast() };
    let mut request = libc::ifreq { ifr_name: name, ifr_ifru: data };
    // SAFETY: both structs are as the kernel has them, and outlive the call.
    let result =
        unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    let mbit = u32::from(settings.high_mbit) << 16 | u32::from(settings.low_mbit);
    (result == 0 && mbit != 0 && mbit != u32::MAX).then(|| Rate(f64::from(mbit) * 1e6))
}
