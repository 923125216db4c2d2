//! One setting as a file has it, and its conversions. Errors give the name and line, and never the
//! value, which may be a secret.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use daytank_model::{Error, ErrorKind, Result};

#[derive(Clone)]
pub(super) struct Setting {
    pub(super) place: Place,
    /// The last part of its name.
    pub(super) key: String,
    /// Its whole name, such as `sets.reports.max_memory`.
    pub(super) name: String,
    pub(super) value: Value,
}

#[derive(Clone)]
pub(super) struct Place {
    pub(super) file: Arc<str>,
    pub(super) line: usize,
}

#[derive(Clone)]
pub(super) enum Value {
    Text(String),
    Integer(i128),
    Flag(bool),
    Section(Vec<Setting>),
    /// A kind of value that no setting takes.
    Other,
}

impl Place {
    pub(super) fn describe(&self, what: impl Display) -> String {
        format!("{}, line {}: {what}", self.file, self.line)
    }

    pub(super) fn error(&self, fault: impl Display) -> Error {
        Error::new(ErrorKind::Configuration, self.describe(fault))
    }
}

impl Setting {
    pub(super) fn error(&self, fault: impl Display) -> Error {
        self.place.error(format_args!("`{}` {fault}", self.name))
    }

    pub(super) fn unknown(&self, known: &str) -> Error {
        self.error(format_args!("is not a setting; here there are {known}"))
    }

    pub(super) fn text(&self) -> Result<&str> {
        match &self.value {
            Value::Text(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
                Err(self.error("is not valid UTF-8; save the file as UTF-8"))
            }
            Value::Text(text) => Ok(text),
            _ => Err(self.error("must be text in quotes")),
        }
    }

    /// The setting, to look its text up once users have registered their own names.
    pub(super) fn as_name(&self) -> Result<Self> {
        self.text().map(|_| self.clone())
    }

    pub(super) fn flag(&self) -> Result<bool> {
        match self.value {
            Value::Flag(flag) => Ok(flag),
            _ => Err(self.error("must be true or false, without quotes")),
        }
    }

    pub(super) fn section(&self) -> Result<&[Self]> {
        match &self.value {
            Value::Section(settings) => Ok(settings),
            _ => Err(self.error(format_args!("must be a section, such as [{}]", self.name))),
        }
    }

    pub(super) fn number<N: TryFrom<i128>>(&self, least: i128, most: i128) -> Result<N> {
        let number = match &self.value {
            Value::Integer(number) => Some(*number),
            Value::Text(text) => text.trim().parse().ok(),
            _ => None,
        };
        let number = number.filter(|number| (least..=most).contains(number));
        number.and_then(|number| number.try_into().ok()).ok_or_else(|| {
            self.error(format_args!("must be a whole number from {least} to {most}"))
        })
    }

    pub(super) fn count<N: TryFrom<i128>>(&self, least: i128) -> Result<N> {
        self.number(least, u32::MAX.into())
    }

    pub(super) fn bytes(&self) -> Result<u64> {
        let bytes = match &self.value {
            Value::Integer(bytes) => u64::try_from(*bytes).ok(),
            Value::Text(text) => text.trim().parse().ok().map(|bytesize::ByteSize(bytes)| bytes),
            _ => None,
        };
        bytes.ok_or_else(|| self.error("must be a number of bytes, or a size such as \"64 MiB\""))
    }

    /// A percentage as a fraction, which leaves something on either side.
    pub(super) fn share(&self) -> Result<f64> {
        let percent = self.text().ok().and_then(|text| text.trim().strip_suffix('%'));
        let percent = percent.and_then(|number| number.trim().parse::<f64>().ok());
        percent
            .map(|percent| percent / 100.0)
            .filter(|&share| share > 0.0 && share < 1.0)
            .ok_or_else(|| {
                self.error("must be a percentage above 0 and below 100, such as \"50%\"")
            })
    }

    pub(super) fn duration(&self) -> Result<Duration> {
        let span = self.text().ok().and_then(|text| humantime::parse_duration(text).ok());
        span.filter(|span| span.as_millis() > 0).ok_or_else(|| {
            self.error("must be a time of at least 1 ms, such as \"250ms\", \"30s\" or \"2h\"")
        })
    }

    /// What the setting's text stands for among `choices`. Case counts only between names that
    /// differ in nothing else.
    pub(super) fn choice<N: AsRef<str>, T>(
        &self,
        choices: impl IntoIterator<Item = (N, T)>,
    ) -> Result<T> {
        let plain = |name: &str| name.trim().to_lowercase().replace(['-', '_', ' '], "");
        let (text, mut names, mut alike) = (self.text()?, Vec::new(), Vec::new());
        for (name, choice) in choices {
            if name.as_ref() == text {
                return Ok(choice);
            } else if plain(name.as_ref()) == plain(text) {
                alike.push(choice);
            }
            names.push(format!("{:?}", name.as_ref()));
        }
        let names = if names.is_empty() { "none is defined".to_owned() } else { names.join(", ") };
        let only = alike.pop().filter(|_| alike.is_empty());
        only.ok_or_else(|| self.error(format_args!("is {text:?}, and must be one of: {names}")))
    }
}
