//! Formulas as they are written. Terms and formulas share one tree, and name resolution tells them apart.
//!
//! Invariant: no tree is deeper than [`MAX_DEPTH`], so that whatever walks one may recurse.

use super::source::Span;
use super::term::Operator;
use super::time::Duration;
use crate::logic::{Fixpoint, Quantifier};

/// Far deeper than anyone nests, and shallow enough for the stack of any thread.
pub const MAX_DEPTH: usize = 100;

#[derive(Debug)]
pub struct Expr {
    pub kind: Box<Kind>,
    pub span: Span,
    pub depth: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Connective {
    And,
    Or,
    Implies,
    Iff,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Modality {
    Next,
    Finally,
    Globally,
}

#[derive(Debug)]
pub enum Kind {
    Number(i128),
    Name(String),
    /// A name in backticks, which is always one of the image's.
    Symbol(String),
    Call(String, Expr),
    Sent(Vec<u8>),
    Index(Expr, Expr),
    /// After a dot: a bit's number or name, or a struct's member.
    Member(Expr, String),
    Negative(Expr),
    Arithmetic(Operator, Expr, Expr),
    Parenthesised(Expr),
    Not(Expr),
    Logical(Connective, Expr, Expr),
    Temporal(Quantifier, Modality, Expr),
    Until(Quantifier, Expr, Expr),
    Release(Quantifier, Expr, Expr),
    Binder(Fixpoint, String, Expr),
    /// `within` if it is true, and else `during`.
    Timed(bool, Duration, Expr),
}

impl Expr {
    pub fn new(kind: Kind, span: Span) -> Self {
        use Kind::*;
        let depth = match &kind {
            Number(_) | Name(_) | Symbol(_) | Sent(_) => 0,
            Call(_, a)
            | Member(a, _)
            | Negative(a)
            | Parenthesised(a)
            | Not(a)
            | Temporal(_, _, a)
            | Binder(_, _, a)
            | Timed(_, _, a) => a.depth,
            Index(a, b) | Arithmetic(_, a, b) | Logical(_, a, b) | Until(_, a, b) | Release(_, a, b) => {
                a.depth.max(b.depth)
            }
        };
        Self { kind: Box::new(kind), span, depth: depth + 1 }
    }
}
