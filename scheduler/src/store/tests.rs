//! One suite for both kinds of catalog, and what only etcd must withstand.

use super::interface::PAGE_BYTES;
use super::*;

fn put(key: &str) -> Edit {
    Edit::Put(key.into(), key.into())
}

/// Checks the behaviour that every kind of catalog shares. `open` reopens the same catalog each
/// time.
async fn behaves<C: CatalogStore>(open: impl AsyncFn() -> C) {
    let catalog = open().await;
    assert!(catalog.list("").await.unwrap().is_empty());
    catalog
        .commit(["b/2", "a/1", "b/1", "b0", "c/1"].map(put).into())
        .await
        .unwrap();
    catalog
        .commit(vec![Edit::DeletePrefix("c/".into()), put("b/3")])
        .await
        .unwrap();
    drop(catalog);

    let catalog = open().await;
    let entries = |keys: &[&str]| {
        keys.iter()
            .map(|&k| (k.into(), k.into()))
            .collect::<Vec<_>>()
    };
    assert_eq!(
        catalog.list("b/").await.unwrap(),
        entries(&["b/1", "b/2", "b/3"])
    );
    catalog
        .commit(vec![Edit::DeletePrefix("b/".into())])
        .await
        .unwrap();
    assert_eq!(catalog.list("").await.unwrap(), entries(&["a/1", "b0"]));

    // One commit has more edits and more bytes than etcd takes at once, and the large entries are
    // more than one of its replies holds.
    let value = |bytes| format!("\"{}\"", "x".repeat(bytes)).into_bytes();
    let size_of = |n| if (300..380).contains(&n) { 70_000 } else { 10 };
    let many: Vec<_> = (0..700)
        .map(|n| (format!("many/{n:04}"), value(size_of(n))))
        .collect();
    let edits = many
        .iter()
        .map(|(key, value)| Edit::Put(key.clone(), value.clone()));
    catalog.commit(edits.collect()).await.unwrap();
    assert!(catalog.list("many/").await.unwrap() == many);

    let mut paged = Vec::new();
    let mut next = Some("many/0001".to_owned());
    while let Some(from) = next {
        let page = catalog.page(&from, "many/0699").await.unwrap();
        let bytes: usize = page.entries.iter().map(|(_, value)| value.len()).sum();
        assert!(bytes <= 5 * PAGE_BYTES, "a page has {bytes} bytes");
        paged.extend(page.entries);
        next = page.next;
    }
    assert!(paged == many[1..699]);
    catalog
        .commit(vec![Edit::DeletePrefix(String::new())])
        .await
        .unwrap();
    assert!(catalog.list("").await.unwrap().is_empty());
}

#[tokio::test]
async fn the_embedded_catalog_lists_by_prefix_and_keeps_what_is_committed() {
    let dir = tempfile::tempdir().unwrap();
    behaves(async || Embedded::open(&dir.path().join("catalog")).unwrap()).await;
}

#[test]
fn a_file_that_is_not_a_catalog_is_refused_and_left_alone() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("catalog");
    std::fs::write(&path, [7; 9000]).unwrap();
    assert!(Embedded::open(&path).is_err());
    assert_eq!(std::fs::read(&path).unwrap(), [7; 9000]);
}

#[cfg(feature = "etcd")]
mod on_etcd {
    use std::process::{Child, Command, Stdio};
    use std::sync::atomic::{AtomicU8, Ordering};
    use std::time::Duration;

    use etcd_client::GetOptions;

    use super::*;
    use crate::store::etcd::{ElectionSession, FencedCatalog};

    struct Server {
        process: Child,
        etcd: Etcd,
        url: String,
        _data: tempfile::TempDir,
    }

    impl Drop for Server {
        fn drop(&mut self) {
            let _ = self.process.kill();
            let _ = self.process.wait();
        }
    }

    /// Starts an etcd, with a client whose first listed member is dead.
    async fn server() -> Server {
        server_with(&[]).await
    }

    async fn server_with(flags: &[&str]) -> Server {
        static SERVERS: AtomicU8 = AtomicU8::new(1);
        let process = std::process::id();
        let number = SERVERS.fetch_add(1, Ordering::Relaxed);
        let host = format!(
            "http://127.{}.{}.{number}",
            process / 250 % 250 + 1,
            process % 250
        );
        let url = format!("{host}:12379");
        let data = tempfile::tempdir().unwrap();
        let mut command = Command::new("etcd");
        command
            .arg("--data-dir")
            .arg(data.path())
            .stderr(Stdio::null());
        command.args([
            "--listen-client-urls",
            &url,
            "--advertise-client-urls",
            &url,
        ]);
        command
            .args(["--listen-peer-urls", &format!("{host}:12380")])
            .args(flags);
        let process = command
            .spawn()
            .expect("the tests need etcd; run scripts/test");
        let etcd = Etcd::connect(&format!("{host}:1,{url}"), &Default::default())
            .await
            .unwrap();
        let server = Server {
            process,
            etcd,
            url,
            _data: data,
        };
        for _ in 0..600 {
            if server.etcd.reader().list("").await.is_ok() {
                return server;
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        panic!("etcd did not start");
    }

    async fn lead(session: &ElectionSession) -> FencedCatalog {
        loop {
            if let Ok(catalog) = session.try_lead().await.unwrap() {
                return catalog;
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    #[tokio::test]
    async fn etcd_does_the_same() {
        let server = server().await;
        let session = server.etcd.open_session("http://a:1").await.unwrap();
        tokio::select! {
            () = behaves(async || lead(&session).await) => {}
            why = session.keep_alive() => panic!("{why}"),
        }
    }

    #[tokio::test]
    async fn a_leader_that_has_slept_through_its_lease_changes_nothing() {
        let server = server().await;
        let sleeper = server.etcd.open_session("http://a:1").await.unwrap();
        let old = lead(&sleeper).await;
        old.commit(vec![put("before")]).await.unwrap();

        let session = server.etcd.open_session("http://b:1").await.unwrap();
        assert_eq!(
            session.try_lead().await.unwrap().err().unwrap(),
            "http://a:1"
        );
        let new = tokio::select! {
            new = lead(&session) => new,
            why = session.keep_alive() => panic!("{why}"),
        };
        assert!(!sleeper.term().is_running());
        assert!(
            old.commit(vec![put("after"), Edit::DeletePrefix("before".into())])
                .await
                .is_err()
        );
        assert_eq!(
            new.list("").await.unwrap(),
            [("before".into(), "before".into())]
        );
        // etcd reports an expired lease as a success with no time left.
        assert!(sleeper.renew().await.is_err());
    }

    #[tokio::test]
    async fn a_large_commit_that_is_cut_short_is_made_whole_or_not_at_all() {
        let server = server().await;
        let mut client = etcd_client::Client::connect([&server.url], None)
            .await
            .unwrap();
        for (is_marked_complete, expected) in [(false, 0), (true, 300)] {
            let edits = (0..300).map(|n| put(&format!("{n:03}"))).collect();
            let session = server.etcd.open_session("http://a:1").await.unwrap();
            lead(&session)
                .await
                .stage(&batches::split(edits).unwrap())
                .await
                .unwrap();
            if !is_marked_complete {
                client
                    .delete("stagger/staged/complete", None)
                    .await
                    .unwrap();
            }
            session.leave().await;

            let next = server.etcd.open_session("http://b:1").await.unwrap();
            assert_eq!(lead(&next).await.list("").await.unwrap().len(), expected);
            next.leave().await;
        }
    }

    #[tokio::test]
    async fn an_etcd_over_its_quota_is_said_to_be_so_to_its_leader_and_to_the_next() {
        let server = server_with(&["--quota-backend-bytes", "1000000"]).await;
        let session = server.etcd.open_session("http://a:1").await.unwrap();
        let large = Edit::Put("large".into(), vec![0; 1_100_000]);
        let refusal = lead(&session).await.commit(vec![large]).await.unwrap_err();
        let next_refusal = server.etcd.open_session("http://b:1").await.unwrap_err();
        for CatalogError(message) in [refusal, next_refusal] {
            assert!(
                message.contains("alarm disarm") && !message.contains("start it,"),
                "{message}"
            );
        }
    }

    #[tokio::test]
    async fn history_is_compacted_so_that_it_never_fills_the_quota() {
        let server = server().await;
        let session = server.etcd.open_session("http://a:1").await.unwrap();
        let catalog = lead(&session).await;
        let work = async {
            for _ in 0..12 {
                let commits = (0..100).map(|_| catalog.commit(vec![put("key")]));
                futures::future::try_join_all(commits).await.unwrap();
            }
            session.compact_and_list_peers().await.unwrap();
        };
        tokio::select! {
            () = work => {}
            why = session.keep_alive() => panic!("{why}"),
        }
        let mut client = etcd_client::Client::connect([&server.url], None)
            .await
            .unwrap();
        let old = client
            .get("any", Some(GetOptions::new().with_revision(10)))
            .await;
        assert!(old.unwrap_err().to_string().contains("compacted"));
        assert_eq!(catalog.list("").await.unwrap().len(), 1);
    }
}
