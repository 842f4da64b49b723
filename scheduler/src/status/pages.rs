//! Cuts out of the whole status what one caller has asked for, and may see.

use stagger_model::types::access::TokenInfo;
use stagger_proto::v1;

use super::gathering::stream_problems;

/// Maximum problems in a reply with a page. The rest are counted.
const MAX_PAGED_PROBLEMS: usize = 1000;

/// The reply to `request`. A token that is limited to streams learns nothing of other streams, or of
/// the machines.
pub fn page(
    all: &v1::ClusterStatus,
    request: &v1::StatusRequest,
    holder: &TokenInfo,
) -> v1::ClusterStatus {
    let is_limited = !holder.streams.is_empty();
    let is_covered = |stream: &&v1::StreamStatus| {
        !is_limited || stream.name.parse().is_ok_and(|name| holder.covers(&name))
    };
    let is_wanted = |stream: &&v1::StreamStatus| {
        !request.only_problems || stream_problems(stream).next().is_some()
    };
    let first = request.page.as_str().max(&request.prefix);
    let rest = &all.streams[all
        .streams
        .partition_point(|stream| stream.name.as_str() < first)..];
    let named = rest
        .iter()
        .take_while(|stream| stream.name.starts_with(&request.prefix));
    let mut wanted = named.filter(is_wanted).filter(is_covered);
    let page_size = if request.page_size == 0 {
        usize::MAX
    } else {
        request.page_size as usize
    };
    let mut reply = v1::ClusterStatus {
        streams: wanted.by_ref().take(page_size).cloned().collect(),
        next_page: wanted
            .next()
            .map(|next| next.name.clone())
            .unwrap_or_default(),
        cluster: all.cluster,
        health: all.health.clone(),
        leader: all.leader.clone(),
        version: all.version.clone(),
        evidence_key: all.evidence_key.clone(),
        admission: all.admission.clone(),
        room: all.room,
        analytics_url: all.analytics_url.clone(),
        time: all.time,
        retention_time: all.retention_time,
        ..Default::default()
    };
    if is_limited {
        let troubled = all
            .streams
            .iter()
            .filter(|stream| !stream.problem.is_empty())
            .filter(is_covered);
        reply.problems = troubled.flat_map(stream_problems).collect();
        if reply.health == "degraded" && reply.problems.is_empty() {
            reply.health = "ok".into();
        }
        return reply;
    }
    let max_problems = if request.page_size == 0 {
        usize::MAX
    } else {
        MAX_PAGED_PROBLEMS
    };
    reply.problems = all.problems.iter().take(max_problems).cloned().collect();
    if let more @ 1.. = all.problems.len() - reply.problems.len() {
        reply.problems.push(format!(
            "there are {more} more problems; `stagger status` lists them all"
        ));
    }
    if !request.without_hardware {
        reply.nodes.clone_from(&all.nodes);
        reply.disks.clone_from(&all.disks);
    }
    v1::ClusterStatus {
        viewers: all.viewers,
        missed_deadlines: all.missed_deadlines,
        waiting: all.waiting,
        standbys: all.standbys.clone(),
        repair: all.repair,
        archive: all.archive.clone(),
        warnings: all.warnings.clone(),
        ..reply
    }
}

#[cfg(test)]
mod tests {
    use stagger_model::TokenId;

    use super::*;

    fn cluster() -> v1::ClusterStatus {
        let stream = |name: &str| v1::StreamStatus {
            name: name.into(),
            problem: if name.ends_with('2') {
                "it is offline".into()
            } else {
                String::new()
            },
            ..Default::default()
        };
        v1::ClusterStatus {
            health: "degraded".into(),
            streams: ["door", "gate-1", "gate-2", "gate-3", "yard-2"]
                .map(stream)
                .into(),
            disks: vec![v1::DiskStatus::default()],
            ..Default::default()
        }
    }

    /// The names on each page of the replies to `request`.
    fn pages(mut request: v1::StatusRequest, holder: &TokenInfo) -> Vec<String> {
        let mut pages = Vec::new();
        loop {
            let reply = page(&cluster(), &request, holder);
            pages.push(
                Vec::from_iter(reply.streams.into_iter().map(|stream| stream.name)).join(" "),
            );
            if reply.next_page.is_empty() {
                return pages;
            }
            request.page = reply.next_page;
        }
    }

    #[test]
    fn pages_give_each_wanted_stream_once_and_no_request_gives_all() {
        let admin = TokenInfo::initial_admin(TokenId(1));
        let of_two = v1::StatusRequest {
            page_size: 2,
            ..Default::default()
        };
        assert_eq!(
            page(&cluster(), &v1::StatusRequest::default(), &admin),
            cluster()
        );
        assert_eq!(
            pages(of_two.clone(), &admin),
            ["door gate-1", "gate-2 gate-3", "yard-2"]
        );
        let gates = v1::StatusRequest {
            prefix: "gate".into(),
            ..of_two.clone()
        };
        assert_eq!(pages(gates, &admin), ["gate-1 gate-2", "gate-3"]);
        assert_eq!(
            pages(
                v1::StatusRequest {
                    only_problems: true,
                    ..of_two
                },
                &admin
            ),
            ["gate-2 yard-2"]
        );
    }

    #[test]
    fn a_limited_token_is_not_told_the_name_that_begins_the_next_page_of_others() {
        let holder = TokenInfo {
            streams: vec!["door".parse().unwrap()],
            ..TokenInfo::initial_admin(TokenId(1))
        };
        let reply = page(
            &cluster(),
            &v1::StatusRequest {
                page_size: 1,
                ..Default::default()
            },
            &holder,
        );
        assert_eq!((reply.streams.len(), reply.disks.len()), (1, 0));
        assert_eq!((&*reply.health, &*reply.next_page), ("ok", ""));
    }
}
