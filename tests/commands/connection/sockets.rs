//! Which connections are used again.

use std::time::Duration;

use firesteel_tests::{block_on, eventually};

use super::server::Server;
use super::{get, open, request, status};

#[test]
fn a_connection_is_used_again_until_a_request_on_it_is_given_up() {
    let server = Server::plain();
    let transport = open(&status(&server.url)).unwrap();
    let ports = || -> Vec<u16> { server.heard().iter().map(|one| one.client_port).collect() };
    eventually("a second request on one connection", || {
        assert_eq!(get(&transport), Ok(200));
        let ports = ports();
        let (last, earlier) = ports.split_last()?;
        earlier.contains(last).then_some(())
    });

    server.answer(|_| None);
    let answered = ports().len();
    let is_heard = async {
        while ports().len() == answered {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    };
    block_on(async {
        tokio::select! {
            reply = request(&transport) => panic!("{reply:?}"),
            () = is_heard => {}
        }
    });
    eventually("every connection's end", || {
        ports()
            .iter()
            .all(|port| server.has_lost(*port))
            .then_some(())
    });
    server.demand(|_| true);
    assert_eq!(get(&transport), Ok(200));
}

#[cfg(target_os = "linux")]
#[test]
fn a_quiet_connection_is_probed() {
    let server = Server::plain();
    let transport = open(&status(&server.url)).unwrap();
    assert_eq!(get(&transport), Ok(200));
    let ends = format!(
        ":{:04X} 0100007F:{:04X} ",
        server.last().client_port,
        server.port
    );
    let hundredths = eventually("the keep-alive timer", || {
        let sockets = std::fs::read_to_string("/proc/net/tcp").unwrap();
        let (_, rest) = sockets.split_once(&ends)?;
        let timer = rest.split(' ').nth(2)?.strip_prefix("02:")?;
        u32::from_str_radix(timer, 16).ok()
    });
    assert!(hundredths <= 1500, "{hundredths}");
}
