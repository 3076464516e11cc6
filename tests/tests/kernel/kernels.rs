//! What differs between kernels.

use tcpslice_tests::command::{Run, loaded};
use tcpslice_tests::lab::{Lab, NETWORK, host_pins};
use tcpslice_tests::{eventually, file_of};

/// With the member renamed, the loader takes this kernel for Linux 7.4. The kernel itself still takes
/// the answer for a least size, so this shows the choice and the pacing, but not the size.
#[test]
#[ignore = "needs root"]
fn unshared_a_kernel_with_tso_segs_is_given_that_callback_and_paces() {
    let (mut btf, altered) = (std::fs::read("/sys/kernel/btf/vmlinux").unwrap(), file_of(""));
    let (name, other) = (b"\0min_tso_segs\0", b"\0tso_segs\0abc\0");
    if let Some(at) = btf.windows(name.len()).position(|bytes| bytes == name) {
        btf[at..at + name.len()].copy_from_slice(other);
    }
    std::fs::write(altered.path(), btf).unwrap();
    let mut lab = Lab::up(NETWORK);
    let agent = lab.kill("agent-a");
    // Without its note, the next agent replaces the congestion control.
    std::fs::remove_file(host_pins().join("build")).unwrap();
    let script = "mount --bind $0 /sys/kernel/btf/vmlinux && exec \"$@\"";
    let wrapper = ["unshare", "-m", "sh", "-c", script, altered.path().to_str().unwrap()];
    lab.revive("agent-a", &[&wrapper.map(str::to_owned)[..], &agent].concat());
    eventually(|| loaded("prog", "ts_tso_segs"), |count| *count > 0);
    lab.await_health();
    let transfer = lab.transfer("a", "s", 5201);
    lab.await_marks(&transfer, 19.4);
    lab.assert_paced(&transfer);
}

#[test]
#[ignore = "needs root"]
fn accurate_ecn_carries_the_price_where_the_kernel_has_it() {
    let lab = Lab::up(NETWORK);
    let switch_on = |host| lab.exec(host, "echo 3 > /proc/sys/net/ipv4/tcp_ecn").ended().code;
    if ["a", "s"].map(switch_on) != [Some(0); 2] {
        return eprintln!("SKIPPED: this kernel has no AccECN");
    }
    // Only the answer to an AccECN handshake has the AE flag.
    let agreed = lab.count("r0", "tcp sport 5201-5202 tcp flags & syn == syn @th,103,1 1");
    let transfers = [lab.transfer("a", "s", 5201), lab.transfer("a", "s", 5202)];
    for transfer in &transfers {
        lab.await_marks(transfer, 9.7);
        lab.assert_paced(transfer);
    }
    assert_eq!(agreed(), 2.0);
}
