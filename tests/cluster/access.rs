//! Tokens and the audit log, as an operator uses them.

use stagger_test_support::{TOKEN, summarize_audit};

use crate::test_cluster::{TestCluster, wait_until};

async fn audit_entries(cluster: &TestCluster, flags: &str) -> Vec<String> {
    summarize_audit(&cluster.json(&format!("audit {flags}")).await)
}

#[test]
fn the_audit_log_says_who_did_what_and_outlasts_a_restart_and_a_restore() {
    TestCluster::run_test(async |cluster| {
        let server = cluster.node("serve", 0, "--disk ~/a:64MiB --demo").await;
        let night = cluster.token("night --role operator").await;
        wait_until("footage", async || {
            cluster.json("status").await["streams"][0]["durable_until"].is_string()
        })
        .await;
        let as_night =
            async |command: &str| cluster.run(&format!("{command} --token {night}")).await;
        as_night("export demo --from -1m -o ~/demo.mp4").await;
        as_night("hold add demo --reason theft").await;
        as_night(&format!(
            "hold rm {}",
            cluster.json("hold ls").await["holds"][0]["id"]
                .as_str()
                .unwrap()
        ))
        .await;
        as_night("set demo --keep 30d").await;
        for _ in 0..3 {
            assert_eq!(
                cluster
                    .get(
                        0,
                        "/api/v1/streams/demo/live.m3u8",
                        &night,
                        &[("x-request-id", "page-7")]
                    )
                    .await
                    .headers()["x-request-id"],
                "page-7"
            );
        }
        cluster
            .fails(
                &format!("rm demo --yes --token {night}"),
                1,
                "this needs admin",
            )
            .await;
        cluster.run("rm demo --yes").await;
        cluster.run("token revoke night").await;
        cluster
            .fails("token revoke admin", 1, "the last admin's token")
            .await;
        let check = async || {
            let of_night = ["exported", "held", "released", "changed", "viewed"]
                .map(|action| format!("night {action} demo"));
            assert_eq!(audit_entries(&cluster, "--who night").await, of_night);
            let of_admin = audit_entries(&cluster, "--who admin").await;
            assert!(
                ["admin granted -", "admin deleted demo", "admin revoked -"]
                    .iter()
                    .all(|entry| of_admin.contains(&entry.to_string())),
                "{of_admin:?}"
            );
            let entries =
                cluster.json("audit demo --who night --from -1h").await["entries"].clone();
            assert_eq!(
                [
                    &entries[1]["detail"],
                    &entries[3]["detail"],
                    &entries[4]["request"]
                ],
                ["theft", "keep 30d", "page-7"]
            );
            assert!(
                entries[0]["from"].is_string()
                    && audit_entries(&cluster, "--to -1h").await.is_empty()
            );
        };
        check().await;
        cluster.run("catalog backup ~/backup.json").await;
        server.stop().await;
        let server = cluster.node("serve", 0, "--disk ~/a:64MiB").await;
        check().await;
        server.stop().await;
        cluster
            .run("catalog restore ~/backup.json --data ~/node-0 --force")
            .await;
        let _server = cluster.node("serve", 0, "--disk ~/a:64MiB").await;
        check().await;
        let backup = std::fs::read_to_string(cluster.path("backup.json")).unwrap();
        assert!(!backup.contains(TOKEN) && !backup.contains(&night));
    });
}

#[test]
fn a_node_that_has_lost_its_schedulers_keeps_to_the_tokens_that_it_had() {
    TestCluster::run_test(async |cluster| {
        let (scheduler, gateway) = (
            cluster.node("scheduler", 0, "").await,
            cluster.node("gateway", 2, "").await,
        );
        let kept = cluster.token("kept --role monitor").await;
        let gone = cluster.token("gone --role monitor").await;
        cluster.run("token revoke gone").await;
        drop((scheduler, gateway));
        let _gateway = cluster.node("gateway", 2, "").await;
        let scrape = async |token: &str| cluster.get(2, "/metrics", token, &[]).await.status();
        assert_eq!([scrape(&kept).await, scrape(&gone).await], [200, 401]);
    });
}
