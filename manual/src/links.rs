//! Links between pages, and mentions of pages in the source.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use pulldown_cmark::{Event, Tag, TagEnd};

use crate::page::{Page, files_under, name_of, root};

/// Where each link and image of a page leads, with its line. Other sites are left out.
fn links(page: &Page) -> Vec<(String, usize)> {
    let links = page.events().filter_map(|(event, line)| match event {
        Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
            Some((dest_url.into_string(), line))
        }
        _ => None,
    });
    links.filter(|(target, _)| !target.contains("://")).collect()
}

/// The anchors that GitHub gives to a page's headings.
fn anchors(page: &Page) -> HashSet<String> {
    let (mut anchors, mut heading) = (HashSet::new(), String::new());
    for (event, _) in page.events() {
        match event {
            Event::Start(Tag::Heading { .. }) => heading.clear(),
            Event::Text(text) | Event::Code(text) => heading += &text,
            Event::End(TagEnd::Heading(_)) => {
                let mut plain = heading.to_lowercase().replace(' ', "-");
                plain.retain(|c| c.is_alphanumeric() || "-_".contains(c));
                let (mut anchor, mut repeats) = (plain.clone(), 0);
                while !anchors.insert(anchor) {
                    repeats += 1;
                    anchor = format!("{plain}-{repeats}");
                }
            }
            _ => {}
        }
    }
    anchors
}

/// Whether a link in the file `from` leads to a file, and to a heading if it names one.
fn leads_somewhere(from: &Path, target: &str) -> bool {
    let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
    let path = if file.is_empty() { from.into() } else { from.with_file_name(file) };
    let has_anchor = |text: String| anchors(&Page::new(file, &text)).contains(anchor);
    if anchor.is_empty() { path.exists() } else { fs::read_to_string(path).is_ok_and(has_anchor) }
}

/// The pages that a line of source names, each with its anchor if it has one.
fn mentions(line: &str) -> impl Iterator<Item = &str> {
    let words = line.split(|c: char| !c.is_alphanumeric() && !"/.#-_".contains(c));
    let words = words.filter(|word| !word.starts_with("//") && word.contains(".md"));
    words.filter_map(|word| Some(word[word.find("docs/")?..].trim_end_matches('.')))
}

#[test]
fn every_link_leads_somewhere() {
    let mut broken = Vec::new();
    for page in Page::all().unwrap() {
        for (target, line) in links(&page) {
            if !leads_somewhere(&root().join(page.name()), &target) {
                broken.push(format!("{}:{line}: {target}", page.name()));
            }
        }
    }
    assert!(broken.is_empty(), "these links lead nowhere:\n{}", broken.join("\n"));
}

#[test]
fn every_page_that_the_source_names_exists() {
    let (mut found, mut broken) = (0, Vec::new());
    for path in files_under(&root()).unwrap() {
        // Some fixtures are not text.
        let Ok(text) = fs::read_to_string(&path) else { continue };
        for (line, number) in text.lines().zip(1..) {
            for target in mentions(line) {
                found += 1;
                if !leads_somewhere(&root().join("README.md"), target) {
                    broken.push(format!("{}:{number}: {target}", name_of(&path)));
                }
            }
        }
    }
    assert!(found > 0);
    assert!(broken.is_empty(), "these name no page or heading:\n{}", broken.join("\n"));
}

#[test]
fn the_readme_lists_every_page() {
    let pages = Page::all().unwrap();
    let listed = links(pages.iter().find(|page| page.name() == "README.md").unwrap());
    for name in pages.iter().map(Page::name).filter(|name| *name != "README.md") {
        assert!(listed.iter().any(|(target, _)| target == name), "README.md leaves out {name}");
    }
}

#[test]
fn headings_get_githubs_anchors() {
    let page = Page::new("a.md", "# 1. One `get_by`, or two\n## The store's\n## The store's\n");
    let expected = ["1-one-get_by-or-two", "the-stores", "the-stores-1"];
    assert_eq!(anchors(&page), expected.map(String::from).into());
}

#[test]
fn a_missing_file_or_heading_is_noticed() {
    let check = |target| leads_somewhere(&root().join("README.md"), target);
    assert!(check("#daytank") && check("CONTRIBUTING.md#rules") && check("docs"));
    assert!(!check("#rules") && !check("CONTRIBUTING.md#daytank") && !check("NOTHING.md"));
}

#[test]
fn mentions_are_cut_out_of_sentences() {
    let site = "https://example.org/docs";
    let line = &format!(r#"fail("see docs/tables.md#models."); // Unlike {site}/a.md"#);
    assert_eq!(mentions(line).next(), Some("docs/tables.md#models"));
    assert_eq!(mentions(line).count(), 1);
}
