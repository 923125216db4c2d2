//! The messages that the troubleshooting page quotes are ones that the libraries have.

use std::fs;

use pulldown_cmark::{Event, Tag, TagEnd};

use crate::page::{Page, files_under, name_of, root};

/// The code in the first column of each table whose first heading is "Message".
fn quoted(page: &Page) -> Vec<String> {
    let (mut messages, mut column, mut is_in_head, mut is_of_messages) = (vec![], 0, false, false);
    for (event, _) in page.events() {
        match event {
            Event::Start(Tag::TableHead) => (column, is_in_head) = (0, true),
            Event::Start(Tag::TableRow) => (column, is_in_head) = (0, false),
            Event::Start(Tag::TableCell) => column += 1,
            Event::End(TagEnd::Table) => (column, is_in_head) = (0, false),
            Event::Text(text) if column == 1 && is_in_head => is_of_messages = &*text == "Message",
            Event::Code(code) if column == 1 && is_of_messages => messages.push(code.into_string()),
            _ => {}
        }
    }
    messages
}

/// The libraries' source, with strings that go on over several lines joined.
fn source() -> String {
    let files = files_under(&root().join("crates")).unwrap();
    let files = files.iter().filter(|path| name_of(path).contains("/src/"));
    let text: String = files.filter_map(|path| fs::read_to_string(path).ok()).collect();
    text.replace("\r\n", "\n").split("\\\n").map(str::trim_start).collect()
}

#[test]
fn every_quoted_message_is_in_the_source() {
    let source = source();
    let mut messages = Vec::from_iter(Page::all().unwrap().iter().flat_map(quoted));
    assert!(messages.len() > 20, "only {messages:?} were found");
    // An ellipsis stands for a name or a number.
    messages.retain(|message| !message.split('…').all(|part| source.contains(part.trim())));
    assert!(messages.is_empty(), "no library says this:\n{}", messages.join("\n"));
}
