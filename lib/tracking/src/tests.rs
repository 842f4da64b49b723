use std::sync::Arc;
use std::time::Duration;

use stagger_model::{StreamId, WallTime};

use super::follow::Follow;
use super::geometry::{Point, Rect, distance};
use super::scene::{Direction, Exit, Keep, Kind, Landmark, Length, Outline, Rule, Scene};
use super::trajectory::rect_at;
use super::*;

fn at(seconds: f64) -> WallTime {
    WallTime((seconds * 1e9).round() as i64)
}

fn outline(name: &str, points: &[Point]) -> Outline {
    Outline {
        name: name.into(),
        points: points.into(),
    }
}

fn strip(name: &str, left: f64, right: f64) -> Outline {
    outline(
        name,
        &[[left, 0.0], [right, 0.0], [right, 1.0], [left, 1.0]],
    )
}

/// A view of 20 by 20 metres from straight above, whose left edge is at `x`.
fn ground(x: f64) -> Vec<Landmark> {
    [[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]]
        .map(|picture: Point| Landmark {
            picture,
            metres: [x + 20.0 * picture[0], 20.0 * picture[1]],
        })
        .into()
}

/// Runs an engine at five frames a second. `feet` gives the objects in each camera at each time.
fn run(scenes: &[Scene], seconds: u32, feet: impl Fn(usize, f64) -> Vec<Point>) -> Output {
    let mut engine = Engine::default();
    let mut ids = 1..;
    let mut next = || ids.next().unwrap();
    for (number, scene) in scenes.iter().enumerate() {
        scene.check().unwrap();
        engine.set_camera(
            StreamId(number as u64),
            number.to_string().parse().unwrap(),
            Arc::new(scene.clone()),
            Vec::new(),
        );
    }
    for (time, camera) in (0..seconds * 5)
        .flat_map(|tick| (0..scenes.len()).map(move |camera| (f64::from(tick) / 5.0, camera)))
    {
        let shown = feet(camera, time)
            .into_iter()
            .filter(|foot| (0.0..1.0).contains(&foot[0]));
        let detections = shown
            .map(|foot| Detection {
                rect: Rect {
                    foot,
                    size: [0.05, 0.15],
                },
                label: "person".into(),
            })
            .collect();
        engine.step(
            StreamId(camera as u64),
            at(time),
            FrameDetections {
                detections,
                are_blobs: false,
            },
            &mut next,
        );
    }
    engine.end_idle_cameras(WallTime::MAX, &mut next);
    engine.take(false)
}

fn fired(rule: Rule, seconds: u32, foot: impl Fn(f64) -> Point) -> usize {
    let scene = Scene {
        ground: ground(0.0),
        zone: vec![strip("middle", 0.4, 0.6)],
        line: vec![outline("gate", &[[0.5, 0.3], [0.5, 0.7]])],
        rule: vec![rule],
        ..Scene::default()
    };
    run(&[scene], seconds, |_, time| vec![foot(time)])
        .events
        .iter()
        .filter(|event| event.is_new)
        .count()
}

#[test]
fn two_who_pass_each_other_keep_their_tracks_through_an_occlusion_and_each_is_one_segment() {
    let both = |_, time: f64| {
        [[time / 10.0, 0.5], [0.99 - time / 10.0, 0.52]]
            .into_iter()
            .take(if (4.3..5.7).contains(&time) { 1 } else { 2 })
            .collect()
    };
    let tracks = run(&[Scene::default()], 9, both).tracks;
    assert_eq!(
        tracks
            .iter()
            .map(|track| (track.heading().unwrap().round(), track.path.len()))
            .collect::<Vec<_>>(),
        [(90.0, 2), (270.0, 2)]
    );
    assert!(
        distance(
            rect_at(&tracks[1].path, at(5.0)).unwrap().foot,
            [0.49, 0.52]
        ) < 0.01
    );
}

#[test]
fn each_rule_fires_once_for_what_it_is_about_and_not_for_what_only_comes_close() {
    let rule = |event, place: &str| Rule {
        place: place.into(),
        ..Rule::new(event)
    };
    let rightward = |time: f64| [time / 10.0, 0.5];
    let leftward = |time: f64| [0.99 - time / 10.0, 0.5];
    let wobble = |time: f64| {
        [
            (0.3 + time / 10.0).min(0.5 + 0.004 * (time * 3.0).sin()),
            0.5,
        ]
    };
    let crossing = rule(Kind::Crossing, "gate");
    assert_eq!(
        [
            fired(crossing.clone(), 9, rightward),
            fired(crossing.clone(), 9, |time| [time / 10.0, 0.8]),
            fired(crossing.clone(), 20, wobble)
        ],
        [1, 0, 0]
    );
    let one_way = Rule {
        direction: Some(Direction::Left),
        ..crossing.clone()
    };
    assert_eq!(
        [
            fired(one_way.clone(), 9, leftward),
            fired(one_way, 9, rightward),
            fired(
                Rule {
                    label: "car".into(),
                    ..crossing
                },
                9,
                rightward
            )
        ],
        [1, 0, 0]
    );
    assert_eq!(
        [9, 3].map(|seconds| fired(rule(Kind::Entering, "middle"), seconds, rightward)),
        [1, 0]
    );
    assert_eq!(
        [700, 25].map(|seconds| fired(rule(Kind::Loitering, "middle"), seconds, wobble)),
        [1, 0]
    );
    assert_eq!(fired(rule(Kind::Motion, ""), 9, rightward), 1);
    let circle = |time: f64| {
        [
            0.5 + 0.2 * (time / 2.0).cos(),
            0.5 + 0.2 * (time / 2.0).sin(),
        ]
    };
    let pacing = |time: f64| [0.5 + 0.3 * (time / 2.0).sin(), 0.5];
    assert_eq!(
        [
            fired(rule(Kind::Circling, ""), 16, circle),
            fired(rule(Kind::Circling, ""), 9, circle),
            fired(rule(Kind::Circling, ""), 60, pacing)
        ],
        [1, 0, 0]
    );
    assert_eq!(
        [1.8, 2.2].map(|speed| fired(
            Rule {
                speed: Some(speed),
                ..rule(Kind::Speeding, "")
            },
            9,
            rightward
        )),
        [1, 0]
    );
    let wrong = Rule {
        direction: Some(Direction::Left),
        ..rule(Kind::WrongWay, "")
    };
    assert_eq!(
        [
            fired(wrong.clone(), 9, leftward),
            fired(wrong, 9, rightward)
        ],
        [1, 0]
    );
}

#[test]
fn a_path_is_unusual_only_once_the_usual_ones_are_known() {
    let scene = Scene {
        rule: vec![Rule::new(Kind::Unusual)],
        ..Scene::default()
    };
    let walk = |_, time: f64| {
        vec![[
            time % 14.0 / 10.0,
            if [3, 60].contains(&(time as u32 / 14)) {
                time / 1000.0 + 0.1
            } else {
                0.5
            },
        ]]
    };
    let events = run(&[scene], 62 * 14, walk).events;
    assert_eq!(
        events
            .iter()
            .map(|update| update.event.from)
            .collect::<Vec<_>>(),
        [at(60.0 * 14.0)]
    );
}

#[test]
fn another_camera_carries_one_through_a_long_occlusion_and_both_see_one_object() {
    let scenes = |area: &str| {
        [0.0, 2.0].map(|x| Scene {
            area: area.into(),
            ground: ground(x),
            ..Scene::default()
        })
    };
    // It turns a corner while the first cannot see it.
    let feet = |camera, time: f64| {
        Vec::from_iter((camera == 1 || !(4.0..10.0).contains(&time)).then(|| {
            [
                0.2 + time.min(7.0) / 20.0 - 0.1 * camera as f64,
                0.3 + (time - 7.0).max(0.0) / 20.0,
            ]
        }))
    };
    assert_eq!(run(&scenes(""), 14, feet).tracks.len(), 3);
    let Output {
        tracks, objects, ..
    } = run(&scenes("yard"), 14, feet);
    assert!(
        tracks.len() == 2
            && objects.len() == 1
            && tracks.iter().all(|track| track.object == objects[0].object)
    );
    assert!(
        distance(
            rect_at(&tracks[0].path, at(8.5)).unwrap().foot,
            [0.55, 0.375]
        ) < 0.03
    );
    assert!((tracks[1].speed.unwrap() - 1.0).abs() < 0.1);
}

#[test]
fn an_object_is_known_again_next_door_only_by_the_right_way_and_in_the_right_time() {
    let exit = Exit {
        zone: "out".into(),
        camera: "1".parse().unwrap(),
        entry: "in".into(),
        travel: [4, 10].map(|seconds| Length(Duration::from_secs(seconds))),
    };
    let scenes = [
        Scene {
            zone: vec![strip("out", 0.9, 1.0)],
            exit: vec![exit],
            ..Scene::default()
        },
        Scene {
            zone: vec![strip("in", 0.0, 0.1)],
            ..Scene::default()
        },
    ];
    let is_joined = |delay: f64, is_mirrored: bool| {
        let feet = |camera, time: f64| {
            vec![[
                [
                    time / 10.0,
                    if is_mirrored {
                        1.0 - (time - 10.0 - delay) / 10.0
                    } else {
                        (time - 10.0 - delay) / 10.0
                    },
                ][camera],
                0.5,
            ]]
        };
        let tracks = run(&scenes, 40, feet).tracks;
        tracks[0].object == tracks[1].object
    };
    assert_eq!(
        [
            is_joined(6.0, false),
            is_joined(15.0, false),
            is_joined(3.0, false),
            is_joined(6.0, true)
        ],
        [true, false, false, false]
    );
}

#[test]
fn a_calibration_holds_in_perspective_and_one_that_cannot_is_refused() {
    let truth = |[x, y]: Point| [30.0 * (x - 0.5) / (y + 0.2) + 500.0, 12.0 / (y + 0.2)];
    let mut pairs =
        [[0.1, 0.2], [0.9, 0.25], [0.8, 0.9], [0.2, 0.95]].map(|point| (point, truth(point)));
    let fitted = Homography::fit(&pairs).unwrap();
    assert!(
        distance(fitted.to_ground([0.4, 0.6]).unwrap(), truth([0.4, 0.6])) < 1e-6
            && fitted.to_ground([0.5, -0.3]).is_none()
    );
    assert!(distance(fitted.to_image(truth([0.4, 0.6])).unwrap(), [0.4, 0.6]) < 1e-6);
    assert!(
        Homography::fit(&pairs[..3]).is_err()
            && Homography::fit(&[0.1, 0.2, 0.3, 0.4].map(|x| ([x, x], [x, x]))).is_err()
    );
    let [(_, first), (_, second), ..] = &mut pairs;
    std::mem::swap(first, second);
    assert!(Homography::fit(&pairs).is_err());
}

#[test]
fn a_following_camera_points_at_its_object_and_keeps_to_its_speeds() {
    let follow = Follow {
        position: [0.0, 0.0, 10.9],
        heading: 90.0,
        ..Follow::default()
    };
    let [pan, tilt, zoom] = follow.aim([0.0, -10.0]);
    assert!(
        (pan - 0.5).abs() < 1e-9 && tilt.abs() < 1e-9 && (0.2..0.3).contains(&zoom),
        "{pan} {tilt} {zoom}"
    );
    let [pan, tilt, zoom] = follow.toward([-0.5, 1.0, 0.5], follow.aim([0.0, -10.0]), 0.5);
    assert!(
        ((pan + 0.5) * 180.0 - 40.0).abs() < 1e-9
            && ((1.0 - tilt) * 45.0 - 25.0).abs() < 1e-9
            && zoom < 0.5
    );
}

#[test]
fn only_what_was_analysed_is_old_enough_and_is_clear_of_events_is_quiet() {
    let keep = Keep {
        quiet: Some(Length(Duration::from_secs(100))),
        ..Keep::default()
    };
    let spans = |pairs: &[(f64, f64)]| {
        pairs
            .iter()
            .map(|&(from, to)| at(from)..at(to))
            .collect::<Vec<_>>()
    };
    let found = quiet::quiet_spans(
        &keep,
        &spans(&[(0.0, 300.0), (400.0, 1000.0)]),
        &spans(&[(50.0, 200.0), (60.0, 61.0), (500.0, 500.0)]),
        Duration::ZERO,
        at(1000.0),
    );
    assert_eq!(
        found,
        spans(&[(5.0, 45.0), (205.0, 295.0), (405.0, 495.0), (505.0, 900.0)])
    );
}
