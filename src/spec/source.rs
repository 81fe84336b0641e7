//! Pieces of a spec that know where they came from, so that an error can point at them.
//!
//! Invariant: spans are byte ranges on character boundaries.

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};
use std::ops::Range;
use std::sync::Arc;

pub type Span = Range<usize>;

/// A spec file, or one `--property` argument.
pub struct Source {
    pub name: String,
    pub text: String,
    pub is_file: bool,
}

#[derive(Clone)]
pub struct Place {
    pub file: String,
    pub line: usize,
    pub column: usize,
}

/// A string of a source, with its quotes and escapes taken off.
#[derive(Clone)]
pub struct Quoted {
    pub value: String,
    pub source: Arc<Source>,
    pub span: Span,
}

/// Counts lines from where it last was, so that going through a file in order takes linear time.
#[derive(Default)]
pub struct Cursor {
    offset: usize,
    /// Both count from zero.
    line: usize,
    column: usize,
}

impl Cursor {
    fn move_to(&mut self, source: &Source, offset: usize) -> Place {
        if offset < self.offset {
            *self = Self::default();
        }
        for character in source.text.get(self.offset..offset).unwrap_or_default().chars() {
            (self.line, self.column) =
                if character == '\n' { (self.line + 1, 0) } else { (self.line, self.column + 1) };
        }
        self.offset = offset;
        Place { file: source.name.clone(), line: self.line + 1, column: self.column + 1 }
    }
}

/// A hint about a character that a word processor or a web page may have put into a line.
fn oddity(line: &str) -> Option<String> {
    line.chars().find_map(|c| match c {
        '“' | '”' | '„' | '‘' | '’' => {
            Some(format!("; this line has the curly quote {c}, where a straight one may be meant"))
        }
        _ if !c.is_ascii() && (c.is_whitespace() || matches!(c, '\u{200B}' | '\u{FEFF}')) => {
            Some(format!("; this line has the invisible character U+{:04X}", u32::from(c)))
        }
        _ => None,
    })
}

impl Source {
    pub fn error(&self, span: Span, message: &str) -> anyhow::Error {
        let Place { file, line, column } = Cursor::default().move_to(self, span.start);
        let message = message.to_owned() + &self.text.lines().nth(line - 1).and_then(oddity).unwrap_or_default();
        let title =
            if self.is_file { format!("{file}:{line}:{column}: {message}") } else { format!("{file}: {message}") };
        let span = if self.text.get(span.clone()).is_some() { span } else { 0..0 };
        let snippet = Snippet::source(&self.text).annotation(AnnotationKind::Primary.span(span));
        anyhow::Error::msg(Renderer::plain().render(&[Level::ERROR.no_name().primary_title(title).element(snippet)]))
    }
}

impl Quoted {
    pub fn argument(name: &str, value: &str) -> Self {
        let source = Arc::new(Source { name: name.to_owned(), text: value.to_owned(), is_file: false });
        Self { value: value.to_owned(), source, span: 0..value.len() }
    }

    /// Where a byte of the value is in the source.
    fn locate(&self, offset: usize) -> usize {
        let raw = &self.source.text[self.span.clone()];
        if let Some(start) = raw.find(&self.value) {
            return self.span.start + start + offset;
        }
        // Escapes and folded lines only put more between the characters that stand for themselves.
        let plain = |c: &char| !c.is_whitespace() && !matches!(c, '"' | '\\');
        let mut rest = raw.char_indices();
        let found = self.value[..offset].chars().chain(self.value[offset..].chars().take(1)).filter(plain);
        self.span.start + found.filter_map(|wanted| rest.find(|&(_, c)| c == wanted)).last().map_or(0, |(at, _)| at)
    }

    /// Its place in the file that the cursor goes through.
    pub fn place(&self, cursor: &mut Cursor) -> Option<Place> {
        self.source.is_file.then(|| cursor.move_to(&self.source, self.locate(0)))
    }

    /// An error about a part of the value.
    pub fn error(&self, part: Span, message: &str) -> anyhow::Error {
        let start = self.locate(part.start);
        self.source.error(start..self.locate(part.end).max(start), message)
    }

    pub fn whole_error(&self, message: &str) -> anyhow::Error {
        self.source.error(self.span.clone(), message)
    }
}
