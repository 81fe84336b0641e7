//! The manual against the program: its terminal sessions, its formulas and specs, its flags, and its map of modules.
//!
//! Invariant: every `console` block is run, so a command that cannot run here stands in a `sh` block. Sessions
//! that need Arduino's tools stand in `shell-session` blocks, which `recipes.rs` runs.

mod common;

use common::manual::{blocks, check_session, page};
use common::{ROOT, files_in, folder_with, run, run_in};
use std::fs;
use std::path::Path;

fn folder_with_the_examples() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for name in ["firmware-samples", "properties"] {
        let copy = folder.path().join(name);
        fs::create_dir(&copy).unwrap();
        let entries = fs::read_dir(Path::new(ROOT).join(name)).unwrap().map(Result::unwrap);
        for entry in entries.filter(|entry| entry.path().is_file()) {
            fs::copy(entry.path(), copy.join(entry.file_name())).unwrap();
        }
    }
    folder
}

#[test]
fn the_sessions_print_what_the_pages_show() {
    let mut count = 0;
    for path in files_in("docs", "md").into_iter().chain([Path::new(ROOT).join("README.md")]) {
        let (text, folder) = (page(path), folder_with_the_examples());
        for block in blocks(&text, "console") {
            check_session(folder.path(), block);
            count += 1;
        }
    }
    assert!(count > 0);
}

#[test]
fn the_formulas_and_specs_of_the_reference_are_accepted() {
    let (text, folder) = (page("docs/formulas.md"), folder_with(&["echo.elf"]));
    let assert_accepted = |flag: &str, value: &str| {
        let output = run_in(folder.path(), ["verify", "echo.elf", "--timeout", "50ms", flag, value]);
        assert!([0, 1, 3].contains(&output.status), "{value}: {}", output.stderr);
    };
    let (formulas, specs) = (blocks(&text, "formula").concat(), blocks(&text, "toml"));
    assert!(!formulas.is_empty() && !specs.is_empty());
    for formula in formulas.lines() {
        assert_accepted("--property", formula);
    }
    for spec in specs {
        fs::write(folder.path().join("spec.toml"), spec).unwrap();
        assert_accepted("--spec", "spec.toml");
    }
}

fn flags(text: &str) -> Vec<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '-');
    words.filter(|word| word.starts_with('-') && !word.ends_with('-')).collect()
}

#[test]
fn the_reference_has_every_command_and_flag() {
    let (text, overview) = (page("docs/commands.md"), run(["--help"]).expect(0).stdout);
    let listed = overview.lines().skip_while(|line| *line != "Commands:").skip(1);
    let commands: Vec<&str> = listed.map_while(|line| line.split_whitespace().next()).collect();
    assert!(!commands.is_empty());
    let mut help = overview.clone();
    for command in commands {
        assert!(text.contains(&format!("avr-tvar {command}")), "docs/commands.md lacks `{command}`");
        help.push_str(&run(["help", command]).expect(0).stdout);
    }
    let (offered, documented) = (flags(&help), flags(&text));
    assert!(!offered.is_empty());
    for flag in offered {
        assert!(documented.contains(&flag), "docs/commands.md lacks `{flag}`");
    }
}

#[test]
fn a_module_uses_only_those_above_it_in_the_architecture() {
    let text = page("docs/architecture.md");
    let table = text.lines().skip_while(|line| !line.starts_with("| Module")).take_while(|line| !line.is_empty());
    let modules: Vec<&str> =
        table.flat_map(|row| row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2)).collect();
    let source = Path::new(ROOT).join("src");
    for file in walkdir::WalkDir::new(&source).into_iter().map(Result::unwrap).filter(|entry| entry.path().is_file()) {
        let path = file.path().strip_prefix(&source).unwrap().with_extension("");
        let parts: Vec<&str> = path.iter().map(|part| part.to_str().unwrap()).collect();
        if parts.contains(&"tests") || ["lib", "main", "testing"].contains(&parts[0]) {
            continue;
        }
        let place = modules.iter().position(|&module| module == parts[0]).expect("every module is in the table");
        for rest in page(file.path()).split("crate::").skip(1) {
            let used = rest.split(|c: char| !c.is_alphanumeric()).next().unwrap();
            assert!(modules[..=place].contains(&used), "{} uses {used}", path.display());
        }
    }
}
