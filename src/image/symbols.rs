//! The linker's names for code and data, as the programmer spelt them.
//!
//! Invariant: each list is sorted by address, and among symbols at one address the most telling comes last.

use super::ByteAddress;
use std::ops::Range;

/// What link-time optimisation appends to the name of a variable, after a dot.
const SUFFIXES: [&str; 3] = ["lto_priv", "llvm", "local"];

#[derive(Clone)]
pub struct Symbol {
    /// The name in the symbol table.
    pub linked_name: String,
    /// The name in the source, with its namespaces and without the compiler's suffixes.
    pub name: String,
    /// A byte address in flash, or a data address.
    pub address: u16,
    pub size: u16,
    /// The file that a static belongs to.
    pub file: Option<String>,
    pub is_weak: bool,
    /// It names a variable or a table, and not code.
    pub is_data: bool,
}

#[derive(Default)]
pub struct Symbols {
    pub code: Vec<Symbol>,
    pub data: Vec<Symbol>,
}

impl Symbol {
    pub fn new(linked_name: &str, address: u16, size: u16) -> Self {
        let name = source_name(linked_name);
        Self { linked_name: linked_name.to_owned(), name, address, size, file: None, is_weak: false, is_data: false }
    }

    /// A symbol in data space, where clang calls a function's static `function.name`.
    pub fn variable(linked_name: &str, address: u16, size: u16) -> Self {
        let mut symbol = Self::new(linked_name, address, size);
        let is_name = |part: &&str| part.starts_with(|c: char| !c.is_ascii_digit()) && !SUFFIXES.contains(part);
        if let Some(name) = linked_name
            .split('.')
            .nth(1)
            .filter(is_name)
            .filter(|_| !linked_name.starts_with('.') && !linked_name.starts_with("_Z"))
        {
            symbol.name = format!("{}::{name}", symbol.name);
        }
        symbol
    }

    pub fn contains(&self, address: u32) -> bool {
        address.checked_sub(self.address.into()).is_some_and(|offset| offset < self.size.into())
    }
}

fn source_name(linked: &str) -> String {
    if let Ok(rust) = rustc_demangle::try_demangle(linked) {
        return format!("{rust:#}");
    }
    // GCC appends `.1664`, `.lto_priv.0`, `.constprop.3` and the like.
    let stem = linked.split('.').next().filter(|stem| !stem.is_empty()).unwrap_or(linked);
    let options = cpp_demangle::DemangleOptions::new().no_params().no_return_type();
    let cpp =
        stem.starts_with("_Z").then(|| cpp_demangle::Symbol::new(stem).ok()?.demangle_with_options(&options).ok());
    cpp.flatten().map_or_else(|| stem.to_owned(), |name| without_parameters(&name))
}

/// A function's static is named after the function's whole signature.
fn without_parameters(name: &str) -> String {
    match (name.find('('), name.rfind(")::")) {
        (Some(open), Some(close)) if open < close => {
            format!("{}{}", &name[..open], &name[close + 1..]).trim_start_matches(':').to_owned()
        }
        _ => name.to_owned(),
    }
}

impl Symbols {
    pub fn new(mut code: Vec<Symbol>, mut data: Vec<Symbol>) -> Self {
        for list in [&mut code, &mut data] {
            list.sort_by_key(|symbol| {
                (symbol.address, symbol.size > 0, !symbol.is_weak, !symbol.name.starts_with('_'))
            });
        }
        Self { code, data }
    }

    /// The function around an address, or else the nearest label before it.
    pub fn code_at(&self, address: ByteAddress) -> Option<&Symbol> {
        let before = &self.code[..self.code.partition_point(|symbol| u32::from(symbol.address) <= address.0)];
        let function = before.iter().rfind(|symbol| symbol.size > 0).filter(|symbol| symbol.contains(address.0));
        function.or(before.last().filter(|label| label.size == 0))
    }

    /// The addresses of what avr-libc runs between the vectors and `main`.
    pub fn start_up(&self) -> Range<u32> {
        let at = |name: &str| Some(u32::from(self.code.iter().find(|symbol| symbol.linked_name == name)?.address));
        at("__init").zip(at("__bad_interrupt")).map_or(0..0, |(start, end)| start..end)
    }

    /// Whether an address lies there, and in no function of the user's.
    pub fn is_start_up(&self, address: ByteAddress) -> bool {
        let is_unnamed = self
            .code_at(address)
            .is_none_or(|symbol| symbol.size == 0 && (symbol.name.starts_with("__") || symbol.name.starts_with('.')));
        is_unnamed && self.start_up().contains(&address.0)
    }

    pub fn data_at(&self, address: u16) -> Option<&Symbol> {
        self.data.iter().rfind(|symbol| symbol.contains(address.into()))
    }

    /// The first address above static data.
    pub fn end_of_data(&self) -> Option<u16> {
        self.linked_data("_end")
    }

    /// The words in which avr-libc's allocator keeps the start and the end of the heap.
    pub fn heap_bounds(&self) -> Option<[u16; 2]> {
        Some([self.linked_data("__malloc_heap_start")?, self.linked_data("__brkval")?])
    }

    fn linked_data(&self, name: &str) -> Option<u16> {
        self.data.iter().find(|symbol| symbol.linked_name == name).map(|symbol| symbol.address)
    }
}
