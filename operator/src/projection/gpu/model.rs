//! Parses GPU product names.

const BRANDS: [&str; 9] = ["amd", "geforce", "grid", "instinct", "intel", "nvidia", "quadro", "radeon", "tesla"];
/// Suffixes that follow the model number and denote a different card.
const EDITIONS: [&str; 5] = ["ada", "super", "ti", "xt", "xtx"];

fn words(name: &str) -> impl Iterator<Item = &str> {
    name.split(['-', '_', ' ']).filter(|word| !word.is_empty())
}

fn is_one_of(list: &[&str], word: &str) -> bool {
    list.iter().any(|listed| listed.eq_ignore_ascii_case(word))
}

/// Returns the model in a product name: the words up to the model number and its edition, without brands.
///
/// `NVIDIA-A100-SXM4-40GB` gives `A100`, and `NVIDIA GeForce RTX 3080 Ti` gives `RTX-3080-TI`.
pub fn short_name(product: &str) -> Option<String> {
    let words: Vec<_> = words(product).filter(|word| !is_one_of(&BRANDS, word) && *word != "SHARED").collect();
    let model_number = words.iter().position(|word| word.contains(|c: char| c.is_ascii_digit()));
    let length = match model_number {
        Some(index) => {
            let editions = words[index + 1..].iter().take_while(|word| is_one_of(&EDITIONS, word)).count();
            index + 1 + editions
        }
        None => words.len(),
    };
    Some(words[..length].join("-").to_ascii_uppercase()).filter(|name| !name.is_empty())
}

/// Returns the memory size in MiB from a word such as the `80gb` of `nvidia-a100-80gb` or of the profile `7g.80gb`.
pub fn size_in_name(name: &str) -> Option<u64> {
    let name = name.to_ascii_lowercase();
    let gib = name.split(['-', '_', ' ', '.', '+']).find_map(|word| word.strip_suffix("gb")?.parse::<u64>().ok())?;
    gib.checked_mul(1024).filter(|mib| *mib > 0)
}
