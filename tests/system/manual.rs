//! Tests of the manual: its reference matches the code, its links resolve, and its guides work.

use std::fs;
use std::path::{Path, PathBuf};

use stagger_test_support::Site;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const CLI_REFERENCE: &str = include_str!("../../docs/reference/cli.md");

/// A Markdown file of the manual.
struct Page {
    path: PathBuf,
    text: String,
}

impl Page {
    fn read(path: PathBuf) -> Self {
        let text =
            fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
        Self { path, text }
    }

    /// The anchors that the page's headings get, as GitHub makes them.
    fn anchors(&self) -> Vec<String> {
        let mut anchors = Vec::new();
        let mut is_in_code = false;
        for line in self.text.lines() {
            if line.starts_with("```") {
                is_in_code = !is_in_code;
            } else if line.starts_with('#') && !is_in_code {
                let heading = line
                    .trim_start_matches(['#', ' '])
                    .to_lowercase()
                    .replace(' ', "-");
                anchors
                    .push(heading.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), ""));
            }
        }
        anchors
    }

    /// The targets of the page's links and images, apart from web addresses.
    fn local_links(&self) -> impl Iterator<Item = &str> {
        let targets = self
            .text
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap());
        targets.filter(|target| !target.contains("://"))
    }
}

/// The pages in `directory` and in all directories below it.
fn pages_under(directory: &Path) -> Vec<Page> {
    let mut pages = Vec::new();
    for entry in fs::read_dir(directory).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            pages.extend(pages_under(&path));
        } else if path.extension().is_some_and(|extension| extension == "md") {
            pages.push(Page::read(path));
        }
    }
    pages
}

/// Every page of the manual, including those at the repository's root.
fn pages() -> Vec<Page> {
    let root = Path::new(ROOT);
    let mut pages = pages_under(&root.join("docs"));
    for name in ["README.md", "CHANGELOG.md", "CONTRIBUTING.md"] {
        pages.push(Page::read(root.join(name)));
    }
    pages
}

fn guides() -> Vec<Page> {
    pages_under(&Path::new(ROOT).join("docs/guide"))
}

#[test]
fn the_reference_is_what_the_code_makes() {
    assert!(
        Site::new().run("reference") == CLI_REFERENCE,
        "run `stagger reference >docs/reference/cli.md`"
    );
}

#[test]
fn every_flag_of_a_command_in_the_manual_is_in_the_reference() {
    for page in pages() {
        let commands = page
            .text
            .lines()
            .flat_map(|line| line.split(['`', '|', '#', '$']))
            .filter(|part| {
                part.trim_start()
                    .trim_start_matches("sudo ")
                    .starts_with("stagger ")
            });
        let flags = commands
            .flat_map(|command| command.split([' ', '[', ']']))
            .filter(|word| word.starts_with("--") && !["--help", "--version"].contains(word));
        for flag in flags {
            assert!(
                [' ', '`']
                    .iter()
                    .any(|end| CLI_REFERENCE.contains(&format!("{flag}{end}"))),
                "{}: {flag}",
                page.path.display()
            );
        }
    }
}

#[test]
fn every_scene_in_the_manual_is_valid() {
    for block in include_str!("../../docs/reference/analytics.md")
        .split("```toml")
        .skip(1)
    {
        toml::from_str::<stagger_tracking::scene::Scene>(block.split("```").next().unwrap())
            .unwrap();
    }
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let mut broken = Vec::new();
    for page in pages() {
        for link in page.local_links() {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                page.path.clone()
            } else {
                page.path.with_file_name(file)
            };
            let resolves = target.exists()
                && (anchor.is_empty() || Page::read(target).anchors().iter().any(|a| a == anchor));
            if !resolves {
                broken.push(format!("{}: {link}", page.path.display()));
            }
        }
    }
    assert!(broken.is_empty(), "broken links:\n{}", broken.join("\n"));
}

#[test]
fn the_guides_use_no_words_from_the_internals() {
    // "Take" and "run" are internal nouns too, but a test cannot tell them from the verbs.
    const INTERNAL_WORDS: [&str; 4] = ["extent", "ring", "strand", "substitution"];
    for page in guides() {
        for word in page.text.to_lowercase().split(|c: char| !c.is_alphabetic()) {
            let singular = word.strip_suffix('s').unwrap_or(word);
            assert!(
                !INTERNAL_WORDS.contains(&singular),
                "{}: {word}",
                page.path.display()
            );
        }
    }
}

#[test]
fn every_guide_has_a_test_that_runs_it() {
    let this_file = include_str!("manual.rs");
    for page in guides() {
        let name = page.path.file_name().unwrap().to_str().unwrap();
        // That page's commands need Docker, and tests/compose covers the cluster that it starts.
        let is_exempt = name == "compose.md";
        assert!(
            is_exempt || this_file.contains(&format!("run_guide({name:?})")),
            "{name}"
        );
    }
}

/// Runs the commands of a page of docs/guide, and checks their output against the page's.
#[track_caller]
fn run_guide(name: &str) {
    let site = Site::new();
    let output = site
        .program(format!("{ROOT}/tests/peers/run_guide.py"), "")
        .env("PATH", "/usr/bin:/bin")
        .arg(env!("CARGO_BIN_EXE_stagger"))
        .arg(&site.host)
        .arg(site.path("guide"))
        .arg(format!("{ROOT}/docs/guide/{name}"))
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    );
}

#[test]
fn the_guide_to_installing_works() {
    run_guide("install.md");
}

#[test]
fn the_guide_to_a_first_camera_works() {
    run_guide("first-camera.md");
}

#[test]
fn the_guide_to_viewing_and_exporting_works() {
    run_guide("view-and-export.md");
}

#[test]
fn the_guide_to_giving_access_works() {
    run_guide("access.md");
}

#[test]
fn the_guide_to_finding_events_works() {
    run_guide("find-events.md");
}

#[test]
fn the_guide_to_monitoring_works() {
    run_guide("monitoring.md");
}

#[test]
fn the_guide_to_replacing_a_disk_works() {
    run_guide("replace-a-disk.md");
}

#[test]
fn the_guide_to_growing_a_cluster_works() {
    run_guide("cluster.md");
}

#[test]
fn the_guide_to_upgrading_works() {
    run_guide("upgrade.md");
}

#[test]
fn the_guide_to_recovering_works() {
    run_guide("recover.md");
}

#[test]
fn the_guide_to_troubleshooting_works() {
    run_guide("troubleshooting.md");
}
