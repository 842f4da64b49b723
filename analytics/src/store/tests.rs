use stagger_proto::v1::{Place, SearchRequest};
use stagger_tracking::events::Event;
use stagger_tracking::geometry::{Point, Rect};
use stagger_tracking::scene::{Kind, Rule};
use stagger_tracking::trajectory::Sample;
use stagger_tracking::{EventUpdate, ObjectPath, Output, Track, Waypoint};

use super::*;

fn at(seconds: i64) -> WallTime {
    time_of(seconds * 1000)
}

/// Tracks 1 to 3 are the yard's and 4 the vault's. Each begins at a hundred times its id.
async fn filled(directory: &Path) -> (Store, [Camera; 2]) {
    let store = Store::open(&directory.join("test.sqlite"), None).unwrap();
    let yard = store
        .camera(StreamId(u64::MAX), "yard".parse().unwrap(), ClusterId(1))
        .await
        .unwrap();
    let vault = store
        .camera(StreamId(2), "vault".parse().unwrap(), ClusterId(1))
        .await
        .unwrap();
    let track = |id: u64, camera: &Camera, label: &str, speed, feet: [Point; 2]| {
        let path = feet
            .iter()
            .zip([0, 10])
            .map(|(&foot, after)| Sample {
                time: at(100 * id as i64 + after),
                rect: Rect {
                    foot,
                    size: [0.1; 2],
                },
            })
            .collect();
        Track {
            id,
            camera: camera.id,
            object: id.min(3),
            label: label.into(),
            path,
            speed,
        }
    };
    let tracks = vec![
        track(1, &yard, "car", Some(9.0), [[0.1, 0.1], [0.9, 0.8]]),
        track(2, &yard, "", Some(1.0), [[0.9, 0.5], [0.1, 0.5]]),
        track(3, &yard, "person", None, [[0.1, 0.55], [0.9, 0.55]]),
        track(4, &vault, "person", None, [[0.5, 0.9], [0.5, 0.1]]),
    ];
    let event = Event {
        id: 9,
        rule: Rule {
            place: "gate".into(),
            ..Rule::new(Kind::Crossing)
        },
        from: at(205),
        to: at(205),
        track: Some(2),
        label: String::new(),
        detail: "left".into(),
    };
    let found = Output {
        tracks,
        events: vec![EventUpdate {
            camera: yard.id,
            event,
            is_new: true,
        }],
        objects: vec![ObjectPath {
            object: 3,
            area: "site".into(),
            waypoints: vec![Waypoint {
                time: at(300),
                position: [1.0, 2.0],
            }],
        }],
    };
    store
        .add(
            found,
            vec![
                (yard.clone(), at(0)..at(700)),
                (yard.clone(), at(700)..at(1000)),
            ],
        )
        .await
        .unwrap();
    (store, [yard, vault])
}

#[tokio::test]
async fn each_kind_of_search_finds_its_own() {
    let directory = tempfile::tempdir().unwrap();
    let (store, cameras) = filled(directory.path()).await;
    let all = SearchRequest::default;
    let places = |points: &[Point]| points.iter().map(|&[x, y]| Place { x, y }).collect();
    let first = store
        .search(cameras.to_vec(), SearchRequest { limit: 3, ..all() })
        .await
        .unwrap();
    for (asked, expected) in [
        (all(), &[4, 3, 2, 1][..]),
        (
            SearchRequest {
                page: first.next,
                ..all()
            },
            &[1],
        ),
        (
            SearchRequest {
                from: Some(at(205).0),
                to: Some(at(400).0),
                ..all()
            },
            &[3, 2],
        ),
        (
            SearchRequest {
                object: Some(3),
                ..all()
            },
            &[4, 3],
        ),
        (
            SearchRequest {
                label: "car".into(),
                ..all()
            },
            &[1],
        ),
        (
            SearchRequest {
                direction: "up".into(),
                ..all()
            },
            &[4],
        ),
        (
            SearchRequest {
                direction: "left".into(),
                ..all()
            },
            &[2],
        ),
        (
            SearchRequest {
                faster_than: Some(0.5),
                slower_than: Some(2.0),
                ..all()
            },
            &[2],
        ),
        (
            SearchRequest {
                region: places(&[[0.2, 0.52], [0.3, 0.52], [0.3, 0.6], [0.2, 0.6]]),
                ..all()
            },
            &[3],
        ),
        (
            SearchRequest {
                region: places(&[[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]]),
                ..all()
            },
            &[4, 3, 2, 1],
        ),
        (
            SearchRequest {
                like: places(&[[0.15, 0.5], [0.5, 0.6], [0.85, 0.5]]),
                ..all()
            },
            &[3],
        ),
        (
            SearchRequest {
                event: "crossing".into(),
                place: "gate".into(),
                direction: "left".into(),
                ..all()
            },
            &[2],
        ),
        (
            SearchRequest {
                event: "loitering".into(),
                ..all()
            },
            &[],
        ),
    ] {
        let hits = store
            .search(cameras.to_vec(), asked.clone())
            .await
            .unwrap()
            .hits;
        assert_eq!(
            hits.iter()
                .map(|hit| hit.track.as_ref().unwrap().id)
                .collect::<Vec<_>>(),
            expected,
            "{asked:?}"
        );
    }
    assert_eq!(
        store
            .search(cameras[1..].to_vec(), all())
            .await
            .unwrap()
            .hits
            .len(),
        1
    );
}

#[tokio::test]
async fn sql_sees_only_its_cameras_by_any_road_and_changes_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let (store, cameras) = filled(directory.path()).await;
    let ask = async |sql: &str| {
        store
            .select(cameras[..1].to_vec(), false, sql.into())
            .await
            .map(|reply| reply.rows.concat())
    };
    for (view, count) in [
        ("tracks", 3),
        ("segments", 3),
        ("events", 1),
        ("ground", 0),
        ("tracks t JOIN events e ON e.track = t.id", 1),
    ] {
        assert_eq!(
            ask(&format!("SELECT count(*) FROM {view}")).await.unwrap(),
            format!("[{count}]")
        );
    }
    assert_eq!(
        ask(
            "WITH fast AS (SELECT * FROM tracks WHERE speed > 5) SELECT camera, label, began FROM \
             fast"
        )
        .await
        .unwrap(),
        r#"["yard","car",100.0]"#
    );
    assert_eq!(
        store
            .select(cameras.to_vec(), true, "SELECT count(*) FROM ground".into())
            .await
            .unwrap()
            .rows,
        ["[1]"]
    );
    assert_eq!(
        ask(
            "SELECT count(*), sqrt(9) FROM tracks WHERE object = 3 AND json_extract('{}', iif(id \
             = 4, 'x', '$'))"
        )
        .await
        .unwrap(),
        "[0,3.0]"
    );
    for sql in [
        "SELECT count(*) FROM track",
        "SELECT label FROM main.TRACK",
        "WITH tracks AS (SELECT * FROM main.track) SELECT label FROM tracks",
        "SELECT name FROM sqlite_temp_master",
        "SELECT name FROM pragma_table_list",
        "SELECT * FROM dbstat",
        "EXPLAIN QUERY PLAN SELECT * FROM tracks",
        "DELETE FROM track",
        "DROP VIEW tracks",
        "ATTACH 'other' AS other",
        "VACUUM INTO 'copy'",
        "SELECT 1; SELECT 2",
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT i FROM n",
        "",
    ] {
        assert!(matches!(ask(sql).await, Err(Error::Invalid(_))), "{sql}");
    }
}

#[tokio::test]
async fn what_has_no_footage_goes_and_only_its_own_catalog_can_erase_a_stream() {
    let directory = tempfile::tempdir().unwrap();
    let (store, cameras) = filled(directory.path()).await;
    let count = async || {
        store
            .select(
                cameras.to_vec(),
                true,
                "SELECT (SELECT count(*) FROM tracks), (SELECT count(*) FROM events), (SELECT \
                 count(*) FROM ground)"
                    .into(),
            )
            .await
            .unwrap()
            .rows
            .concat()
    };
    store
        .expire(cameras[0].id, vec![at(0)..at(105), at(150)..at(250)])
        .await
        .unwrap();
    assert_eq!(count().await, "[3,0,1]");
    store.clear(cameras[0].id, at(400)..at(600)).await.unwrap();
    assert_eq!(
        store.analysed(cameras[0].id).await.unwrap().spans,
        [at(0)..time_of(399_999), at(600)..at(1000)]
    );
    for (cluster, is_restored, left) in [
        (2, false, "[3,0,1]"),
        (1, true, "[3,0,1]"),
        (1, false, "[0,0,0]"),
    ] {
        store
            .sync_streams(
                ClusterId(cluster),
                HashMap::new(),
                store.streams().await.unwrap(),
                is_restored,
            )
            .await
            .unwrap();
        store.delete_orphans().await.unwrap();
        assert_eq!(
            (count().await, store.cameras().await.unwrap().len()),
            (left.into(), 0)
        );
    }
    lock(&store.writer)
        .pragma_update(None, "user_version", SCHEMA_VERSION + 1)
        .unwrap();
    assert!(
        Store::open(&store.path, None)
            .err()
            .unwrap()
            .contains("from a newer Stagger")
    );
}

#[tokio::test]
async fn footage_is_quiet_only_by_the_rules_and_the_events_that_it_has_now() {
    let directory = tempfile::tempdir().unwrap();
    let (store, [yard, _]) = filled(directory.path()).await;
    assert_eq!(
        store.widen(yard.id, at(105)..at(202)).await.unwrap(),
        at(100)..time_of(210_001)
    );
    store.clear(yard.id, at(190)..at(202)).await.unwrap();
    assert_eq!(
        store
            .search(vec![yard.clone()], SearchRequest::default())
            .await
            .unwrap()
            .hits
            .len(),
        3
    );

    let with = |scene: Scene| Camera {
        scene: scene.into(),
        ..yard.clone()
    };
    let count = async || store.analysed(yard.id).await.unwrap().spans.len();
    store
        .set_scene(with(Scene {
            keep: Some(Default::default()),
            live: true,
            ..Scene::default()
        }))
        .await
        .unwrap();
    assert_eq!(count().await, 2);
    store
        .set_scene(with(Scene {
            rule: vec![Rule::new(Kind::Circling)],
            ..Scene::default()
        }))
        .await
        .unwrap();
    store
        .add(Output::default(), vec![(yard.clone(), at(0)..at(9))])
        .await
        .unwrap();
    assert_eq!(count().await, 0);
}

/// Whether any of the database's files has `text` in the clear.
fn shows(directory: &Path, text: &str) -> bool {
    std::fs::read_dir(directory).unwrap().any(|file| {
        let bytes = std::fs::read(file.unwrap().path()).unwrap();
        bytes
            .windows(text.len())
            .any(|window| window == text.as_bytes())
    })
}

#[tokio::test]
async fn an_erased_stream_leaves_no_text_in_the_files() {
    let directory = tempfile::tempdir().unwrap();
    let (store, _) = filled(directory.path()).await;
    assert!(shows(directory.path(), "vault") && shows(directory.path(), "person"));
    store
        .sync_streams(
            ClusterId(1),
            HashMap::new(),
            store.streams().await.unwrap(),
            false,
        )
        .await
        .unwrap();
    assert!(!shows(directory.path(), "vault") && !shows(directory.path(), "person"));
}

#[tokio::test]
async fn a_key_encrypts_the_database_that_is_there_and_only_that_key_opens_it() {
    let directory = tempfile::tempdir().unwrap();
    let (store, cameras) = filled(directory.path()).await;
    let path = store.path.clone();
    let search = async |store: Store| {
        store
            .search(cameras.to_vec(), SearchRequest::default())
            .await
            .unwrap()
    };
    let before = search(store).await;
    for _ in 0..2 {
        let store = Store::open(&path, Some(Key([1; 32]))).unwrap();
        assert!(!shows(directory.path(), "vault"));
        assert_eq!(search(store).await, before);
    }
    for key in [None, Some(Key([2; 32]))] {
        assert!(
            Store::open(&path, key)
                .err()
                .unwrap()
                .contains("--disk-key")
        );
    }
}
