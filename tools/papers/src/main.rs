//! Repeats the papers' experiments on `stagger_model` and the simulator, and writes docs/internals/papers.md.
//!
//! Each experiment takes its hardware and its load from its paper. Nothing is tuned to match.

mod banks;
mod disks;
mod imp;
mod layout;
mod mitra;
mod page;
mod resolutions;
mod xtream;

use std::path::Path;

use anyhow::Result;

use crate::page::Page;

const INTRODUCTION: &str = "\
# The papers, reproduced

`cargo run -p stagger-papers` writes this page and its plots. Our figures come from the code that
admits and schedules real streams, on each paper's own hardware as far as the paper describes it.
Where one gives no seek curve, ours has its usual shape, scaled to the paper's longest or mean seek.
";

/// Runs every experiment.
fn page() -> Result<Page> {
    let mut page = Page::new(INTRODUCTION);
    for add in [
        mitra::add,
        imp::add,
        xtream::add,
        banks::add,
        layout::add,
        resolutions::add,
    ] {
        add(&mut page)?;
    }
    Ok(page)
}

fn docs() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/internals"))
}

fn main() -> Result<()> {
    std::fs::create_dir_all(docs().join("papers"))?;
    for (name, text) in page()?.into_files() {
        std::fs::write(docs().join(&name), text)?;
        println!("docs/internals/{name}");
    }
    Ok(())
}

#[test]
fn the_page_in_the_manual_is_what_the_code_gives_today() {
    for (name, text) in page().unwrap().into_files() {
        assert!(
            std::fs::read_to_string(docs().join(&name)).unwrap() == text,
            "run `cargo run -p stagger-papers` for {name}"
        );
    }
}
