//! A proxy that speaks HTTP, SOCKS and TLS, and leads to one port on loopback whatever it is asked
//! for.

use std::io;
use std::sync::{Arc, Mutex};

use firesteel_tests::block_on;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

use super::server::{self, Heard, Server};

const TLS_HANDSHAKE: u8 = 0x16;

#[derive(Clone, Copy)]
pub enum Manner {
    Open,
    Refusing(u16),
    OverTls,
}

#[derive(Clone)]
pub struct Proxy {
    /// Its host and port.
    pub address: String,
    target: u16,
    manner: Manner,
    asked: Arc<Mutex<Vec<String>>>,
}

impl Proxy {
    pub fn to(server: &Server, manner: Manner) -> Self {
        let listener = block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let proxy = Self {
            address: listener.local_addr().unwrap().to_string(),
            target: server.port,
            manner,
            asked: Arc::default(),
        };
        block_on(async {
            tokio::spawn(proxy.clone().accept(listener));
        });
        proxy
    }

    /// What it was asked for since the last call, each with the login that came with it.
    pub fn take_asked(&self) -> Vec<String> {
        std::mem::take(&mut self.asked.lock().unwrap())
    }

    async fn accept(self, listener: TcpListener) {
        while let Ok((socket, _)) = listener.accept().await {
            let proxy = self.clone();
            tokio::spawn(async move {
                let Manner::OverTls = proxy.manner else {
                    return proxy.serve(socket).await;
                };
                let tls = server::tls(&["server.crt"], "server.key", &rustls::version::TLS13);
                proxy
                    .serve(TlsAcceptor::from(tls).accept(socket).await?)
                    .await
            });
        }
    }

    async fn serve(&self, client: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
        let mut client = BufReader::new(client);
        let mut server = TcpStream::connect(("127.0.0.1", self.target)).await?;
        match client.fill_buf().await?.first() {
            Some(4) => self.socks4(&mut client).await?,
            Some(5) => self.socks5(&mut client).await?,
            Some(&TLS_HANDSHAKE) => return client.write_all(b"HTTP/1.1 400 X\r\n\r\n").await,
            _ => {
                let mut head = String::new();
                while client.read_line(&mut head).await? > "\r\n".len() {}
                let heard = Heard::read(&mut head.as_bytes()).unwrap_or_default();
                self.note(&heard.line, &heard.header("proxy-authorization"));
                if let Manner::Refusing(code) = self.manner {
                    let refusal = format!("HTTP/1.1 {code} X\r\ncontent-length: 0\r\n\r\n");
                    return client.write_all(refusal.as_bytes()).await;
                }
                if heard.line.starts_with("CONNECT") {
                    client.write_all(b"HTTP/1.0 200 OK\r\n\r\n").await?;
                } else {
                    server.write_all(head.as_bytes()).await?;
                }
            }
        }
        tokio::io::copy_bidirectional(&mut client, &mut server).await?;
        Ok(())
    }

    async fn socks4(
        &self,
        client: &mut BufReader<impl AsyncRead + AsyncWrite + Unpin>,
    ) -> io::Result<()> {
        let _request_and_address = client.read_u64().await?;
        client.read_until(0, &mut Vec::new()).await?;
        let mut host = Vec::new();
        client.read_until(0, &mut host).await?;
        let host = String::from_utf8_lossy(&host).replace('\0', "");
        self.note(&format!("SOCKS4 {host}"), "");
        client.write_all(&[0, 90, 0, 0, 0, 0, 0, 0]).await
    }

    async fn socks5(&self, client: &mut (impl AsyncRead + AsyncWrite + Unpin)) -> io::Result<()> {
        let _version = client.read_u8().await?;
        let mut login = String::new();
        if counted(client).await?.contains('\x02') {
            client.write_all(&[5, 2]).await?;
            let _version = client.read_u8().await?;
            login = format!("{}:{}", counted(client).await?, counted(client).await?);
            client.write_all(&[1, 0]).await?;
        } else {
            client.write_all(&[5, 0]).await?;
        }
        let _request = client.read_u32().await?;
        let host = counted(client).await?;
        let port = client.read_u16().await?;
        self.note(&format!("SOCKS5 {host}:{port}"), &login);
        client.write_all(&[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]).await
    }

    fn note(&self, request: &str, login: &str) {
        let both = format!("{request} {login}");
        self.asked.lock().unwrap().push(both.trim().to_owned());
    }
}

/// A field that begins with its length.
async fn counted(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<String> {
    let mut field = vec![0; stream.read_u8().await?.into()];
    stream.read_exact(&mut field).await?;
    Ok(String::from_utf8_lossy(&field).into_owned())
}
