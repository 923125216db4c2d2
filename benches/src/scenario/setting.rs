//! One setting of a scenario file, and its conversions. Every error gives the line.

use std::fmt::Display;
use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use anyhow::{Error, Result, anyhow};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

/// A file's name and text.
#[derive(Clone, Copy)]
pub(super) struct Source<'a> {
    pub(super) name: &'a str,
    pub(super) text: &'a str,
}

#[derive(Clone, Copy)]
pub(super) struct Setting<'a> {
    pub(super) key: &'a str,
    source: Source<'a>,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Source<'a> {
    pub(super) fn parse(self) -> Result<DeTable<'a>> {
        DeTable::parse(self.text).map(Spanned::into_inner).map_err(|error| {
            let fault = format!("this is not valid TOML: {}", error.message());
            self.error(error.span().unwrap_or_default(), fault)
        })
    }

    /// A table's settings in the order of the file, so that the first fault is the one reported.
    pub(super) fn settings(self, table: &'a DeTable<'a>) -> Vec<Setting<'a>> {
        let settings =
            table.iter().map(|(key, value)| Setting { key: key.get_ref(), source: self, value });
        let mut settings: Vec<_> = settings.collect();
        settings.sort_by_key(|setting| setting.value.span().start);
        settings
    }

    fn error(self, span: Range<usize>, fault: impl Display) -> Error {
        let line = self.text.bytes().take(span.start).filter(|byte| *byte == b'\n').count() + 1;
        anyhow!("{}, line {line}: {fault}", self.name)
    }
}

impl<'a> Setting<'a> {
    pub(super) fn error(self, fault: impl Display) -> Error {
        self.source.error(self.value.span(), format_args!("`{}` {fault}", self.key.escape_debug()))
    }

    pub(super) fn unknown(self, known: &str) -> Error {
        self.error(format_args!("is not a setting; here there are {known}"))
    }

    /// The value as it was typed, without quotes.
    pub(super) fn spelling(self) -> &'a str {
        self.value.get_ref().as_str().unwrap_or(&self.source.text[self.value.span()])
    }

    pub(super) fn text(self) -> Result<&'a str> {
        match self.value.get_ref().as_str() {
            Some(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
                Err(self.error("is not valid UTF-8; save the file as UTF-8"))
            }
            Some(text) => Ok(text),
            None => Err(self.error("must be text in quotes")),
        }
    }

    pub(super) fn flag(self) -> Result<bool> {
        let flag = self.value.get_ref().as_bool();
        flag.ok_or_else(|| self.error("must be true or false, without quotes"))
    }

    pub(super) fn number(self, range: RangeInclusive<u32>) -> Result<u32> {
        let number = self.value.get_ref().as_integer();
        let number = number.and_then(|it| u32::from_str_radix(it.as_str(), it.radix()).ok());
        number.filter(|number| range.contains(number)).ok_or_else(|| {
            let (least, most) = range.into_inner();
            self.error(format_args!(
                "must be a whole number from {least} to {most}, without quotes"
            ))
        })
    }

    pub(super) fn duration(self, range: RangeInclusive<Duration>) -> Result<Duration> {
        let span = humantime::parse_duration(self.spelling()).ok();
        span.filter(|span| range.contains(span)).ok_or_else(|| {
            let [least, most] = [*range.start(), *range.end()].map(humantime::format_duration);
            self.error(format_args!("must be a time from {least} to {most}, such as \"10ms\""))
        })
    }

    /// What the setting's text stands for, of two choices.
    pub(super) fn either<T>(self, choices: [(&str, T); 2]) -> Result<T> {
        let fault = format!("must be {:?} or {:?}", choices[0].0, choices[1].0);
        let chosen = choices.into_iter().find(|(name, _)| *name == self.spelling());
        chosen.map(|(_, choice)| choice).ok_or_else(|| self.error(fault))
    }

    /// The values of a list, each under this setting's name. Any other value is a list of one.
    pub(super) fn list(self) -> Result<Vec<Self>> {
        match self.value.get_ref().as_array() {
            Some(values) if values.is_empty() => Err(self.error("must not be an empty list")),
            Some(values) => Ok(values.iter().map(|value| Self { value, ..self }).collect()),
            None => Ok(vec![self]),
        }
    }

    pub(super) fn section(self) -> Result<Vec<Self>> {
        let table = self.value.get_ref().as_table();
        let table = table.ok_or_else(|| self.error("must be a section with settings under it"))?;
        Ok(self.source.settings(table))
    }
}
