//! Requests and replies: a client asks for so many bytes, and waits for the last of them.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

use crate::PATIENCE;
use crate::place::Place;

const REQUEST_BYTES: usize = 200;

/// In the calling thread's namespace, and its process's cgroup.
fn socket(address: SocketAddr, algorithm: Option<&str>) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_tcp_nodelay(true)?;
    algorithm.map_or(Ok(()), |name| socket.set_tcp_congestion(name.as_bytes()))?;
    Ok(socket)
}

pub struct Service {
    address: SocketAddr,
    algorithm: Option<&'static str>,
    listener: Socket,
    accepting: Option<JoinHandle<()>>,
}

impl Service {
    /// With an `algorithm`, it and its clients ask for that congestion control.
    pub fn start(place: &Place, address: SocketAddr, algorithm: Option<&'static str>) -> Self {
        let listen = || -> io::Result<(Socket, Socket)> {
            let listener = place.enter(|| socket(address, algorithm))?;
            listener.set_reuse_address(true)?;
            listener.bind(&address.into())?;
            listener.listen(1_024)?;
            Ok((listener.try_clone()?, listener))
        };
        let (listener, own) = listen().expect("the port is free");
        let accepting = thread::spawn(move || {
            while let Ok((stream, _)) = own.accept() {
                thread::spawn(move || answer(stream.into()));
            }
        });
        Self { address, algorithm, listener, accepting: Some(accepting) }
    }

    pub fn connect(&self, from: &Place) -> Client {
        self.open(from.enter(|| self.socket())).0
    }

    /// From `connect` to the last byte, on a connection of its own.
    pub fn ask_once(&self, from: &Place, bytes: u32) -> Duration {
        self.ask_on(from.enter(|| self.socket()), bytes)
    }

    /// For a thread that is in its [`Place`] already, as are the many clients of one workload.
    pub fn connect_here(&self) -> Client {
        self.open(self.socket()).0
    }

    pub fn ask_once_here(&self, bytes: u32) -> Duration {
        self.ask_on(self.socket(), bytes)
    }

    fn socket(&self) -> Socket {
        socket(self.address, self.algorithm).expect("a free descriptor")
    }

    fn open(&self, socket: Socket) -> (Client, Instant) {
        socket.set_read_timeout(Some(PATIENCE)).expect("it is a socket");
        let began = Instant::now();
        socket.connect(&self.address.into()).expect("the connection opens");
        (Client(socket.into()), began)
    }

    fn ask_on(&self, socket: Socket, bytes: u32) -> Duration {
        let (mut client, began) = self.open(socket);
        client.ask(bytes);
        began.elapsed()
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = self.listener.shutdown(Shutdown::Both);
        let _ = self.accepting.take().map(JoinHandle::join);
    }
}

fn answer(mut stream: TcpStream) -> io::Result<()> {
    let (mut request, mut reply) = ([0; REQUEST_BYTES], Vec::new());
    loop {
        stream.read_exact(&mut request)?;
        let [a, b, c, d, ..] = request;
        reply.resize(u32::from_be_bytes([a, b, c, d]) as usize, 0);
        stream.write_all(&reply)?;
    }
}

pub struct Client(TcpStream);

impl Client {
    pub fn ask(&mut self, bytes: u32) -> Duration {
        let (mut request, mut reply) = ([0; REQUEST_BYTES], vec![0; bytes as usize]);
        request[..4].copy_from_slice(&bytes.to_be_bytes());
        let began = Instant::now();
        self.0.write_all(&request).expect("the connection holds");
        self.0.read_exact(&mut reply).expect("the reply comes");
        began.elapsed()
    }
}
