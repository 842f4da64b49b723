//! The manual: its reference is the code's, its commands exist, and its links lead somewhere.

use std::path::{Path, PathBuf};

use stagger_test_support::Site;

fn pages() -> Vec<(PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let docs = std::fs::read_dir(root.join("docs"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let pages = docs
        .filter(|path| path.extension().is_some_and(|ending| ending == "md"))
        .chain([root.join("README.md")]);
    pages
        .map(|path| (path.clone(), std::fs::read_to_string(path).unwrap()))
        .collect()
}

#[test]
fn the_reference_is_what_the_code_makes() {
    assert!(
        Site::new().run("reference") == include_str!("../../docs/reference.md"),
        "run `stagger reference >docs/reference.md`"
    );
}

#[test]
fn every_flag_of_a_command_in_the_manual_is_in_the_reference() {
    let reference = include_str!("../../docs/reference.md");
    for (path, page) in pages() {
        let commands = page
            .lines()
            .flat_map(|line| line.split(['`', '|', '#']))
            .filter(|part| part.trim_start_matches("sudo ").starts_with("stagger "));
        for flag in commands
            .flat_map(|command| command.split([' ', '[', ']']))
            .filter(|word| word.starts_with("--") && *word != "--help")
        {
            assert!(
                [' ', '`']
                    .iter()
                    .any(|end| reference.contains(&format!("{flag}{end}"))),
                "{}: {flag}",
                path.display()
            );
        }
    }
}

#[test]
fn every_scene_in_the_manual_is_one() {
    for block in include_str!("../../docs/analytics.md")
        .split("```toml")
        .skip(1)
    {
        toml::from_str::<stagger_tracking::scene::Scene>(block.split("```").next().unwrap())
            .unwrap();
    }
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let slug = |heading: &str| {
        heading
            .trim_start_matches(['#', ' '])
            .to_lowercase()
            .replace(' ', "-")
            .replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    for (path, page) in pages() {
        for link in page
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap())
            .filter(|link| !link.contains("://"))
        {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                path.clone()
            } else {
                path.with_file_name(file)
            };
            let has_heading = || {
                std::fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|line| line.starts_with('#') && slug(line) == heading)
            };
            assert!(
                target.exists() && (heading.is_empty() || has_heading()),
                "{}: {link}",
                path.display()
            );
        }
    }
}
