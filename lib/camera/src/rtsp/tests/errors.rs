//! Each way that a camera can fail is told apart from the others.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpSocket;

use super::super::{Connection, describe};
use super::camera::{Camera, H264, listen};
use super::{PPS, SPS};
use crate::{CameraError, CameraUrl};

/// Wants the user `u` with the password `a%23`.
fn guarded() -> Camera {
    let mut camera = Camera::new(&[H264]);
    camera.refuse = |request| {
        let challenge = "401 Unauthorized\r\nWWW-Authenticate: Basic realm=\"camera\"";
        (!request.contains("Basic dTphJTIz\r\n")).then_some(challenge)
    };
    camera
}

#[tokio::test]
async fn both_readings_of_a_password_are_tried() {
    for login in ["u:a%23@", "u:a%2523@"] {
        assert_eq!(
            describe(&guarded().start(login).await)
                .await
                .unwrap()
                .tracks,
            ["H.264"]
        );
    }
}

#[tokio::test]
async fn a_missing_credentials_is_told_from_a_wrong_one() {
    assert_eq!(
        describe(&guarded().start("").await).await,
        Err(CameraError::CredentialsNeeded)
    );
    assert_eq!(
        describe(&guarded().start("u:b%23@").await).await,
        Err(CameraError::WrongPassword)
    );
}

#[tokio::test]
async fn an_unknown_path_is_named_as_the_cause() {
    let mut camera = Camera::new(&[H264]);
    camera.refuse = |_| Some("404 Not Found");
    assert_eq!(
        describe(&camera.start("").await).await,
        Err(CameraError::NoSuchPath)
    );
}

#[tokio::test]
async fn a_port_that_does_not_listen_is_refused() {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let url = CameraUrl::parse(&format!("rtsp://{}", socket.local_addr().unwrap())).unwrap();
    assert_eq!(describe(&url).await, Err(CameraError::Refused));
}

#[tokio::test(start_paused = true)]
async fn a_mute_server_runs_out_of_time() {
    let (_listener, url) = listen("").await;
    assert!(matches!(
        describe(&url).await,
        Err(CameraError::NoAnswer(_))
    ));
}

#[tokio::test]
async fn another_protocol_is_told_from_a_hang_up() {
    for (answer, error) in [
        ("HTTP/1.1 400 Bad Request\r\n\r\n", CameraError::NotRtsp),
        ("SSH-2.0-OpenSSH_9.2\r\n", CameraError::NotRtsp),
        ("", CameraError::Closed),
    ] {
        let (listener, url) = listen("").await;
        tokio::spawn(async move {
            while let Ok((mut socket, _)) = listener.accept().await {
                assert!(socket.read(&mut [0; 1024]).await.unwrap() > 0);
                socket.write_all(answer.as_bytes()).await.unwrap();
            }
        });
        assert_eq!(describe(&url).await, Err(error), "{answer}");
    }
}

#[tokio::test]
async fn a_camera_without_a_supported_track_says_what_it_has() {
    let url = Camera::new(&["m=video 0 RTP/AVP 33\r\n", "m=audio 0 RTP/AVP 9\r\n"])
        .start("")
        .await;
    assert_eq!(
        describe(&url).await,
        Err(CameraError::NoSupportedTrack(
            "mp2t video, g722 audio".into()
        ))
    );
}

#[tokio::test]
async fn an_endless_answer_is_refused() {
    let mut camera = Camera::new(&[H264]);
    camera.distort = |answer| answer.replacen("\r\n", &"\r\nX: y".repeat(10_000), 1);
    assert_eq!(
        describe(&camera.start("").await).await,
        Err(CameraError::BadAnswer)
    );
}

#[tokio::test]
async fn an_open_connection_without_frames_is_silence() {
    let mut camera = Camera::new(&[H264]);
    camera.hangs_up = false;
    let mut connection = Connection::open(&camera.start("").await).await.unwrap();
    tokio::time::pause();
    assert!(connection.next_frame().await.unwrap_err().is_stalled());
}

#[tokio::test]
async fn a_goodbye_ends_the_connection_after_the_media_that_it_overtook() {
    let mut camera = Camera::new(&[H264]);
    camera.hangs_up = false;
    camera.goodbye();
    camera.video_frame(0, &[SPS, PPS, "658880"]);
    let mut connection = Connection::open(&camera.start("").await).await.unwrap();
    assert!(connection.next_frame().await.unwrap().key);
    tokio::time::pause();
    assert_eq!(connection.next_frame().await, Err(CameraError::Closed));
}

#[tokio::test]
async fn a_redirect_to_a_host_that_needs_a_login_is_named_and_is_not_given_the_password() {
    static TARGET: std::sync::OnceLock<String> = std::sync::OnceLock::new();
    let there = guarded()
        .start("")
        .await
        .location()
        .to_string()
        .replace("127.0.0.1", "localhost");
    TARGET.get_or_init(|| format!("302 Found\r\nLocation: {there}"));
    let mut camera = Camera::new(&[H264]);
    camera.refuse = |_| TARGET.get().map(String::as_str);
    assert_eq!(
        describe(&camera.start("u:a%2523@").await).await,
        Err(CameraError::RedirectNeedsCredentials("localhost".into()))
    );
}
