//! Making a program of a page's snippets. The build script shares this file.

use pulldown_cmark::{CodeBlockKind, Event, Tag, TagEnd};

use crate::page::Page;

/// A block must be marked as one of these or as plain `rust`, so that no snippet can opt out.
const OTHER_LANGUAGES: &[&str] = &["json", "properties", "sh", "sql", "text", "toml"];

/// One block expression, in which each snippet sees what the earlier ones declared.
///
/// Every line keeps its number, so the compiler's errors point into the page.
pub(crate) fn program(page: &Page) -> String {
    let (mut code, mut depth, mut is_in_rust) = (String::from("{"), 1, false);
    for (event, line) in page.events() {
        match event {
            Event::Start(Tag::CodeBlock(kind)) => {
                code += &"\n".repeat(line.saturating_sub(code.matches('\n').count() + 1));
                match kind {
                    CodeBlockKind::Fenced(mark) if &*mark == "rust" => {
                        code += "{\n";
                        (depth, is_in_rust) = (depth + 1, true);
                    }
                    CodeBlockKind::Fenced(mark) if OTHER_LANGUAGES.contains(&&*mark) => {}
                    _ => {
                        let others = OTHER_LANGUAGES.join(", ");
                        let fault = format!("mark this block as plain rust, or one of: {others}");
                        code += &format!("compile_error!({fault:?});");
                    }
                }
            }
            Event::Text(text) if is_in_rust => code += &text,
            Event::End(TagEnd::CodeBlock) => is_in_rust = false,
            _ => {}
        }
    }
    code + &"}".repeat(depth)
}

#[test]
fn snippets_nest_and_keep_their_lines() {
    let text = "# A\n```rust\nlet a = 1;\n```\n```sh\nls\n```\n- b\n  ```rust\n  a;\n  ```\n";
    assert_eq!(program(&Page::new("a.md", text)), "{\n{\nlet a = 1;\n\n\n\n\n\n{\na;\n}}}");
}

#[test]
fn a_block_that_would_escape_the_compiler_is_an_error() {
    for mark in ["rust,ignore", "rust ignore", "ignore", "rust,compile_fail", "rs", "Rust", ""] {
        let page = Page::new("a.md", &format!("```{mark}\nwrong\n```\n"));
        assert!(program(&page).contains("compile_error!"), "{mark}");
    }
    assert!(program(&Page::new("a.md", "Text\n\n    indented\n")).contains("compile_error!"));
}
