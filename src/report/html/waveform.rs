//! The waveform of a story as a picture: each pin that becomes an output, and each watch.
//!
//! Invariant: with a clock the width stands for time. Without one, moments at which something happens are evenly spaced.

use super::escape;
use crate::report::wires::{self, Change, Wire};
use crate::spec::arduino_name_of;
use crate::verify::{Line, Story};

/// In pixels.
const LABELS: f64 = 130.0;
const WIDTH: f64 = 1200.0;
const MARGIN: f64 = 30.0;
const LANE: usize = 22;
const LETTER: f64 = 7.5;
/// Earlier moments are left out, since more would only be a blur.
const MOST_MOMENTS: usize = 1000;

pub struct Picture<'s> {
    story: &'s Story,
    changes: Vec<Change>,
    /// In ascending order, and never empty.
    moments: Vec<u64>,
}

impl<'s> Picture<'s> {
    pub fn new(story: &'s Story) -> Self {
        let of_row =
            |line: &Line| if let Line::Step { number, time, .. } = line { time.or(Some(*number)) } else { None };
        let changes = if story.waveform.is_cut_short() { Vec::new() } else { wires::changes(story) };
        let rows = story.lines.iter().filter_map(of_row);
        let mut moments: Vec<u64> =
            changes.iter().map(|change| change.at).chain(rows).chain([wires::end(story)]).collect();
        moments.sort_unstable();
        moments.dedup();
        Self { story, changes, moments: moments.split_off(moments.len().saturating_sub(MOST_MOMENTS)) }
    }

    pub fn x(&self, at: u64) -> f64 {
        let (first, last) = (self.moments[0], self.moments[self.moments.len() - 1]);
        let (done, all) = match self.story.time {
            Some(_) => (at.saturating_sub(first), last - first),
            None => (self.moments.partition_point(|&own| own < at) as u64, self.moments.len() as u64 - 1),
        };
        LABELS + (WIDTH - LABELS - MARGIN) * done as f64 / all.max(1) as f64
    }

    pub fn svg(&self) -> String {
        let own = |index: usize| self.changes.iter().filter(move |change| change.wire == index);
        let wires = wires::wires(self.story).into_iter().enumerate();
        let shown = wires.filter(|&(index, _)| own(index).any(|change| change.value.is_some()));
        let lanes: Vec<String> = shown
            .enumerate()
            .map(|(lane, (index, wire))| {
                format!(
                    "<g transform='translate(0 {})'>{}</g>",
                    lane * LANE,
                    self.lane(&wire, &own(index).collect::<Vec<_>>())
                )
            })
            .collect();
        let height = LANE * lanes.len();
        format!(
            "<svg class='waveform' viewBox='0 0 {WIDTH} {height}' role='img' aria-label='waveform'>{}\
             <line class='cursor' y2='{height}'/></svg>",
            lanes.concat()
        )
    }

    fn lane(&self, wire: &Wire, changes: &[&Change]) -> String {
        let first = changes.partition_point(|change| change.at <= self.moments[0]).saturating_sub(1);
        let ends = changes[first..].iter().skip(1).map(|change| self.x(change.at)).chain([WIDTH]);
        let (mut path, mut numbers) = (String::new(), String::new());
        for (change, end) in changes[first..].iter().zip(ends) {
            let start = self.x(change.at);
            match change.value {
                Some(value) if wire.bits > 1 => {
                    path += &format!("M{start:.1} 4H{end:.1}V18H{start:.1}Z");
                    let fits = LETTER * (value.to_string().len() + 1) as f64 <= end - start;
                    numbers.extend(fits.then(|| format!("<text x='{:.1}' y='15'>{value}</text>", start + 4.0)));
                }
                level => {
                    let (y, pen) = (
                        level.map_or(11, |level| if level == 0 { 18 } else { 4 }),
                        if path.is_empty() { 'M' } else { 'L' },
                    );
                    path += &format!("{pen}{start:.1} {y}H{end:.1}");
                }
            }
        }
        let alias = arduino_name_of(&wire.name).filter(|_| wire.is_pin).map(|name| format!("{name} / "));
        format!("<text y='15'>{}{}</text><path d='{path}'/>{numbers}", alias.unwrap_or_default(), escape(&wire.name))
    }
}
