//! Gives every camera a history of takes. Registering millions would take hours, so they are
//! registered for one camera of each ring, and that camera's entries in etcd are copied for the
//! others.

use std::collections::HashMap;

use anyhow::{Context, Result};
use etcd_client::{Client, GetOptions, Txn, TxnOp};
use futures::{StreamExt, TryStreamExt};
use stagger_model::{SessionId, Take, TakeId};
use stagger_proto::ticket::TicketClaims;
use stagger_proto::v1;
use stagger_rpc::{call, lock, now, random_id};

use crate::cluster::Cluster;

/// Length of a recorder's session, in days.
const SESSION_DAYS: u32 = 30;
/// How many cameras' entries are written at once.
const CONCURRENT_COPIES: usize = 32;
/// etcd's limit on the operations in one transaction.
const MAX_TXN_OPERATIONS: usize = 128;

/// The catalog entries of one camera's takes, to be copied for other cameras on its ring.
struct Template {
    /// The camera's stream id, as it appears in the keys and values.
    stream: String,
    /// Each key with its value.
    entries: Vec<(String, String)>,
}

/// Gives every camera one take for each of the last `days`.
pub async fn make(cluster: &Cluster, etcd: &mut Client, days: u32) -> Result<()> {
    let tickets = Vec::from_iter(
        lock(&cluster.recordings)
            .values()
            .map(|recording| recording.ticket.clone()),
    );
    let mut others = Vec::new();
    let mut templates = HashMap::new();
    for ticket in tickets {
        let TicketClaims {
            stream,
            layout,
            slot,
            ..
        } = TicketClaims::decode_unverified(&ticket)?;
        let layout = layout.context("a recording has no layout")?;
        if templates.contains_key(layout.ring()) {
            others.push((stream, layout.ring().clone()));
            continue;
        }
        let mut session = 0;
        for day in 0..days {
            if day % SESSION_DAYS == 0 {
                session = random_id() >> 1;
            }
            let start = now() - Take::MAX_DURATION * (days - day);
            let take = Take {
                id: TakeId(session + u64::from(day)),
                stream,
                stream_name: "camera".parse()?,
                layout: layout.clone(),
                start,
                first_block: Take::first_block(&layout, slot, start),
                period: Take::PERIOD,
                session: SessionId(session),
                generation: session >> 22,
                first_sequence: u64::from(day % SESSION_DAYS) * 25 * Take::MAX_DURATION.as_secs(),
            };
            let request = v1::RegisterTakeRequest {
                ticket: ticket.clone(),
                take: Some((&take).into()),
                recorder_time: None,
            };
            call!(cluster.scheduler, register_take, request).await?;
        }
        let template = read_template(etcd, stream.to_string()).await?;
        anyhow::ensure!(
            !template.entries.is_empty() || days == 0,
            "--etcd is not the scheduler's"
        );
        templates.insert(layout.ring().clone(), template);
    }
    let copying = others
        .iter()
        .map(|(stream, ring)| copy_template(etcd.clone(), &templates[ring], stream.to_string()));
    futures::stream::iter(copying)
        .buffer_unordered(CONCURRENT_COPIES)
        .try_collect()
        .await
}

/// Reads the entries that the scheduler has stored for the takes of `stream`.
async fn read_template(etcd: &mut Client, stream: String) -> Result<Template> {
    let prefix = format!("stagger/catalog/take/{stream}");
    let found = etcd
        .get(prefix, Some(GetOptions::new().with_prefix()))
        .await?;
    let mut entries = Vec::new();
    for entry in found.kvs() {
        entries.push((entry.key_str()?.into(), entry.value_str()?.into()));
    }
    Ok(Template { stream, entries })
}

/// Writes a copy of `template` to etcd, with `stream` in place of the template's own stream id.
async fn copy_template(mut etcd: Client, template: &Template, stream: String) -> Result<()> {
    let adapt = |text: &str| text.replace(&template.stream, &stream);
    for batch in template.entries.chunks(MAX_TXN_OPERATIONS) {
        let puts: Vec<_> = batch
            .iter()
            .map(|(key, value)| TxnOp::put(adapt(key), adapt(value), None))
            .collect();
        etcd.txn(Txn::new().and_then(puts)).await?;
    }
    Ok(())
}
