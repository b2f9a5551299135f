//! What the double demands of a new connection: TLS, a login, both or neither.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use md5::{Digest, Md5};
use rustls::ServerConfig;
use rustls::crypto::ring;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::TlsAcceptor;

use super::State;
use super::server::{Role, strikes};
use crate::celeborn::frames::{FAILURE, Frame, RESPONSE, counted, frame, take_number, take_text};
use crate::celeborn::protobuf::Message;
use crate::certificates::fixture;

const SASL_STEP: usize = 71;
const OFFER: usize = 72;
const REGISTER: usize = 74;
const FOR_REGISTRATION: u64 = 1;

#[derive(Default)]
pub struct Guard {
    pub tls: Option<TlsAcceptor>,
    pub demands_login: bool,
    /// By application.
    pub secrets: BTreeMap<String, String>,
    pub logins: u32,
    /// How many more registrations are carried out and then lose their connection.
    pub unanswered_registrations: u32,
    /// They let anybody in, and so cannot prove that they know the secret.
    pub impostors: Vec<Role>,
    pub(super) leader_port: u16,
}

impl Guard {
    /// Shows these files of `tests/certificates`, and speaks only TLS 1.2, as Celeborn does.
    pub fn show(&mut self, chain: &[&str]) {
        let read = |name: &&str| CertificateDer::from_pem_slice(fixture(name).as_bytes()).unwrap();
        let key = PrivateKeyDer::from_pem_slice(fixture("server.key").as_bytes()).unwrap();
        let key = ring::sign::any_supported_type(&key).unwrap();
        let identity = CertifiedKey::new(chain.iter().map(read).collect(), key);
        let config = ServerConfig::builder_with_provider(Arc::new(firesteel_trust::provider()))
            .with_protocol_versions(&[&rustls::version::TLS12])
            .unwrap()
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
        self.tls = Some(Arc::new(config).into());
    }

    /// The reply to a request before the login, and whether the caller is now logged in.
    fn answer(&mut self, role: Role, mut body: &[u8]) -> io::Result<(Frame, bool)> {
        let number = take_number(&mut body, 4);
        let request = Message(body[4..].to_vec());
        let is_master = !matches!(role, Role::Worker(_));
        let refusal = |real: &[u8]| Ok((replay(real), false));
        match number {
            OFFER if is_master => Ok((replay(captured!("mechanisms.bin")), false)),
            SASL_STEP if request.number(2) == FOR_REGISTRATION => Ok((response(b""), false)),
            REGISTER if role == Role::Follower => Ok((not_leader(self.leader_port), false)),
            REGISTER if is_master => {
                let app_id = request.texts(1).remove(0);
                if self.secrets.contains_key(&app_id) {
                    return refusal(captured!("registered-twice.bin"));
                }
                self.secrets.insert(app_id, request.texts(2).remove(0));
                if strikes(&mut self.unanswered_registrations) {
                    return Err(io::ErrorKind::ConnectionAborted.into());
                }
                Ok((replay(captured!("registered.bin")), true))
            }
            SASL_STEP => Ok(match request.texts(3).first() {
                Some(token) => self.check(role, token),
                None => (replay(captured!("login-challenge.bin")), false),
            }),
            _ => Err(io::ErrorKind::PermissionDenied.into()),
        }
    }

    /// Checks the answer to the challenge, by RFC 2831.
    fn check(&mut self, role: Role, token: &str) -> (Frame, bool) {
        if self.impostors.contains(&role) {
            return (replay(captured!("login-accepted.bin")), true);
        }
        let challenge = String::from_utf8(replay(captured!("login-challenge.bin")).body).unwrap();
        let nonce = directive(&challenge, "nonce");
        let [user, own_nonce, uri] =
            ["username", "cnonce", "digest-uri"].map(|name| directive(token, name));
        let app_id = String::from_utf8(BASE64_STANDARD.decode(user).unwrap()).unwrap();
        let Some(secret) = self.secrets.get(&app_id) else {
            return (replay(captured!("login-unknown.bin")), false);
        };
        let password = BASE64_STANDARD.encode(secret);
        let mut a1 = Md5::digest(format!("{user}:default:{password}")).to_vec();
        a1.extend(format!(":{nonce}:{own_nonce}").bytes());
        let signed = |a2: String| {
            let middle = format!("{nonce}:00000001:{own_nonce}:auth");
            hashed(format!("{}:{middle}:{}", hashed(&a1), hashed(a2)))
        };
        if directive(token, "response") != signed(format!("AUTHENTICATE:{uri}")) {
            return (replay(captured!("login-wrong.bin")), false);
        }
        self.logins += 1;
        let proof = format!("rspauth={}", signed(format!(":{uri}")));
        (response(proof.as_bytes()), true)
    }
}

fn hashed(bytes: impl AsRef<[u8]>) -> String {
    let digest = Md5::digest(bytes);
    digest.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn directive<'a>(token: &'a str, name: &str) -> &'a str {
    let mut pairs = token.split(',').filter_map(|pair| pair.split_once('='));
    let (_, value) = pairs.find(|(own, _)| *own == name).unwrap();
    value.trim_matches('"')
}

fn replay(mut real: &[u8]) -> Frame {
    let frame = Frame::read(&mut real).unwrap();
    assert!([RESPONSE, FAILURE].contains(&frame.kind));
    frame
}

/// A real follower's refusal of a registration, with another port for the leader.
fn not_leader(leader: u16) -> Frame {
    let mut refusal = replay(captured!("register-not-leader.bin"));
    let (id, mut rest) = refusal.header.split_at(8);
    let text = take_text(&mut rest, 4).replace(":9097", &format!(":{leader}"));
    refusal.header = [id, &counted(text.as_bytes())].concat();
    refusal
}

fn response(body: &[u8]) -> Frame {
    Frame {
        kind: RESPONSE,
        header: [&[0; 8][..], &(body.len() as u32).to_be_bytes()].concat(),
        body: body.to_vec(),
    }
}

/// Returns the caller's stream in plain text, once it has done all that is demanded.
pub fn admit(mut stream: TcpStream, role: Role, state: &Mutex<State>) -> io::Result<TcpStream> {
    let tls = state.lock().unwrap().guard.tls.clone();
    if let Some(acceptor) = tls {
        stream = decrypted(stream, acceptor)?;
    }
    let mut is_admitted = !state.lock().unwrap().guard.demands_login;
    while !is_admitted {
        let request = Frame::read(&mut stream)?;
        let mut reply;
        (reply, is_admitted) = state.lock().unwrap().guard.answer(role, &request.body)?;
        reply.header[..8].copy_from_slice(&request.header[..8]);
        stream.write_all(&frame(reply.kind, &reply.header, &reply.body))?;
    }
    Ok(stream)
}

/// A thread carries the bytes between TLS and a second connection, whose other end is returned.
fn decrypted(outer: TcpStream, acceptor: TlsAcceptor) -> io::Result<TcpStream> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let inner = TcpStream::connect(listener.local_addr()?)?;
    let adopt = |stream: TcpStream| {
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        tokio::net::TcpStream::from_std(stream)
    };
    let carry = async move {
        let mut inner = adopt(inner)?;
        let mut outer = acceptor.accept(adopt(outer)?).await?;
        tokio::io::copy_bidirectional(&mut outer, &mut inner).await
    };
    std::thread::spawn(move || crate::block_on(carry));
    Ok(listener.accept()?.0)
}
