//! Walks a TOML file, so that each complaint about it names a line.

use std::ops::{Range, RangeInclusive};

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::text::{Flaw, quoted};

/// The version of the config and network formats.
pub(super) const VERSION: u64 = 1;

const MAX_NAME_CHARS: usize = 100;

/// A parsed TOML file.
pub(super) struct Document<'a> {
    text: &'a str,
    root: DeTable<'a>,
}

/// One value in a [`Document`], with its dotted name.
pub(super) struct Field<'a> {
    pub name: String,
    text: &'a str,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Document<'a> {
    pub fn parse(text: &'a str) -> Result<Self, Flaw> {
        // The error's own `Display` would repeat the line, which may hold a secret.
        let root = DeTable::parse(text).map_err(|error| Flaw {
            line: error.span().map(|span| line_of(text, span)),
            problem: format!("not valid TOML: {}", error.message().replace('\n', "; ")),
        })?;
        Ok(Self {
            text,
            root: root.into_inner(),
        })
    }

    /// Every value in the order of the file, once the version is known to be ours and each name to be in `known`.
    pub fn fields(&self, known: &[&str]) -> Result<Vec<Field<'_>>, Flaw> {
        let mut fields = Vec::new();
        self.flatten("", &self.root, known, &mut fields);
        fields.sort_by_key(|field| field.value.span().start);

        // A later version may have names that this one lacks, so the version is judged first.
        if let Some(version) = fields.iter().find(|field| field.name == "version") {
            let found = version.integer(0..=u64::from(u32::MAX))?;
            if found != VERSION {
                return Err(version.flaw(&format!(
                    "is {found}, but this release reads version {VERSION}"
                )));
            }
        }
        match fields
            .iter()
            .find(|field| field.name != "version" && !known.contains(&field.name.as_str()))
        {
            Some(unknown) => Err(unknown.flaw(&format!(
                "is not a known key; {}",
                suggestion(&unknown.name, known)
            ))),
            None => Ok(fields),
        }
    }

    /// The parser caps how deep tables nest, and so this recursion.
    fn flatten<'b>(
        &'b self,
        prefix: &str,
        table: &'b DeTable<'a>,
        known: &[&str],
        fields: &mut Vec<Field<'b>>,
    ) {
        for (key, value) in table {
            // No known key is this long, and a long section would be copied for each key in it.
            let name: String = prefix
                .chars()
                .chain(key.get_ref().chars())
                .take(MAX_NAME_CHARS)
                .collect();
            let section = format!("{name}.");
            match value.get_ref().as_table() {
                Some(inner)
                    if !inner.is_empty()
                        || known.iter().any(|known| known.starts_with(&section)) =>
                {
                    self.flatten(&section, inner, known, fields);
                }
                _ => fields.push(Field {
                    name,
                    text: self.text,
                    value,
                }),
            }
        }
    }
}

/// Names the valid key nearest to `unknown`, which may be misspelt or in the wrong section.
fn suggestion(unknown: &str, known: &[&str]) -> String {
    fn leaf(name: &str) -> &str {
        name.rsplit('.').next().unwrap_or(name)
    }
    let unknown = unknown.to_lowercase();
    // The whole name decides between equal keys of two sections, and finds a misspelt section.
    let likeness = |name: &str| {
        let whole = strsim::jaro_winkler(&unknown, name);
        strsim::jaro_winkler(leaf(&unknown), leaf(name)).max(whole) + whole / 100.0
    };
    let names = known.iter().copied().chain(["version"]);
    let nearest = names
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
        .unwrap_or_default();
    match nearest.rsplit_once('.') {
        Some((section, key)) => format!("did you mean `{key}` under [{section}]?"),
        None if unknown.contains('.') => {
            format!("did you mean `{nearest}`, above the first section?")
        }
        None => format!("did you mean `{nearest}`?"),
    }
}

fn line_of(text: &str, span: Range<usize>) -> usize {
    text.bytes()
        .take(span.start)
        .filter(|&byte| byte == b'\n')
        .count()
        + 1
}

impl<'a> Field<'a> {
    /// A flaw on this value's line. `problem` continues a sentence that starts with the name.
    pub fn flaw(&self, problem: &str) -> Flaw {
        Flaw {
            line: Some(line_of(self.text, self.value.span())),
            problem: format!("{} {problem}", quoted(&self.name)),
        }
    }

    pub fn boolean(&self) -> Result<bool, Flaw> {
        self.value
            .get_ref()
            .as_bool()
            .ok_or_else(|| self.flaw("must be true or false, without quotes"))
    }

    pub fn string(&self) -> Result<&'a str, Flaw> {
        self.value
            .get_ref()
            .as_str()
            .ok_or_else(|| self.flaw("must be text in quotes"))
    }

    pub fn integer(&self, range: RangeInclusive<u64>) -> Result<u64, Flaw> {
        self.whole_number()
            .filter(|number| range.contains(number))
            .ok_or_else(|| {
                self.flaw(&format!(
                    "must be a whole number from {} to {}, without quotes",
                    range.start(),
                    range.end()
                ))
            })
    }

    /// The value, if it is a whole number that is not negative.
    pub fn whole_number(&self) -> Option<u64> {
        let integer = self.value.get_ref().as_integer()?;
        u64::from_str_radix(integer.as_str(), integer.radix()).ok()
    }

    /// The value, if it is a number of any kind.
    pub fn number(&self) -> Option<f64> {
        match self.value.get_ref().as_float() {
            Some(float) => float.as_str().parse().ok(),
            None => self.whole_number().map(|number| number as f64),
        }
    }

    /// The items of a list, each under the list's name.
    pub fn list(&self, max_items: usize) -> Result<Vec<Field<'a>>, Flaw> {
        let items = self
            .value
            .get_ref()
            .as_array()
            .ok_or_else(|| self.flaw("must be a list in [square brackets]"))?;
        if items.len() > max_items {
            return Err(self.flaw(&format!(
                "has {} items, and the limit is {max_items}",
                items.len()
            )));
        }
        Ok(items
            .iter()
            .map(|value| Field {
                name: self.name.clone(),
                text: self.text,
                value,
            })
            .collect())
    }
}
