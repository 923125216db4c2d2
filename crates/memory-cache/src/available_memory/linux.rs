//! The memory available on Linux: the least that the machine, or any control group that the process
//! is in, has left. The page cache counts as available, since the kernel gives it up on demand.

use std::path::{Path, PathBuf};

/// Gives the text of a file.
type Read<'a> = &'a dyn Fn(&Path) -> Option<String>;

/// The names that one version of control groups uses.
struct Version {
    filesystem: &'static str,
    /// What lists the memory controller among a hierarchy's. Version 2 has only one hierarchy.
    controller: Option<&'static str>,
    limits: &'static [&'static str],
    usage: &'static str,
    page_cache: [&'static str; 2],
}

const VERSIONS: [Version; 2] = [
    Version {
        filesystem: "cgroup",
        controller: Some("memory"),
        limits: &["memory.limit_in_bytes"],
        usage: "memory.usage_in_bytes",
        page_cache: ["total_inactive_file", "total_active_file"],
    },
    Version {
        filesystem: "cgroup2",
        controller: None,
        limits: &["memory.max", "memory.high"],
        usage: "memory.current",
        page_cache: ["inactive_file", "active_file"],
    },
];

pub(super) fn available(read: Read<'_>) -> Option<u64> {
    let [machine, groups, mounts] = ["/proc/meminfo", "/proc/self/cgroup", "/proc/self/mountinfo"]
        .map(|path| read(Path::new(path)).unwrap_or_default());
    let in_groups = VERSIONS.iter().filter_map(|version| {
        let (top, own) = version.locate(&groups, &mounts)?;
        let folders = own.ancestors().take_while(|folder| folder.starts_with(&top));
        folders.filter_map(|folder| version.room(folder, read)).min()
    });
    in_groups.chain(field(&machine, "MemAvailable:").map(|kib| kib.saturating_mul(1024))).min()
}

impl Version {
    /// The folders of the highest group that can be seen, and of the process's own.
    fn locate(&self, groups: &str, mounts: &str) -> Option<(PathBuf, PathBuf)> {
        let lists = |names: &str, name| names.split(',').any(|listed| listed == name);
        let group = groups.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
            lists(controllers, self.controller.unwrap_or("")).then_some(Path::new(path))
        })?;
        let places = mounts.lines().filter_map(|line| {
            let (place, kind) = line.split_once(" - ")?;
            let (mut place, mut kind) = (place.split(' ').skip(3), kind.split(' '));
            let (filesystem, options) = (kind.next()?, kind.nth(1)?);
            let is_ours = filesystem == self.filesystem
                && self.controller.is_none_or(|controller| lists(options, controller));
            let (root, top) =
                is_ours.then_some((unescape(place.next()?), unescape(place.next()?)))?;
            // A container may be told a path that lies outside what it has mounted.
            let own = group.strip_prefix(root).ok().filter(|own| !own.starts_with(".."));
            Some((own.is_none(), top.join(own.unwrap_or(Path::new(""))), top))
        });
        places.min_by_key(|(is_a_guess, ..)| *is_a_guess).map(|(_, own, top)| (top, own))
    }

    /// What the group in this folder has left, if it has a limit.
    fn room(&self, folder: &Path, read: Read<'_>) -> Option<u64> {
        let number = |name: &str| read(&folder.join(name))?.trim().parse::<u64>().ok();
        let limit = self.limits.iter().filter_map(|name| number(name)).min()?;
        let stat = read(&folder.join("memory.stat")).unwrap_or_default();
        let page_cache = self.page_cache.iter().filter_map(|name| field(&stat, name));
        Some(limit.saturating_sub(page_cache.fold(number(self.usage)?, u64::saturating_sub)))
    }
}

/// The number on the line that starts with the word `name`.
fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        (words.next()? == name).then(|| words.next()?.parse().ok())?
    })
}

/// A path in the list of mounts has its spaces and backslashes in octal.
fn unescape(path: &str) -> PathBuf {
    path.replace("\\040", " ").replace("\\134", "\\").into()
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    const MACHINE: (&str, &str) = ("/proc/meminfo", "MemFree: 1 kB\nMemAvailable:   100 kB\n");
    const V2: (&str, &str) = (
        "/proc/self/mountinfo",
        "20 1 8:1 / / rw - ext4 /dev/sda rw\n30 20 0:26 / /cg rw shared:4 - cgroup2 cgroup2 rw\n",
    );

    fn available(files: &[(&str, &str)]) -> Option<u64> {
        let find = |path: &Path| files.iter().find(|(name, _)| Path::new(name) == path);
        super::available(&|path| find(path).map(|(_, text)| text.to_string()))
    }

    #[test]
    fn the_machine_counts_unless_a_group_has_less() {
        let with_limit = |limit| {
            let (group, usage) = (("/proc/self/cgroup", "0::/\n"), ("/cg/memory.current", "50\n"));
            available(&[MACHINE, V2, group, usage, ("/cg/memory.max", limit)])
        };
        let rooms = ["max\n", "999999\n", "80\n", "40\n"].map(with_limit);
        assert_eq!(rooms, [102_400, 102_400, 30, 0].map(Some));
        assert_eq!((available(&[MACHINE]), available(&[])), (Some(102_400), None));
    }

    #[test]
    fn the_tightest_group_above_counts_less_its_page_cache() {
        let files = [
            MACHINE,
            V2,
            ("/proc/self/cgroup", "0::/pod/app:1\n"),
            ("/cg/pod/app:1/memory.max", "5000"),
            ("/cg/pod/app:1/memory.current", "1000"),
            ("/cg/pod/memory.max", "9000"),
            ("/cg/pod/memory.high", "8000"),
            ("/cg/pod/memory.current", "7000"),
            ("/cg/pod/memory.stat", "file 900\ninactive_file 200\nactive_file 30\n"),
        ];
        assert_eq!((available(&files), available(&files[..5])), (Some(1_230), Some(4_000)));
    }

    #[test]
    fn version_1_is_found_on_a_host_and_in_a_container() {
        for (root, group, folder) in [
            ("/", "/docker/a", "/v 1/docker/a"),
            ("/docker/a", "/docker/a", "/v 1"),
            ("/docker/a", "/docker/a/job", "/v 1/job"),
            ("/docker/a", "/", "/v 1"),
        ] {
            let mounts = format!(
                "{}31 20 0:27 / /cpu rw - cgroup cgroup rw,cpu\n\
                 32 20 0:28 {root} /v\\0401 rw - cgroup cgroup rw,memory\n",
                V2.1
            );
            let groups = format!("5:cpu:/other\n4:memory:{group}\n0::/\n");
            let [limit, usage, stat] = ["limit_in_bytes", "usage_in_bytes", "stat"]
                .map(|name| format!("{folder}/memory.{name}"));
            let files = [
                MACHINE,
                (V2.0, &mounts),
                ("/proc/self/cgroup", &groups),
                (&limit, "1000"),
                (&usage, "700"),
                (&stat, "inactive_file 1\ntotal_inactive_file 50\n"),
            ];
            assert_eq!(available(&files), Some(350), "{group} under {root}");
        }
    }
}
