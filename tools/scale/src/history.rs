//! Gives every camera its takes. Registering millions would take hours, so that is done for one camera
//! of each ring, and what the scheduler made of those is copied in etcd for the others.

use std::collections::HashMap;

use anyhow::{Context, Result};
use etcd_client::{Client, GetOptions, Txn, TxnOp};
use stagger_model::{SessionId, Take, TakeId};
use stagger_proto::ticket::Terms;
use stagger_proto::v1;
use stagger_rpc::{ask, lock, now, random_id};

use crate::nodes::Cluster;

/// A recorder starts anew so often, in days.
const SESSION: u32 = 30;

pub async fn make(cluster: &Cluster, etcd: &mut Client, days: u32) -> Result<()> {
    let (tickets, mut models) = (lock(&cluster.recordings).clone(), HashMap::new());
    for ticket in tickets {
        let Terms {
            stream,
            layout,
            slot,
            ..
        } = Terms::read(&ticket)?;
        let layout = layout.context("a recording has no layout")?;
        let Some((model, entries)) = models.get(layout.ring()) else {
            let mut first = 0;
            for day in 0..days {
                first = if day % SESSION == 0 {
                    random_id() >> 1
                } else {
                    first
                };
                let start = now() - Take::LONGEST * (days - day);
                let take = Take {
                    id: TakeId(first + u64::from(day)),
                    stream,
                    stream_name: "camera".parse()?,
                    layout: layout.clone(),
                    start,
                    first_block: Take::first_block(&layout, slot, start),
                    period: Take::PERIOD,
                    session: SessionId(first),
                    generation: first >> 22,
                    first_sequence: u64::from(day % SESSION) * 25 * Take::LONGEST.as_secs(),
                };
                let request = v1::RegisterTakeRequest {
                    ticket: ticket.clone(),
                    take: Some((&take).into()),
                    recorder_time: None,
                };
                ask!(cluster.link, register_take, request).await?;
            }
            let found = etcd
                .get(
                    format!("stagger/catalog/take/{stream}"),
                    Some(GetOptions::new().with_prefix()),
                )
                .await?;
            let entries = found
                .kvs()
                .iter()
                .map(|entry| Ok([entry.key_str()?, entry.value_str()?].map(String::from)));
            let entries: Vec<_> = entries.collect::<Result<_>>()?;
            anyhow::ensure!(
                !entries.is_empty() || days == 0,
                "--etcd is not the scheduler's"
            );
            models.insert(layout.ring().clone(), (stream.to_string(), entries));
            continue;
        };
        for some in entries.chunks(128) {
            let copies = some.iter().map(|entry| {
                entry
                    .each_ref()
                    .map(|text| text.replace(model, &stream.to_string()))
            });
            etcd.txn(Txn::new().and_then(Vec::from_iter(
                copies.map(|[key, value]| TxnOp::put(key, value, None)),
            )))
            .await?;
        }
    }
    Ok(())
}
