//! Loss, reordering, outages and dying daemons, in a lab of [`Draw::network_file`]'s shape.
//!
//! Not every kernel has netem, so nftables does the harm, at the router behind the rated link.
//!
//! [`Draw::network_file`]: tcpslice_core::parity::Draw::network_file

use tcpslice_core::parity::Trouble;

use crate::command::Run;
use crate::lab::Lab;
use crate::pause;

const TABLE: &str = "add table ip trouble; \
    add set ip trouble down { type ifname; flags timeout; }; \
    add chain ip trouble early { type filter hook prerouting priority 0; }; \
    add chain ip trouble late { type filter hook forward priority 0; }; \
    add rule ip trouble late iifname @down drop; \
    add rule ip trouble late oifname @down drop";
const ROUND_THE_BEND: &str =
    "ip rule add fwmark 1 table 7; ip route add default via 169.254.0.1 dev to-bend onlink table 7";

impl Lab {
    /// Call it once. Loss and reordering hold from then on.
    pub fn prepare(&self, trouble: Trouble) {
        let for_share = |share: f64, action: &str| {
            let hits = (share * 1e6) as u32;
            format!(
                "add rule ip trouble early iifname to-r1 numgen random mod 1000000 < {hits} {action}"
            )
        };
        let rule = match trouble {
            Trouble::Loss(share) => for_share(share, "drop"),
            Trouble::Reordering(share) => for_share(share, "meta mark set 1"),
            Trouble::Outage { .. } => String::new(),
            Trouble::None | Trouble::Away { .. } => return,
        };
        self.exec("r0", &format!("nft '{TABLE}; {rule}'; {ROUND_THE_BEND}")).ok();
    }

    /// Call it as a run begins. It waits for the time of an outage or a death, and brings that about.
    pub fn strike(&self, trouble: Trouble) {
        match trouble {
            Trouble::Outage { at, lasts } => {
                pause(at.0);
                let element = format!("{{ to-r1 timeout {:.0}ms }}", lasts.millis());
                self.exec("r0", &format!("nft 'add element ip trouble down {element}'")).ok();
            }
            Trouble::Away { daemon, at } => {
                pause(at.0);
                self.kill(
                    &daemon.node().map_or("controller".to_owned(), |it| format!("agent-{it}")),
                );
            }
            _ => {}
        }
    }
}
