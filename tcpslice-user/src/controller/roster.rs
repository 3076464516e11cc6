//! Who has joined, what each has said of its port, and the tokens. It has no I/O and no clock.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use tcpslice_common::units::Bps;
use tcpslice_core::controller::status::{AgentStatus, MEMBER_AWAY, MemberStatus};
use tcpslice_core::network::one_machine::LineRates;
use tcpslice_core::network::star::{Spoke, check_name};
use tcpslice_core::network::text::{printable, suggest};
use tonic::{Result, Status};

use crate::api::tls::{Holder, Role};

pub const VERSION: u32 = 1;
pub const MOST_ADDRESSES: usize = 64;
/// A token is remembered for so long after its end, so that its error can say what became of it.
const REMEMBERED_S: u64 = 7 * 86_400;
const MOST_TOKENS: usize = 5_000;
const NEW_TOKEN: &str = "`tcpslice token` on the serving host prints a new one";

/// Keys, secrets and the authority appear only as their fingerprints.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Roster {
    pub version: u32,
    pub authority: String,
    members: BTreeMap<String, Member>,
    tokens: BTreeMap<String, Invitation>,
    removed_keys: BTreeSet<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Member {
    key: String,
    /// `None` while it is away.
    port: Option<Port>,
    /// The reported ones that no other member already holds.
    addresses: Vec<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Port {
    pub interface: String,
    pub out_bps: u64,
    pub in_bps: u64,
    pub addresses: Vec<IpAddr>,
    pub probe: Option<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Invitation {
    /// Since 1970.
    expires_at_s: u64,
    /// A name and a key. That host may ask again, as the reply can be lost.
    used_by: Option<[String; 2]>,
}

pub enum Change {
    Invite {
        token: String,
        valid_for_s: u64,
    },
    Join {
        token: String,
        name: String,
        key: String,
    },
    /// From the holder of a certificate. The leader's own host may change its key, and wins any address,
    /// as nobody could remove its rival while it cannot start.
    Announce {
        name: String,
        key: String,
        port: Option<Port>,
        is_leader: bool,
    },
    Remove {
        name: String,
    },
}

impl Port {
    pub fn spoke(&self, name: &str, addresses: &[IpAddr]) -> Spoke {
        Spoke {
            node: name.to_owned(),
            interface: self.interface.clone(),
            rates: LineRates::fixed([self.out_bps, self.in_bps].map(|bps| Bps(bps).into())),
            probe: self.probe,
            addresses: addresses.to_vec(),
        }
    }
}

impl Roster {
    pub fn new(authority: String) -> Self {
        Self { version: VERSION, authority, ..Self::default() }
    }

    pub fn spokes(&self) -> Vec<Spoke> {
        let spoke = |(name, it): (&String, &Member)| {
            Some(it.port.as_ref().filter(|_| !it.addresses.is_empty())?.spoke(name, &it.addresses))
        };
        self.members.iter().filter_map(spoke).collect()
    }

    pub fn has_removed(&self, holder: &Holder) -> bool {
        self.removed_keys.contains(&holder.key)
    }

    /// Whether the holder's name belongs to another key.
    pub fn is_anothers_name(&self, holder: &Holder) -> bool {
        let Role::Agent(name) = &holder.role else { return false };
        self.members.get(name).is_some_and(|member| member.key != holder.key)
    }

    /// The cheap part of [`Self::after`], which is all that a stranger gets to cause.
    pub fn check_token(&self, token: &str, joiner: [&str; 2], now_s: u64) -> Result<()> {
        let fault = match self.tokens.get(token) {
            None => {
                "this controller has not made that token, or made it over a week ago".to_owned()
            }
            Some(Invitation { used_by: Some([name, key]), .. })
                if [name, key] != joiner || self.removed_keys.contains(key) =>
            {
                format!("the token has been used, by `{name}`, and works only once")
            }
            Some(it) if it.used_by.is_none() && now_s >= it.expires_at_s => {
                format!("the token expired {} s ago", now_s - it.expires_at_s)
            }
            Some(_) => return Ok(()),
        };
        Err(Status::permission_denied(format!("{fault}; {NEW_TOKEN}")))
    }

    pub fn after(&self, change: &Change, now_s: u64) -> Result<Self> {
        let mut new = self.clone();
        match change {
            Change::Invite { token, valid_for_s } => new.invite(token, *valid_for_s, now_s)?,
            Change::Join { token, name, key } => {
                self.check_token(token, [name, key], now_s)?;
                new.enter(name, key)?;
                new.tokens
                    .entry(token.clone())
                    .and_modify(|it| it.used_by = Some([name.clone(), key.clone()]));
            }
            Change::Announce { name, key, port, is_leader } => {
                if *is_leader {
                    new.yield_to_leader(name, key, port.as_ref());
                }
                new.enter(name, key)?.port.clone_from(port);
                new.share_addresses_out();
                // One that is already there must give its old addresses up, or two could never swap.
                if self.members.get(name).is_none_or(|it| it.port.is_none()) {
                    new.check_has_address(&new.members[name])?;
                }
            }
            Change::Remove { name } => {
                let member = new.members.remove(name).ok_or_else(|| {
                    let fix = suggest(name, self.members.keys().map(String::as_str));
                    Status::not_found(format!("there is no member `{}`; {fix}", printable(name)))
                })?;
                new.removed_keys.insert(member.key);
                new.share_addresses_out();
            }
        }
        Ok(new)
    }

    fn yield_to_leader(&mut self, name: &str, key: &str, port: Option<&Port>) {
        for (own_name, member) in &mut self.members {
            if own_name != name {
                member.addresses.retain(|it| port.is_none_or(|port| !port.addresses.contains(it)));
            }
        }
        let addresses = port.map(|it| it.addresses.clone()).unwrap_or_default();
        self.members.insert(name.to_owned(), Member { key: key.to_owned(), port: None, addresses });
    }

    fn check_has_address(&self, member: &Member) -> Result<()> {
        match self.contested(member).next() {
            _ if member.port.is_none() || !member.addresses.is_empty() => Ok(()),
            Some((address, holder)) => Err(Status::already_exists(format!(
                "the member `{holder}` has {address}; if it no longer does, run `tcpslice remove` for it"
            ))),
            None => Err(Status::invalid_argument("a member needs an address")),
        }
    }

    fn invite(&mut self, token: &str, valid_for_s: u64, now_s: u64) -> Result<()> {
        self.tokens.retain(|_, it| now_s < it.expires_at_s.saturating_add(REMEMBERED_S));
        if self.tokens.len() >= MOST_TOKENS {
            self.tokens.retain(|_, it| it.used_by.is_none() && now_s < it.expires_at_s);
        }
        if self.tokens.len() >= MOST_TOKENS {
            return Err(Status::resource_exhausted(format!(
                "{MOST_TOKENS} tokens are unused; use them, or let them expire"
            )));
        }
        let expires_at_s = now_s.saturating_add(valid_for_s);
        self.tokens.insert(token.to_owned(), Invitation { expires_at_s, used_by: None });
        Ok(())
    }

    fn enter(&mut self, name: &str, key: &str) -> Result<&mut Member> {
        let other_name = "give this host another with --node";
        check_name(name)
            .map_err(|cause| Status::invalid_argument(format!("{cause}; {other_name}")))?;
        if self.removed_keys.contains(key) {
            return Err(removed());
        }
        let member = self.members.entry(name.to_owned());
        let member = member.or_insert_with(|| Member { key: key.to_owned(), ..Member::default() });
        if member.key != key {
            return Err(Status::already_exists(format!(
                "another member has the name `{name}`; {other_name}, or run `tcpslice remove` for that one"
            )));
        }
        Ok(member)
    }

    /// Each keeps those that it has and still reports. An address that comes free passes on at once,
    /// as a floating one must.
    fn share_addresses_out(&mut self) {
        let mut taken = BTreeSet::new();
        for Member { port, addresses, .. } in self.members.values_mut() {
            addresses.retain(|it| {
                port.iter().any(|port| port.addresses.contains(it)) && taken.insert(*it)
            });
        }
        for Member { port, addresses, .. } in self.members.values_mut() {
            addresses
                .extend(port.iter().flat_map(|it| &it.addresses).filter(|it| taken.insert(**it)));
        }
    }

    /// The addresses that it reports and others have, each with who has it.
    fn contested<'a>(&'a self, member: &'a Member) -> impl Iterator<Item = (IpAddr, &'a String)> {
        let reported = member.port.iter().flat_map(|port| &port.addresses);
        reported.filter(|it| !member.addresses.contains(it)).filter_map(|address| {
            Some((*address, self.members.iter().find(|(_, it)| it.addresses.contains(address))?.0))
        })
    }

    pub fn statuses(&self, agents: &[AgentStatus]) -> Vec<MemberStatus> {
        let states: BTreeMap<&str, &str> =
            agents.iter().map(|it| (&*it.node, &*it.state)).collect();
        let status = |(name, Member { port, addresses, .. }): (&String, &Member)| MemberStatus {
            name: name.clone(),
            state: port
                .as_ref()
                .and(states.get(&**name).copied())
                .unwrap_or(MEMBER_AWAY)
                .to_owned(),
            addresses: addresses.iter().map(IpAddr::to_string).collect(),
            interface: port.as_ref().map(|port| port.interface.clone()),
            out_bps: port.as_ref().map(|port| Bps(port.out_bps).into()),
            in_bps: port.as_ref().map(|port| Bps(port.in_bps).into()),
        };
        self.members.iter().map(status).collect()
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.members.iter().flat_map(|(name, member)| {
            self.contested(member).map(move |(address, holder)| {
                format!("member {name} reports {address}, which {holder} holds, so its connections from there have no promise; take the address off one of them")
            })
        })
    }
}

/// Where a refusal has lost its gRPC code on the way, only its words tell.
pub fn says_removed(error: &anyhow::Error) -> bool {
    error.to_string().contains(removed().message())
}

pub fn removed() -> Status {
    Status::permission_denied(format!(
        "this host has been removed, and needs a token to join again; {NEW_TOKEN}"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn announce(name: &str, last_bytes: &[u8]) -> Change {
        let addresses = last_bytes.iter().map(|&it| [10, 0, 0, it].into()).collect();
        let port = Port { interface: "eth0".into(), out_bps: 1, in_bps: 1, addresses, probe: None };
        Change::Announce { name: name.into(), key: name.into(), port: Some(port), is_leader: false }
    }

    #[test]
    fn a_host_whose_reply_was_lost_may_use_its_token_again_until_it_is_removed() {
        let join =
            |key: &str| Change::Join { token: "t".into(), name: "a".into(), key: key.into() };
        let invite = Change::Invite { token: "t".into(), valid_for_s: 60 };
        let invited = Roster::default().after(&invite, 0).unwrap();
        assert!(invited.after(&join("own"), 60).unwrap_err().message().contains("expired"));
        let joined = invited.after(&join("own"), 59).unwrap();
        assert_eq!(joined.after(&join("own"), 99).unwrap(), joined);
        assert!(joined.after(&join("other"), 59).unwrap_err().message().contains("has been used"));
        let removed = joined.after(&Change::Remove { name: "a".into() }, 59).unwrap();
        assert!(removed.after(&join("own"), 59).is_err());
    }

    #[test]
    fn an_address_stays_with_who_had_it_first_and_passes_on_when_it_comes_free() {
        let after = |roster: &Roster, name, addresses| roster.after(&announce(name, addresses), 0);
        let counts =
            |roster: &Roster| Vec::from_iter(roster.spokes().iter().map(|it| it.addresses.len()));
        let first = after(&Roster::default(), "b", &[2, 9]).unwrap();
        assert!(after(&first, "a", &[2]).unwrap_err().message().contains("`b` has 10.0.0.2"));
        let both = after(&first, "a", &[1, 9]).unwrap();
        assert_eq!((counts(&both), both.warnings().count()), (vec![1, 2], 1));
        let moved = after(&both, "b", &[2]).unwrap();
        assert_eq!((counts(&moved), moved.warnings().count()), (vec![2, 1], 0));
    }

    #[test]
    fn two_members_can_swap_their_addresses_and_the_leader_always_gets_its_own() {
        let changes =
            [("a", 1), ("b", 2), ("a", 2), ("b", 1)].map(|(name, it)| announce(name, &[it]));
        let swapped =
            changes.iter().fold(Roster::default(), |it, change| it.after(change, 0).unwrap());
        let holders = |roster: &Roster| {
            Vec::from_iter(
                roster.spokes().iter().map(|it| format!("{} {:?}", it.node, it.addresses)),
            )
        };
        assert_eq!(holders(&swapped), ["a [10.0.0.2]", "b [10.0.0.1]"]);
        let mut own = announce("hub", &[1]);
        if let Change::Announce { is_leader, .. } = &mut own {
            *is_leader = true;
        }
        let served = swapped.after(&own, 0).unwrap();
        assert_eq!(holders(&served), ["a [10.0.0.2]", "hub [10.0.0.1]"]);
        assert_eq!(served.warnings().count(), 1);
    }
}
