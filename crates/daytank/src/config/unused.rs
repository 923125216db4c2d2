//! Warns of sections that no cache takes, as a misspelt one never is.
//!
//! Caches are named in code, at any time. So a section is suspect once a cache with a similar name
//! finds none, and is known to be unused only at the end.

use parking_lot::Mutex;

use super::setting::Setting;

/// The `[tables.NAME]`, `[sets.NAME]` or `[queries.NAME]` sections that are still to be taken or warned of.
#[derive(Default)]
pub(super) struct Unused(Mutex<Vec<Setting>>);

impl Unused {
    pub(super) fn expect(&self, section: &Setting) {
        self.0.lock().push(section.clone());
    }

    /// Notes that a cache with this name is being built.
    pub(super) fn take(&self, name: &str, has_section: bool) {
        let is_near = |key: &str| {
            let typos = strsim::osa_distance(&key.to_lowercase(), &name.to_lowercase());
            typos <= (name.chars().count() / 3).clamp(1, 3)
        };
        let is_meant =
            |it: &mut Setting| if has_section { it.key == name } else { is_near(&it.key) };
        let meant = Vec::from_iter(self.0.lock().extract_if(.., is_meant));
        for section in meant.iter().filter(|_| !has_section) {
            let warning =
                format_args!("is unused so far, and {name:?} has no section: is it misspelt?");
            log::warn!("{}", section.error(warning));
        }
    }
}

impl Drop for Unused {
    fn drop(&mut self) {
        for section in self.0.get_mut() {
            log::warn!("{}", section.error("was never used: no cache had that name"));
        }
    }
}
