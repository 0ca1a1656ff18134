//! amesh's packet layer alone, on plain TCP, behind the line commands described in
//! `driver/tendermint.py`.

use std::{error::Error, time::Instant};

use amesh_protocol::link::{BatchBuilder, Demux, Mux, Packet};
use bytes::BytesMut;
use tokio::{
    io::{self, AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

/// Tendermint never negotiates this, and drops a peer that sends more.
const PACKET_SIZE: usize = 1024;
const MAX_MESSAGE: usize = 1 << 20;

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

struct Link {
    mux: Mux,
    demux: Demux,
    input: BytesMut,
    output: Vec<u8>,
    answers_pings: bool,
}

impl Link {
    fn new(channels: &[u8]) -> Self {
        Self {
            mux: Mux::new(channels.iter().copied().zip(1..), PACKET_SIZE, Instant::now()),
            demux: Demux::new(channels.iter().map(|&channel| (channel, MAX_MESSAGE))),
            input: BytesMut::new(),
            output: Vec::new(),
            answers_pings: true,
        }
    }

    fn obey(&mut self, line: &str) -> Result {
        let mut words = line.split(' ');
        match words.next() {
            Some("ping") => Packet::Ping.encode(&mut self.output),
            Some("mute") => self.answers_pings = false,
            Some("send") => self.send(words)?,
            _ => return Err(format!("unknown command {line}").into()),
        }
        println!("done");
        Ok(())
    }

    /// Queues every message first, so that the channels' packets interleave.
    fn send<'a>(&mut self, messages: impl Iterator<Item = &'a str>) -> Result {
        for message in messages {
            let (channel, payload) = message.split_once(':').ok_or("expected CHANNEL:HEX")?;
            let mut batch = BatchBuilder::default();
            batch.push_bytes(&hex::decode(payload)?);
            self.mux.push(channel.parse()?, [batch.finish(|_, _| ()).into()]);
        }
        while !self.mux.is_empty() {
            self.mux.next_packet(Instant::now(), |pieces| self.output.extend(pieces.concat()));
        }
        Ok(())
    }

    fn take_packets(&mut self) -> Result {
        while let Some(packet) = Packet::decode(&mut self.input, PACKET_SIZE)? {
            match packet {
                Packet::Ping => {
                    println!("ping");
                    if self.answers_pings {
                        Packet::Pong.encode(&mut self.output);
                    }
                }
                Packet::Pong => println!("pong"),
                Packet::Msg { channel, eof, data } => {
                    if let Some(message) = self.demux.accept(channel, eof, data)? {
                        println!("message {channel} {}", hex::encode(message));
                    }
                }
            }
        }
        Ok(())
    }
}

async fn connect(port: &str) -> Result<TcpStream> {
    if port != "listen" {
        return Ok(TcpStream::connect(("127.0.0.1", port.parse()?)).await?);
    }
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    println!("listening {}", listener.local_addr()?.port());
    Ok(listener.accept().await?.0)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result {
    let mut args = std::env::args().skip(1);
    let port = args.next().ok_or("usage: mconnection_peer listen|PORT CHANNEL...")?;
    let channels = args.map(|id| Ok(id.parse()?)).collect::<Result<Vec<u8>>>()?;
    let mut link = Link::new(&channels);
    let mut socket = connect(&port).await?;
    let mut commands = BufReader::new(io::stdin()).lines();
    loop {
        tokio::select! {
            line = commands.next_line() => match line? {
                Some(line) => link.obey(&line)?,
                None => return Ok(()),
            },
            read = socket.read_buf(&mut link.input) => match read? {
                0 => return Err("the other side closed the connection".into()),
                _ => link.take_packets()?,
            },
        }
        socket.write_all(&std::mem::take(&mut link.output)).await?;
    }
}
