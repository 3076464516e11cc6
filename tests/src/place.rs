//! Where a socket is made.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;

use tcpslice_user::system::{mounts, netns};

#[derive(Clone)]
pub struct Place {
    pub namespace: PathBuf,
    /// Without one, no selector sees the socket, as on a host without tcpslice.
    pub cgroup: Option<PathBuf>,
}

/// Takes the process back to its own cgroup, before the one that it visits is killed.
struct Visit(PathBuf);

impl Drop for Visit {
    fn drop(&mut self) {
        fs::write(&self.0, "0").expect("the process can go home");
    }
}

impl Place {
    #[must_use]
    pub fn stock(&self) -> Self {
        Self { cgroup: None, ..self.clone() }
    }

    /// Sockets keep the namespace and the cgroup that they were made in.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let _visit = self.cgroup.as_ref().map(|cgroup| {
            let groups = fs::read_to_string("/proc/self/cgroup").expect("procfs has it");
            let own = groups.lines().find_map(|line| line.strip_prefix("0::/")).unwrap_or_default();
            let home = mounts::cgroup_root().expect("cgroup v2 is mounted").join(own);
            fs::write(cgroup.join("cgroup.procs"), "0").expect("the cgroup is there");
            Visit(home.join("cgroup.procs"))
        });
        let namespace = File::open(&self.namespace).expect("the namespace is there");
        netns::inside(&namespace, || Ok(work())).expect("the work ends")
    }

    pub fn metrics(&self, port: u16) -> String {
        self.stock()
            .enter(|| metrics_at(([127, 0, 0, 1], port).into()))
            .expect("metrics are served")
    }
}

pub fn metrics_at(address: SocketAddr) -> io::Result<String> {
    let (mut stream, mut reply) = (TcpStream::connect(address)?, String::new());
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    stream.read_to_string(&mut reply)?;
    Ok(reply.split_once("\r\n\r\n").expect("the reply has a body").1.to_owned())
}
