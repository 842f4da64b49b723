//! Metrics, alerts and logs, as Prometheus and a log collector meet them.

use serde_json::Value;
use stagger_presentation_client::Source;
use stagger_test_support::feed::{Camera, store};
use stagger_test_support::{Process, Site, TOKEN, wait_until};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn each_alert_fires_when_it_should_and_not_before() {
    let site = Site::new();
    let tested = site
        .program("/usr/bin/promtool", "test rules")
        .arg(format!("{ROOT}/tests/alerts.yml"))
        .output()
        .unwrap();
    assert!(
        tested.status.success(),
        "{}",
        String::from_utf8_lossy(&tested.stderr)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn prometheus_scrapes_every_role_and_finds_all_that_the_alerts_and_the_dashboard_use() {
    const NAME: &str = "a \"door\" {é}";
    let site = Site::new();
    let scheduler = site.node("scheduler", 7400, "--log-json");
    let (_first, second, _gateway) = (
        site.manager(7401),
        site.manager(7402),
        site.node("gateway", 7403, ""),
    );
    let camera = Camera::start(&site.client(), NAME, "mirror").await;
    assert!(
        site.command("set --keep 1d")
            .arg(NAME)
            .output()
            .unwrap()
            .status
            .success()
    );
    let targets = (7400..7404)
        .map(|port| format!("{}:{port}", site.host))
        .collect::<Vec<_>>();
    for target in &targets {
        assert_eq!(
            site.curl(
                &format!("http://{target}/metrics"),
                &["-H", "Authorization: Bearer guess"]
            )
            .status,
            401
        );
    }
    let rules = format!("{ROOT}/deploy/monitoring/alerts.yml");
    let job = serde_json::json!({"job_name": "stagger", "authorization": {"credentials": site.token("prometheus --role monitor")}, "static_configs": [{"targets": targets}]});
    let settings = serde_json::json!({"global": {"scrape_interval": "2s", "evaluation_interval": "1s"}, "rule_files": [rules], "scrape_configs": [job]});
    std::fs::write(site.path("prometheus.yml"), settings.to_string()).unwrap();
    let flags = format!(
        "--config.file=prometheus.yml --storage.tsdb.path=tsdb --web.listen-address={}:9090",
        site.host
    );
    let mut prometheus = Process::start(site.program("/usr/bin/prometheus", &flags), None);
    prometheus.wait_for_line(|line| line.contains("Server is ready").then_some(()));
    let query = |expression: &str| {
        let reply = site.curl(
            &format!("http://{}:9090/api/v1/query", site.host),
            &["--data-urlencode", &format!("query={expression}")],
        );
        serde_json::from_slice::<Value>(&reply.body).unwrap()["data"]["result"]
            .as_array()
            .unwrap()
            .clone()
    };

    wait_until("every role", || {
        query("stagger_ready == 1").len() == 4 && query("stagger_role").len() == 4
    });
    wait_until("the recording", || {
        query("stagger_stream_recording == 1")
            .iter()
            .any(|found| found["metric"]["stream"] == NAME)
    });
    let text = std::fs::read_to_string(&rules).unwrap();
    for name in text
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("stagger_"))
    {
        wait_until(name, || !query(name).is_empty());
    }
    let dashboard: Value =
        serde_json::from_str(include_str!("../../deploy/monitoring/dashboard.json")).unwrap();
    for panel in dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|panel| panel["type"] != "row")
    {
        let expression = panel["targets"][0]["expr"]
            .as_str()
            .unwrap()
            .replace("$__rate_interval", "1m");
        wait_until(&expression, || !query(&expression).is_empty());
    }
    wait_until("each role's own figures", || {
        query("stagger_own_disk_up == 1 or stagger_gateway_recordings").len() == 3
    });
    drop(second);
    wait_until("alerts", || {
        query(r#"count by (alertname) (ALERTS{alertname=~".*(RedundancyLost|NodeDown)"})"#).len()
            == 2
    });
    camera.finish().await;
    let log = scheduler.log();
    assert!(
        log.lines().all(|line| serde_json::from_str::<Value>(line)
            .is_ok_and(|entry| entry["level"].is_string() && entry["message"].is_string())),
        "{log}"
    );
}

#[test]
fn a_watch_of_status_goes_on_through_an_outage() {
    let site = Site::new();
    let server = site.serve();
    let watches = ["status --watch", "status --watch --json"].map(|command| site.spawn(command));
    let wait_for = |health: &str, times: usize| {
        for watch in &watches {
            let count = |words: String| watch.log().matches(&words).count();
            wait_until(health, || {
                count(format!("Health: {health}")) + count(format!(r#"{{"health":"{health}""#))
                    >= times
            });
        }
    };
    wait_for("ok", 2);
    server.stop();
    wait_for("down", 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn commands_and_http_list_streams_a_page_at_a_time() {
    let site = Site::new();
    let _server = site.serve();
    for name in ["door", "gate-1", "gate-2", "gate-3"] {
        store(&site.client(), Source::Clip(name.into()), 0..10, 100).await;
    }
    let names = |reply: &Value| -> Vec<String> {
        let streams = reply["streams"].as_array().unwrap().iter();
        streams
            .map(|stream| stream["name"].as_str().unwrap().into())
            .collect()
    };
    for command in ["status", "ls"] {
        let first = site.json(&format!("{command} --prefix gate --page-size 2"));
        assert_eq!(names(&first), ["gate-1", "gate-2"]);
        assert_eq!(first["next_page"], "gate-3");
        let last = site.json(&format!(
            "{command} --prefix gate --page-size 2 --page gate-3"
        ));
        assert_eq!(names(&last), ["gate-3"]);
        assert_eq!(last.get("next_page"), None);
        assert!(names(&site.json(&format!("{command} --problems"))).is_empty());
        assert_eq!(names(&site.json(command)).len(), 4);
        let text = site.run(&format!("{command} --page-size 1"));
        assert!(text.contains("--page \"gate-1\""), "{text}");
    }

    let get = |query: &str| {
        let url = format!("{}/api/v1/status?{query}", site.url());
        site.curl(&url, &["-H", &format!("Authorization: Bearer {TOKEN}")])
    };
    let page: Value =
        serde_json::from_str(&get("page=gate-1&page_size=1&hardware=false").text()).unwrap();
    assert_eq!(names(&page), ["gate-1"]);
    assert_eq!(page["next_page"], "gate-2");
    assert_eq!(page["disks"], serde_json::json!([]));
    get("page_size=many").is_refused(400, "page_size: give a number");
}
