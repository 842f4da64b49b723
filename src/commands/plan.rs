//! `plan`: what to buy for a site.

use std::path::Path;

use anyhow::Result;
use serde::Serialize;
use serde_json::{Map, Value};
use stagger_model::Invalid;
use stagger_model::plan::{BANKS, DISKS, DriveSpec, Machine, Plan, Plans, Site, preset};
use stagger_model::types::units::{format_percent, format_size};

use super::load::read_profile;
use crate::cli::output::{Table, json, say};
use crate::cli::{Usage, args};

/// The drive that `model` names, as a preset or as the file of a profile, with `size` and `price`
/// applied. `flag_prefix` is "disk" or "bank", for error messages.
fn choose_drive(
    flag_prefix: &str,
    model: &str,
    presets: &[&str],
    size: Option<u64>,
    price: Option<f64>,
) -> Result<DriveSpec, Usage> {
    let found = match preset(model) {
        Some(found) => found,
        None if !Path::new(model).exists() => {
            return Err(Usage(format!(
                "--{flag_prefix}-model {model:?} is no preset and no file; the presets are {}",
                presets.join(", ")
            )));
        }
        None => {
            let missing_flags = || {
                Usage(format!(
                    "a profile has no size or price; give --{flag_prefix}-size and \
                     --{flag_prefix}-price"
                ))
            };
            let (bytes, price) = size.zip(price).ok_or_else(missing_flags)?;
            DriveSpec {
                profile: read_profile(Path::new(model))?,
                bytes,
                price,
                writes_a_day: None,
            }
        }
    };
    match size.unwrap_or(found.bytes) {
        0 => Err(Usage(format!(
            "--{flag_prefix}-size must be more than nothing"
        ))),
        bytes => Ok(DriveSpec {
            bytes,
            price: price.unwrap_or(found.price),
            ..found
        }),
    }
}

/// Runs `plan`. It fails only if no kind of plan is possible.
pub fn plan(args: &args::Plan) -> Result<()> {
    let hardware = &args.hardware;
    let bank = choose_drive(
        "bank",
        &hardware.bank_model,
        &BANKS,
        hardware.bank_size,
        hardware.bank_price,
    )?;
    let site = Site {
        cameras: args.cameras,
        viewers: args.viewers,
        rate: args.rate,
        keep: args.days,
        redundancy: args.redundancy,
        popularity: args.popularity,
        policy: args.admission,
        disk: choose_drive(
            "disk",
            &hardware.disk_model,
            &DISKS,
            hardware.disk_size,
            hardware.disk_price,
        )?,
        bank: DriveSpec {
            writes_a_day: hardware.bank_writes.or(bank.writes_a_day),
            ..bank
        },
        cache: hardware.bank_cache,
        machine: Machine {
            price: hardware.machine_price,
            price_per_gib: hardware.memory_price,
            max_disks: hardware.machine_disks,
            max_memory_bytes: hardware.machine_memory,
            network: hardware.network,
            bus: hardware.bus,
        },
    };
    site.check().map_err(|why| Usage(why.0))?;
    let Plans {
        without_bank,
        buffer,
        cache,
    } = site.plans();
    if let (Err(why), Err(_), None | Some(Err(_))) = (&without_bank, &buffer, &cache) {
        return Err(Usage(why.0.clone()).into());
    }
    if args.format.json {
        json::print(&PlansJson {
            without_bank: as_json(&without_bank),
            buffer: as_json(&buffer),
            cache: cache.as_ref().map(as_json),
        });
        return Ok(());
    }
    let kinds = [
        ("no bank", Some(without_bank)),
        ("a buffer", Some(buffer)),
        ("a cache too", cache),
    ];
    let plans = || {
        kinds
            .iter()
            .filter_map(|(kind, plan)| Some((*kind, plan.as_ref()?.as_ref().ok()?)))
    };
    let headings = [
        "WITH",
        "MACHINES",
        "DISKS",
        "MEMORY EACH",
        "BANK EACH",
        "COST",
        "BOTTLENECK",
        "TIME FOR",
    ];
    say(format_args!(
        "{}\n",
        Table::new(headings, plans().map(|(kind, plan)| row(kind, plan, &site)))
    ));
    for (kind, plan) in &kinds {
        match plan {
            Some(Err(why)) => say(format_args!("With {kind}, {why}.")),
            None if site.viewers > 0 => {
                say("At this popularity, no cache would save money or disks.")
            }
            _ => {}
        }
    }
    if let Some((kind, plan)) = plans().min_by(|(_, a), (_, b)| a.cost.total_cmp(&b.cost)) {
        say(format_args!(
            "The cheapest is with {kind}. Its disks are of {}, and nothing is spare for growth.",
            format_size(site.disk.bytes)
        ));
        if site.redundancy.parity() > 0 && plan.machines < site.redundancy.width() as u64 {
            say(format_args!(
                "It survives the loss of a disk. To survive that of a machine, spread the disks \
                 over {}.",
                site.redundancy.width()
            ));
        }
    }
    Ok(())
}

fn row(kind: &str, plan: &Plan, site: &Site) -> [String; 8] {
    let banking = plan.banking;
    let (resource, used) = plan.uses[0];
    let devices = format!("{} of {}", banking.devices, format_size(site.bank.bytes));
    let bank = match banking.devices {
        0 => "-".into(),
        _ if banking.cache == 0.0 => devices,
        _ => format!(
            "{devices}, {} cache, {}, {} hits",
            format_percent(banking.cache),
            banking.layout,
            format_percent(plan.hit_rate)
        ),
    };
    [
        kind.into(),
        plan.machines.to_string(),
        plan.disks.to_string(),
        format_size(plan.memory_bytes),
        bank,
        format!("{:.0}", plan.cost),
        format!("{resource}, {}", format_percent(used)),
        format!(
            "{} cameras or {} viewers",
            plan.max_cameras, plan.max_viewers
        ),
    ]
}

/// The output of `plan --json`.
#[derive(Serialize)]
struct PlansJson {
    without_bank: PlanJson,
    buffer: PlanJson,
    cache: Option<PlanJson>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum PlanJson {
    Impossible {
        impossible: String,
    },
    Possible {
        machines: u64,
        disks: u64,
        memory_bytes_each: u64,
        bank_each: Option<BankJson>,
        cost: f64,
        bottleneck: &'static str,
        /// The share of each resource that the plan uses, the fullest first.
        uses: Map<String, Value>,
        most_cameras: u64,
        most_viewers: u64,
    },
}

#[derive(Serialize)]
struct BankJson {
    devices: u32,
    cache: f64,
    layout: String,
    hit_rate: f64,
}

fn as_json(plan: &Result<Plan, Invalid>) -> PlanJson {
    let plan = match plan {
        Ok(plan) => plan,
        Err(why) => {
            return PlanJson::Impossible {
                impossible: why.0.clone(),
            };
        }
    };
    let banking = plan.banking;
    let bank = BankJson {
        devices: banking.devices,
        cache: banking.cache,
        layout: banking.layout.to_string(),
        hit_rate: plan.hit_rate,
    };
    let uses = plan
        .uses
        .iter()
        .map(|&(resource, used)| (resource.replace(' ', "_"), used.into()));
    PlanJson::Possible {
        machines: plan.machines,
        disks: plan.disks,
        memory_bytes_each: plan.memory_bytes,
        bank_each: (banking.devices > 0).then_some(bank),
        cost: plan.cost,
        bottleneck: plan.uses[0].0,
        uses: uses.collect(),
        most_cameras: plan.max_cameras,
        most_viewers: plan.max_viewers,
    }
}
