//! Finds `assert` statements in Python source.

use std::sync::LazyLock;

use regex::Regex;

/// Matches a comment, a string or the keyword `assert`. Python allows that keyword only at the start of a statement.
static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
    let strings = r#""""(?:\\.|[^\\])*?"""|'''(?:\\.|[^\\])*?'''|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'"#;
    Regex::new(&format!(r"(?s)#[^\n]*|{strings}|\bassert\b")).expect("it is valid")
});

pub fn first_line(source: &str) -> Option<usize> {
    let found = TOKEN.find_iter(source).find(|token| token.as_str() == "assert")?;
    Some(source[..found.start()].matches('\n').count() + 1)
}

#[cfg(test)]
mod tests {
    use super::first_line;

    #[test]
    fn only_a_statement_counts() {
        let others = "\"\"\"We\nassert \"it\".\"\"\"\n# assert\nx = 'assert', \"\\\" assert\"\nassert_close(x); t.assertTrue(x)\n";
        assert_eq!(first_line(others), None);
        for statement in ["assert x", "    assert(x)", "if x: assert y", "x = '#'; assert x"] {
            assert_eq!(first_line(&format!("{others}{statement}\r\n")), Some(6), "{statement}");
        }
    }
}
