//! A story on the page: its waveform, its rows, and the user's source beside them.
//!
//! Invariant: a row names its moment and its source line in `data-` attributes, which are all that the script reads.

use super::waveform::Picture;
use super::{escape, paragraphs};
use crate::report::{relative, trace};
use crate::verify::{Line, Story};

pub fn render(story: &Story) -> String {
    let picture = Picture::new(story);
    let rows: String = story.lines.iter().map(|line| row(story, &picture, line)).collect();
    let files: String =
        story.sources.iter().enumerate().map(|(number, (path, text))| file(number, path, text)).collect();
    let too_long = story.waveform.is_cut_short().then(|| "The run has too many changes to be drawn.".to_owned());
    let sources = if files.is_empty() { files } else { format!("<div class='sources'>{files}</div>") };
    format!(
        "<div class='story' tabindex='0'>{}{}<p class='controls'><button data-move='-1'>Back</button> \
         <button data-move='1'>Next</button> or use the arrow keys, or click on a row or on the waveform</p>\
         <div class='panes'><div class='rows'><table>{rows}</table></div>{sources}</div></div>{}",
        paragraphs(trace::beginning(story).into_iter().chain(too_long)),
        picture.svg(),
        paragraphs(trace::conclusion(story))
    )
}

fn row(story: &Story, picture: &Picture, line: &Line) -> String {
    let (words, clock) = (escape(&trace::words(line)), story.recording.rules.clock.as_ref());
    let (Line::Step { number, time, .. }, Some(columns)) = (line, trace::columns(line, clock)) else {
        return format!("<tr class='remark'><td></td><td colspan='3'>{words}</td></tr>");
    };
    // The last step stands for the place of the error, which is the user's even if the step is in a library.
    let is_last = *number == story.recording.script.steps;
    let source = line.place().filter(|_| !is_last).unwrap_or(story.scene()).source.as_ref();
    let in_file = source.and_then(|(path, line, _)| Some((story.sources.keys().position(|own| own == path)?, line)));
    let in_file = in_file.map(|(file, line)| format!(" data-file='{file}' data-line='{line}'")).unwrap_or_default();
    let (x, [moment, place, function, instruction]) =
        (picture.x(time.unwrap_or(*number)), columns.map(|text| escape(&text)));
    let words = if words.is_empty() { &instruction } else { &words };
    format!(
        "<tr data-x='{x:.1}'{in_file} title='{instruction}'><td>{moment}</td><td>{place}</td><td>{function}</td>\
         <td>{words}</td></tr>"
    )
}

fn file(number: usize, path: &str, text: &str) -> String {
    let lines: String = text.lines().map(|line| format!("<li>{}</li>", escape(&line.replace('\t', "    ")))).collect();
    format!(
        "<figure data-file='{number}'><figcaption>{}</figcaption><ol>{lines}</ol></figure>",
        escape(&relative(path))
    )
}
