//! An HTTP server on loopback that shows any certificate, takes any, and notes what it hears.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use firesteel_tests::certificates::fixture;
use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    DigitallySignedStruct, DistinguishedName, ServerConfig, ServerConnection, SignatureScheme,
    StreamOwned,
};
use serde_json::{Value, json};

#[derive(Clone, Default)]
pub struct Heard {
    /// The method and the target.
    pub line: String,
    pub headers: Vec<(String, String)>,
    pub body: String,
    pub certificates: Vec<CertificateDer<'static>>,
    pub server_name: Option<String>,
    pub client_port: u16,
}

impl Heard {
    pub fn read(stream: &mut impl BufRead) -> Option<Self> {
        let mut lines = stream.lines().map_while(Result::ok);
        let line = lines.next()?.trim_end_matches(" HTTP/1.1").to_owned();
        let header = |line: String| {
            let (name, value) = line.split_once(": ")?;
            Some((name.to_lowercase(), value.to_owned()))
        };
        let mut heard = Self {
            line,
            headers: lines.map_while(header).collect(),
            ..Self::default()
        };
        let length = heard.header("content-length").parse().unwrap_or(0);
        stream.take(length).read_to_string(&mut heard.body).ok()?;
        Some(heard)
    }

    /// All its values, between commas.
    pub fn header(&self, name: &str) -> String {
        let matching = self.headers.iter().filter(|(found, _)| found == name);
        let values: Vec<&str> = matching.map(|(_, value)| value.as_str()).collect();
        values.join(",")
    }
}

type Script = dyn Fn(&Heard) -> Option<(u16, Value)> + Send + Sync;

struct Shared {
    heard: Mutex<Vec<Heard>>,
    closed_ports: Mutex<Vec<u16>>,
    script: Mutex<Arc<Script>>,
}

pub struct Server {
    pub port: u16,
    pub url: String,
    shared: Arc<Shared>,
}

impl Server {
    pub fn plain() -> Self {
        Self::start(None)
    }

    /// It shows these fixtures, and has the key `server.key`.
    pub fn showing(certificates: &[&str]) -> Self {
        Self::start(Some(tls(
            certificates,
            "server.key",
            &rustls::version::TLS13,
        )))
    }

    pub fn start(tls: Option<Arc<ServerConfig>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let shared = Arc::new(Shared {
            heard: Mutex::default(),
            closed_ports: Mutex::default(),
            script: Mutex::new(Arc::new(|heard: &Heard| Some(usual_reply(heard)))),
        });
        let server = Self {
            port,
            url: format!("{scheme}://127.0.0.1:{port}"),
            shared: shared.clone(),
        };
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let shared = shared.clone();
                let tls = tls.clone();
                std::thread::spawn(move || shared.serve(socket, tls));
            }
        });
        server
    }

    /// A request for which the script has no reply is left waiting.
    pub fn answer(&self, script: impl Fn(&Heard) -> Option<(u16, Value)> + Send + Sync + 'static) {
        *self.shared.script.lock().unwrap() = Arc::new(script);
    }

    pub fn demand(&self, is_welcome: impl Fn(&Heard) -> bool + Send + Sync + 'static) {
        self.answer(move |heard| {
            if !is_welcome(heard) {
                return Some(failure(401, "Unauthorized"));
            }
            Some(usual_reply(heard))
        });
    }

    pub fn demand_token(&self, token: &str) {
        let wanted = format!("Bearer {token}");
        self.demand(move |heard| heard.header("authorization") == wanted);
    }

    pub fn heard(&self) -> Vec<Heard> {
        self.shared.heard.lock().unwrap().clone()
    }

    #[track_caller]
    pub fn last(&self) -> Heard {
        self.heard().pop().expect("no request came")
    }

    pub fn has_lost(&self, client_port: u16) -> bool {
        let closed = self.shared.closed_ports.lock().unwrap();
        closed.contains(&client_port)
    }
}

impl Shared {
    fn serve(&self, mut socket: TcpStream, tls: Option<Arc<ServerConfig>>) {
        let mut peer = Heard {
            client_port: socket.peer_addr().map_or(0, |address| address.port()),
            ..Heard::default()
        };
        let Some(tls) = tls else {
            return self.converse(socket, &peer);
        };
        let mut connection = ServerConnection::new(tls).unwrap();
        if connection.complete_io(&mut socket).is_ok() {
            peer.certificates = connection.peer_certificates().unwrap_or_default().to_vec();
            peer.server_name = connection.server_name().map(str::to_owned);
            self.converse(StreamOwned::new(connection, socket), &peer);
        }
    }

    fn converse(&self, stream: impl Read + Write, peer: &Heard) {
        let mut stream = BufReader::new(stream);
        while let Some(request) = Heard::read(&mut stream) {
            let heard = Heard {
                line: request.line,
                headers: request.headers,
                body: request.body,
                ..peer.clone()
            };
            self.heard.lock().unwrap().push(heard.clone());
            let script = self.script.lock().unwrap().clone();
            if let Some((code, body)) = script(&heard) {
                let body = body.to_string();
                let length = body.len();
                let reply = format!(
                    "HTTP/1.1 {code} X\r\ncontent-type: application/json\r\n\
                     content-length: {length}\r\n\r\n{body}"
                );
                let _ = stream.get_mut().write_all(reply.as_bytes());
            }
        }
        self.closed_ports.lock().unwrap().push(peer.client_port);
    }
}

fn usual_reply(heard: &Heard) -> (u16, Value) {
    if heard.line.ends_with("/pods/x") {
        return failure(404, "NotFound");
    }
    (
        200,
        json!({"metadata": {"resourceVersion": "1"}, "items": []}),
    )
}

fn failure(code: u16, reason: &str) -> (u16, Value) {
    let status = json!({
        "apiVersion": "v1", "kind": "Status", "status": "Failure", "code": code,
        "reason": reason, "message": reason, "details": {"name": "x", "kind": "pods"},
    });
    (code, status)
}

pub fn chain(fixtures: &[&str]) -> Vec<CertificateDer<'static>> {
    let read = |name: &&str| CertificateDer::from_pem_slice(fixture(name).as_bytes()).unwrap();
    fixtures.iter().map(read).collect()
}

#[allow(deprecated, reason = "the product uses it too")]
fn provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// The key need not fit the certificate.
pub fn tls(
    certificates: &[&str],
    key: &str,
    version: &'static rustls::SupportedProtocolVersion,
) -> Arc<ServerConfig> {
    let key = PrivateKeyDer::from_pem_slice(fixture(key).as_bytes()).unwrap();
    let key = provider().key_provider.load_private_key(key).unwrap();
    let pair = SingleCertAndKey::from(CertifiedKey::new(chain(certificates), key));
    let config = ServerConfig::builder_with_provider(provider().into())
        .with_protocol_versions(&[version])
        .unwrap()
        .with_client_cert_verifier(Arc::new(AnyClient))
        .with_cert_resolver(Arc::new(pair));
    config.into()
}

/// Tests compare the client's certificates themselves, since rustls cannot read those of version 1.
#[derive(Debug)]
struct AnyClient;

impl ClientCertVerifier for AnyClient {
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        let algorithms = provider().signature_verification_algorithms;
        algorithms.supported_schemes()
    }
}
