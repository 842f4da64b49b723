//! `token add`, `ls` and `revoke`, and `audit`.

use anyhow::Result;
use serde::Serialize;
use stagger_model::WallTime;
use stagger_presentation_client::Error;
use stagger_proto::v1;
use stagger_rpc::{call, now};

use crate::cli::args::{Audit, TokenCommand};
use crate::cli::output::{Table, json, local_time, note, say, warn};
use crate::site::Cluster;

/// Runs `token add`, `ls` or `revoke`.
pub async fn token(cluster: &Cluster, command: TokenCommand) -> Result<()> {
    match command {
        TokenCommand::Add {
            name,
            role,
            stream,
            expires,
        } => {
            let streams = stream.into_iter().map(Into::into).collect();
            let expires = expires.map(|time| time.0);
            let request = v1::TokenInfo {
                id: 0,
                name: name.clone(),
                role: role.to_string(),
                streams,
                expires,
            };
            let added = call!(cluster.scheduler, add_token, request)
                .await
                .map_err(Error::from)?;
            for warning in &added.warnings {
                warn(warning);
            }
            note(format_args!(
                "Made the {role} token \"{name}\". Copy it now, as it cannot be shown again."
            ));
            say(added.token);
        }
        TokenCommand::Revoke { name, force } => {
            let request = v1::RevokeTokenRequest {
                name: name.clone(),
                force,
            };
            let revoked = call!(cluster.scheduler, revoke_token, request)
                .await
                .map_err(Error::from)?;
            for warning in &revoked.warnings {
                warn(warning);
            }
            say(format_args!(
                "Revoked \"{name}\", with its links and all that was running with it."
            ));
        }
        TokenCommand::Recover { .. } => unreachable!("`token recover` does not use a cluster"),
        TokenCommand::Ls(format) => {
            let tokens = call!(cluster.scheduler, list_tokens, v1::ListTokensRequest {})
                .await
                .map_err(Error::from)?
                .tokens;
            if format.json {
                json::print_list("tokens", tokens.iter().map(token_json));
            } else {
                say(Table::new(
                    ["TOKEN", "ROLE", "EXPIRES", "STREAMS"],
                    tokens.into_iter().map(token_row),
                ));
            }
        }
    }
    Ok(())
}

fn time(nanos: Option<i64>) -> Option<String> {
    nanos.map(WallTime).map(json::time)
}

/// A token in `token ls --json`.
#[derive(Serialize)]
struct TokenJson<'a> {
    name: &'a str,
    role: &'a str,
    streams: &'a [String],
    expires: Option<String>,
}

fn token_json(token: &v1::TokenInfo) -> TokenJson<'_> {
    TokenJson {
        name: &token.name,
        role: &token.role,
        streams: &token.streams,
        expires: time(token.expires),
    }
}

fn token_row(token: v1::TokenInfo) -> [String; 4] {
    let expires = match token.expires.map(WallTime) {
        None => "never".into(),
        Some(time) if time <= now() => "expired".into(),
        Some(time) => local_time(time),
    };
    [
        token.name,
        token.role,
        expires,
        if token.streams.is_empty() {
            "all".into()
        } else {
            token.streams.join(", ")
        },
    ]
}

/// Runs `audit`, reading every page of the log that matches.
pub async fn audit(
    cluster: &Cluster,
    Audit {
        name,
        who,
        from,
        to,
        format,
    }: Audit,
) -> Result<()> {
    let mut request = v1::ReadAuditRequest {
        from: from.map(|time| time.0),
        to: to.map(|time| time.0),
        who: who.unwrap_or_default(),
        stream: name.map(Into::into).unwrap_or_default(),
    };
    let mut entries = Vec::new();
    loop {
        let page = call!(cluster.scheduler, read_audit, request.clone())
            .await
            .map_err(Error::from)?;
        entries.extend(page.entries);
        let Some(next) = page.next else { break };
        request.from = Some(next);
    }
    if format.json {
        json::print_list("entries", entries.iter().map(entry_json));
    } else if entries.is_empty() {
        say("The audit log has no such entry.");
    } else {
        say(Table::new(
            ["WHEN", "WHO", "DID", "STREAM", "WHAT"],
            entries.into_iter().map(entry_row),
        ));
    }
    Ok(())
}

/// An entry in `audit --json`.
#[derive(Serialize)]
struct EntryJson<'a> {
    time: String,
    who: &'a str,
    action: &'a str,
    stream: Option<&'a str>,
    from: Option<String>,
    to: Option<String>,
    allowed_from: Option<String>,
    allowed_to: Option<String>,
    detail: Option<&'a str>,
    request: &'a str,
}

fn entry_json(entry: &v1::audit_page::Entry) -> EntryJson<'_> {
    EntryJson {
        time: json::time(WallTime(entry.time)),
        who: &entry.who,
        action: &entry.action,
        stream: json::text(&entry.stream),
        from: time(entry.from),
        to: time(entry.to),
        allowed_from: time(entry.allowed_from),
        allowed_to: time(entry.allowed_to),
        detail: json::text(&entry.detail),
        request: &entry.request,
    }
}

fn entry_row(entry: v1::audit_page::Entry) -> [String; 5] {
    let end =
        |word, time: Option<i64>| time.map(|time| format!("{word} {}", local_time(WallTime(time))));
    let what: Vec<_> = [
        end("from", entry.from),
        end("to", entry.to),
        Some(entry.detail),
    ]
    .into_iter()
    .flatten()
    .collect();
    [
        local_time(WallTime(entry.time)),
        entry.who,
        entry.action,
        if entry.stream.is_empty() {
            "-".into()
        } else {
            entry.stream
        },
        what.join(" "),
    ]
}
