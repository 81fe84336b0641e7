//! Reports as one HTML page that needs no other file and no network.
//!
//! Invariant: users' text gets into the page only through [`escape`], and never into its script or its style.

mod bars;
mod story;
mod waveform;

use super::{assumed, headline, tellings, text};
use crate::text::printable;
use crate::verify::{Answer, ImageResult, Verdict};

pub use bars::{stack, timing};

const STYLE: &str = include_str!("page.css");
const SCRIPT: &str = include_str!("page.js");

fn escape(text: &str) -> String {
    let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
    entities.into_iter().fold(printable(text), |text, (sign, entity)| text.replace(sign, entity))
}

fn paragraphs(lines: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    lines.into_iter().map(|line| format!("<p>{}</p>", escape(line.as_ref()))).collect()
}

/// A section for each image, after an index if there are several. `summary` gives an image's class and a few words.
fn page<T>(
    results: &[ImageResult<T>],
    summary: impl Fn(&ImageResult<T>) -> (&'static str, String),
    section: impl Fn(&ImageResult<T>, &T) -> String,
) -> String {
    let (mut index, mut sections) = (String::new(), String::new());
    for (number, result) in results.iter().enumerate() {
        let name = escape(&result.path.display().to_string());
        let ((class, words), body) = match &result.outcome {
            Ok(outcome) => (summary(result), section(result, outcome)),
            Err(error) => (("bad", "not read".to_owned()), paragraphs(error.lines())),
        };
        let words = format!("<span class='{class}'>{}</span>", escape(&words));
        index += &format!("<li><a href='#image-{number}'>{name}</a> {words}</li>");
        sections += &format!("<section id='image-{number}'><h2>{name} {words}</h2>{body}</section>\n");
    }
    let index = if results.len() > 1 { format!("<nav><ul>{index}</ul></nav>") } else { String::new() };
    format!(
        "<!DOCTYPE html>\n<html lang='en'><head><meta charset='utf-8'>\
         <meta name='viewport' content='width=device-width, initial-scale=1'><meta http-equiv='Content-Security-Policy' \
         content=\"default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'\">\
         <title>avr-tvar</title>\n<style>{STYLE}</style></head>\n\
         <body><h1>avr-tvar</h1>{index}\n{sections}<script>{SCRIPT}</script></body></html>\n"
    )
}

fn class_of(answer: &Answer) -> &'static str {
    match answer.verdict {
        Verdict::Unknown => "doubtful",
        _ if !answer.is_unexpected() => "good",
        _ if answer.is_advisory => "doubtful",
        _ => "bad",
    }
}

pub fn verdicts(results: &[ImageResult]) -> String {
    let summary = |result: &ImageResult| {
        let has = |class: &&str| result.answers().iter().any(|answer| class_of(answer) == *class);
        (["bad", "doubtful"].into_iter().find(has).unwrap_or("good"), text::tally(result.answers()))
    };
    page(results, summary, |result, answers| {
        let mut answers: Vec<&Answer> = answers.iter().collect();
        answers.sort_by_key(|answer| (class_of(answer), answer.is_check()));
        let chip = |answer: &&Answer| {
            let (class, name) = (class_of(answer), escape(&answer.name));
            format!("<li><span class='{class}'>{}</span> {name}</li>", answer.verdict.name())
        };
        let chips: String = answers.iter().map(chip).collect();
        let details: String = answers.into_iter().map(details).collect();
        format!("<ul class='verdicts'>{chips}</ul>{}{details}", paragraphs(assumed(result)))
    })
}

/// All that there is to say of an answer beyond its verdict. What needs attention is open.
fn details(answer: &Answer) -> String {
    let (class, warnings) = (class_of(answer), answer.all_warnings());
    let open = if class == "good" && warnings.is_empty() { "" } else { " open" };
    let told = tellings(answer).filter(|story| story.is_some() || !open.is_empty()).map(|story| {
        let (title, told) = (escape(&headline(answer, story)), story.map(story::render).unwrap_or_default());
        let remedy = story.and(answer.strict).map(|check| check.remedy());
        let remarks = paragraphs(warnings.iter().copied().chain(remedy));
        format!("<details{open}><summary class='{class}'>{title}</summary>{told}{remarks}</details>")
    });
    told.collect()
}
