//! The JUnit XML report: a suite for each image, and a case for each check and property.
//!
//! Invariant: an unexpected verdict is a failure, and an unknown one or an unreadable image is an error, so that a CI
//! system never shows as passed what has not been proved.

use super::{assumptions, headline, tellings, trace};
use crate::text::printable;
use crate::verify::{Answer, ImageResult, Verdict};
use quick_junit::{NonSuccessKind, Report, TestCase, TestCaseStatus, TestSuite};
use std::time::Duration;

pub fn render(results: &[ImageResult]) -> anyhow::Result<String> {
    let mut report = Report::new("avr-tvar");
    for result in results {
        let path = printable(&result.path.display().to_string());
        let mut suite = TestSuite::new(path.as_str());
        suite.set_time(Duration::from_secs_f64(result.seconds));
        suite.add_properties(
            assumptions(result.answers()).into_iter().map(|assumed| ("assumption".to_owned(), assumed)),
        );
        let unread = result
            .outcome
            .as_ref()
            .err()
            .map(|error| TestCase::new("load", problem(NonSuccessKind::Error, error.lines().map(printable))));
        for mut case in result.answers().iter().map(case).chain(unread) {
            case.set_classname(path.as_str());
            suite.add_test_case(case);
        }
        report.add_test_suite(suite);
    }
    Ok(report.to_string()?)
}

fn problem(kind: NonSuccessKind, lines: impl Iterator<Item = String>) -> TestCaseStatus {
    let (lines, mut status) = (lines.collect::<Vec<String>>(), TestCaseStatus::non_success(kind));
    status.set_message(lines.first().map_or("", String::as_str)).set_description(lines.join("\n"));
    status
}

fn case(answer: &Answer) -> TestCase {
    let lines = tellings(answer).flat_map(|story| {
        let rows = story.into_iter().flat_map(|story| trace::render(story, trace::SHORT_ROWS));
        [printable(&headline(answer, story))].into_iter().chain(rows)
    });
    let status = match answer.verdict {
        Verdict::Unknown => problem(NonSuccessKind::Error, lines),
        _ if answer.is_unexpected() => problem(NonSuccessKind::Failure, lines),
        _ => TestCaseStatus::success(),
    };
    let mut case = TestCase::new(printable(&answer.name), status);
    case.set_time(Duration::from_secs_f64(answer.seconds));
    let warnings = answer.all_warnings();
    if !warnings.is_empty() {
        case.set_system_err(printable(&warnings.join("; ")));
    }
    case
}
