//! The SARIF 2.1.0 report: a result for each thing that needs attention, with its trace as a code flow.
//!
//! Invariant: paths are URI references, and users' text cannot be taken for a link or a placeholder.

use super::{assumed, headline, position, relative, tellings};
use crate::verify::{Answer, ImageResult, Line, Story, Verdict};
use indexmap::IndexMap;
use serde_json::{Value, json};

pub fn render(results: &[ImageResult]) -> anyhow::Result<String> {
    let (mut rules, mut findings, mut notes) = (IndexMap::new(), Vec::new(), Vec::new());
    for result in results {
        let path = result.path.display().to_string();
        let notification = |level: &str, text: &str| {
            let locations = [location(&path, None)];
            json!({"level": level, "message": message(text), "locations": locations})
        };
        notes.extend(result.outcome.as_ref().err().map(|error| notification("error", error)));
        notes.extend(assumed(result).map(|assumed| notification("note", &assumed)));
        let failed = result.advisories().iter().filter(|answer| answer.is_unexpected());
        for answer in result.answers().iter().chain(failed) {
            let id = if answer.is_check() { answer.name.clone() } else { format!("property/{}", answer.name) };
            let description = answer.violation().unwrap_or(&answer.formula);
            let rule = rules.entry(id.clone());
            let index = rule.index();
            rule.or_insert_with(|| json!({"id": id, "shortDescription": message(description)}));
            for mut finding in findings_of(answer, &path) {
                (finding["ruleId"], finding["ruleIndex"]) = (json!(id), json!(index));
                finding["analysisTarget"] = json!({"uri": uri(&path)});
                findings.push(finding);
            }
        }
    }
    let rules: Vec<Value> = rules.into_values().collect();
    let driver = json!({"name": "avr-tvar", "version": env!("CARGO_PKG_VERSION"), "rules": rules});
    let is_successful = results.iter().all(|result| result.outcome.is_ok());
    let invocation = json!({"executionSuccessful": is_successful, "toolExecutionNotifications": notes});
    let run = json!({"tool": {"driver": driver}, "invocations": [invocation], "results": findings});
    let log = json!({"$schema": "https://json.schemastore.org/sarif-2.1.0.json", "version": "2.1.0", "runs": [run]});
    super::json::to_text(&log)
}

fn findings_of(answer: &Answer, image: &str) -> Vec<Value> {
    let finding = |level: &str, text: &str, story| {
        let place = position(answer, story)
            .map_or_else(|| location(image, None), |(file, line, column)| location(&file, Some((line, column))));
        json!({"level": level, "message": message(text), "locations": [place]})
    };
    let warn = |warning: &&str| finding("warning", warning, answer.story.as_ref());
    let mut findings: Vec<Value> = answer.all_warnings().iter().map(warn).collect();
    if answer.verdict == Verdict::Unknown {
        findings.push(finding("warning", &headline(answer, None), None));
    }
    for story in tellings(answer).filter(|_| answer.is_unexpected()) {
        let mut failure =
            finding(if answer.is_advisory { "warning" } else { "error" }, &headline(answer, story), story);
        let steps = story.map(|story| flow(story, image)).filter(|steps| !steps.is_empty());
        steps.into_iter().for_each(|steps| failure["codeFlows"] = json!([{"threadFlows": [{"locations": steps}]}]));
        findings.push(failure);
    }
    findings
}

fn flow(story: &Story, image: &str) -> Vec<Value> {
    let step = |line: &Line| {
        let Line::Step { instruction, notes, .. } = line else { return None };
        let mut place = line.place()?.source.as_ref().map_or_else(
            || location(image, None),
            |(file, line, _)| location(&relative(file), Some((*line as usize, 1))),
        );
        place["message"] = message(&instruction.iter().chain(notes).cloned().collect::<Vec<String>>().join("; "));
        Some(json!({"location": place}))
    };
    story.lines.iter().filter_map(step).collect()
}

fn message(text: &str) -> Value {
    let without_links = text.replace('\\', "\\\\").replace('[', "\\[").replace(']', "\\]");
    json!({"text": without_links.replace('{', "{{").replace('}', "}}")})
}

fn location(path: &str, position: Option<(usize, usize)>) -> Value {
    let mut physical = json!({"artifactLocation": {"uri": uri(path)}});
    position
        .into_iter()
        .for_each(|(line, column)| physical["region"] = json!({"startLine": line, "startColumn": column}));
    json!({"physicalLocation": physical})
}

fn uri(path: &str) -> String {
    let escape = |byte: u8| match byte {
        b'\\' if cfg!(windows) => "/".to_owned(),
        _ if byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte) => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    let escaped: String = path.bytes().map(escape).collect();
    if std::path::Path::new(path).is_absolute() {
        format!("file:///{}", escaped.trim_start_matches('/'))
    } else {
        escaped
    }
}
