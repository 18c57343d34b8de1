//! Detection of invisible characters, which text copied from a chat or a web page often contains.

const NAMES: [(char, &str); 16] = [
    ('\u{a0}', "a no-break space"),
    ('\u{ad}', "a soft hyphen"),
    ('\u{2002}', "an en space"),
    ('\u{2003}', "an em space"),
    ('\u{2009}', "a thin space"),
    ('\u{200b}', "a zero-width space"),
    ('\u{200c}', "a zero-width non-joiner"),
    ('\u{200d}', "a zero-width joiner"),
    ('\u{200e}', "a left-to-right mark"),
    ('\u{200f}', "a right-to-left mark"),
    ('\u{2028}', "a line separator"),
    ('\u{2029}', "a paragraph separator"),
    ('\u{202f}', "a narrow no-break space"),
    ('\u{2060}', "a word joiner"),
    ('\u{3000}', "an ideographic space"),
    ('\u{feff}', "a byte order mark"),
];

/// Describes the first invisible character in the text, as in `an invisible character, U+00A0 (a no-break space)`.
///
/// It also finds a character that a message has escaped, as in `\u{a0}`.
pub fn name_invisible(text: &str) -> Option<String> {
    let escaped = text.split("\\u{").skip(1).filter_map(|rest| {
        let digits = rest.split_once('}')?.0;
        char::from_u32(u32::from_str_radix(digits, 16).ok()?)
    });
    let found = text.chars().chain(escaped).find(|character| is_invisible(*character))?;
    let name = NAMES.iter().find(|(character, _)| *character == found).map(|(_, name)| format!(" ({name})"));
    Some(format!("an invisible character, U+{:04X}{}", u32::from(found), name.unwrap_or_default()))
}

fn is_invisible(character: char) -> bool {
    let is_formatting = matches!(
        character,
        '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}'
    );
    !character.is_ascii_whitespace() && (is_formatting || character.is_whitespace() || character.is_control())
}
