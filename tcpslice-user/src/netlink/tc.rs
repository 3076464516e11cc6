//! Traffic-control messages, whose options netlink-packet-route leaves as bytes.

use std::io;

use rtnetlink::packet_core::{DefaultNla, Emitable, Nla, NlasIterator};
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::packet_route::tc::{TcAttribute, TcHandle, TcMessage, TcOption, TcStats};

use super::Netlink;

const TCA_OPTIONS: u16 = 2;

pub const fn handle(major: u16, minor: u16) -> TcHandle {
    TcHandle { major, minor }
}

pub fn address(interface: u32, parent: TcHandle, handle: TcHandle) -> TcMessage {
    let mut message = TcMessage::default();
    (message.header.index, message.header.parent, message.header.handle) =
        (interface as i32, parent, handle);
    message
}

pub fn described(mut message: TcMessage, kind: &str, options: Vec<u8>) -> TcMessage {
    message.attributes.push(TcAttribute::Kind(kind.to_owned()));
    if !options.is_empty() {
        message.attributes.push(TcAttribute::Other(DefaultNla::new(TCA_OPTIONS, options)));
    }
    message
}

pub fn nested(attributes: &[(u16, &[u8])]) -> Vec<u8> {
    let attributes: Vec<DefaultNla> =
        attributes.iter().map(|(kind, value)| DefaultNla::new(*kind, value.to_vec())).collect();
    let mut bytes = vec![0; attributes.as_slice().buffer_len()];
    attributes.as_slice().emit(&mut bytes);
    bytes
}

pub fn kind(message: &TcMessage) -> &str {
    let kind = message.attributes.iter().find_map(|attribute| match attribute {
        TcAttribute::Kind(kind) => Some(kind.as_str()),
        _ => None,
    });
    kind.unwrap_or_default()
}

/// A qdisc's or class's options, as the kernel has sent them.
pub fn options(message: &TcMessage) -> Option<Vec<u8>> {
    let options = message.attributes.iter().find_map(|attribute| match attribute {
        TcAttribute::Options(options) => options.first(),
        _ => None,
    });
    let TcOption::Other(options) = options? else { return None };
    let mut bytes = vec![0; options.value_len()];
    options.emit_value(&mut bytes);
    Some(bytes)
}

/// The value of one attribute within the options of a tbf or htb.
pub fn option(message: &TcMessage, wanted: u16) -> Option<Vec<u8>> {
    NlasIterator::new(&options(message)?)
        .flatten()
        .find(|attribute| attribute.kind() == wanted)
        .map(|attribute| attribute.value().to_vec())
}

/// What a class or a qdisc has sent, dropped and queued.
pub fn counts(message: &TcMessage) -> Option<TcStats> {
    message.attributes.iter().find_map(|attribute| match attribute {
        TcAttribute::Stats(stats) => Some(*stats),
        _ => None,
    })
}

/// The qdiscs, classes or filters of one interface in a dump.
pub fn of_interface(replies: Vec<RouteNetlinkMessage>, interface: u32) -> Vec<TcMessage> {
    use RouteNetlinkMessage::{NewQueueDiscipline, NewTrafficClass, NewTrafficFilter};
    let messages = replies.into_iter().filter_map(|reply| match reply {
        NewQueueDiscipline(message) | NewTrafficClass(message) | NewTrafficFilter(message) => {
            Some(message)
        }
        _ => None,
    });
    messages.filter(|message| message.header.index == interface as i32).collect()
}

pub fn qdiscs(netlink: &mut Netlink, interface: u32) -> io::Result<Vec<TcMessage>> {
    Ok(of_interface(
        netlink.dump(RouteNetlinkMessage::GetQueueDiscipline(TcMessage::default()))?,
        interface,
    ))
}

/// Someone may have removed the thing, or its interface, already.
pub fn gone_is_fine(result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| match error.raw_os_error() {
        Some(libc::ENOENT | libc::ENODEV | libc::EINVAL) => Ok(()),
        _ => Err(error),
    })
}
