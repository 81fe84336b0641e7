//! C programs that say in comments what holds of them.

use super::{compile, files_in, run};
use std::fs;
use std::path::Path;

/// A case says in comments how it is built and what holds, with `BUG` set to 0 and to 1. The verdicts are
/// model-labelled, by reasoning from the datasheet.
fn check_case(source: &Path, level: &str, has_bug: bool, flags: &[&str]) {
    let (text, image) = (fs::read_to_string(source).unwrap(), tempfile::NamedTempFile::new().unwrap());
    compile(source, &[level, &format!("-DBUG={}", u8::from(has_bug))], image.path());
    let notes: Vec<(&str, &str)> = text.lines().filter_map(|line| line.strip_prefix("// ")?.split_once(": ")).collect();
    let fault = notes.iter().find(|(key, _)| has_bug && *key == "check fails if BUG").map(|&(_, check)| check);
    let claims: Vec<_> = notes
        .iter()
        .filter(|(key, _)| fault.is_none() && (key.starts_with("holds") || key.starts_with("fails")))
        .collect();
    let assumed: Vec<&str> = notes.iter().filter(|(key, _)| *key == "assume").map(|&(_, input)| input).collect();
    let spec = tempfile::NamedTempFile::new().unwrap();
    fs::write(&spec, format!("assume.inputs = {assumed:?}")).unwrap();
    let [image, spec] = [&image, &spec].map(|file| file.path().to_str().unwrap());
    let arguments = ["verify", image, "--spec", spec, "--format", "json", "--timeout", "1m"]
        .into_iter()
        .chain(flags.iter().copied());
    let report = run(arguments.chain(claims.iter().flat_map(|(_, formula)| ["-p", formula]))).json();
    let (report, case) = (&report["images"][0], format!("{} {level} {has_bug}", source.display()));
    for check in
        report["checks"].as_array().unwrap().iter().filter(|check| fault.is_none_or(|fault| check["name"] == fault))
    {
        assert_eq!(check["verdict"], if fault.is_some() { "fails" } else { "holds" }, "{case}: {}", check["name"]);
    }
    for (index, (key, formula)) in claims.iter().enumerate() {
        let holds = key.starts_with("holds") != (has_bug && key.ends_with("BUG"));
        assert_eq!(report["properties"][index]["verdict"], if holds { "holds" } else { "fails" }, "{case}: {formula}");
    }
}

/// Each case of a folder, at some optimisation levels unless it names its own.
pub fn check_all(folder: &str, levels: &str, flags: &[&str]) {
    for source in files_in(folder, "c") {
        let text = fs::read_to_string(&source).unwrap();
        for level in text.lines().find_map(|line| line.strip_prefix("// builds: ")).unwrap_or(levels).split(' ') {
            let twins = [false, true].into_iter().filter(|&has_bug| !has_bug || text.contains("BUG"));
            twins.for_each(|has_bug| check_case(&source, level, has_bug, flags));
        }
    }
}
