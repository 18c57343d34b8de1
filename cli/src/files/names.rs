//! Names the downloaded files of one step, so that none takes another's place.

use std::collections::{HashMap, HashSet};

use limpet_protocol::{Located, is_file_name};

/// Returns a name for each file: its own or, if others share that, its own after the keys and indexes that tell them
/// apart, as in `train-data.csv` and `07-clip.srt`.
pub fn unique_names(files: &[Located]) -> Vec<String> {
    let own_name = |file: &Located| file.reference.name().unwrap_or_default().to_string();
    // Some file systems ignore case.
    let mut namesakes = HashMap::<String, Vec<&Located>>::new();
    for file in files {
        namesakes.entry(own_name(file).to_lowercase()).or_default().push(file);
    }
    let shared_keys: HashMap<_, _> = namesakes.iter().map(|(name, files)| (name, shared_keys(files))).collect();

    let mut taken = HashSet::new();
    let unique_name = |(position, file): (usize, &Located)| {
        let own = own_name(file);
        let shared = &shared_keys[&own.to_lowercase()];
        let own_keys = file.path.iter().enumerate().filter(|(depth, _)| !shared.contains(depth));
        let mut name = own_keys.map(|(_, key)| key.as_str()).chain([own.as_str()]).collect::<Vec<_>>().join("-");
        // A key can be any text, and the result can be too long or another file's own name.
        let mut number = position;
        while !is_file_name(&name) || taken.contains(&name.to_lowercase()) {
            name = format!("{number}-{}", &own[own.ceil_char_boundary(own.len().saturating_sub(230))..]);
            number += 1;
        }
        taken.insert(name.to_lowercase());
        name
    };
    files.iter().enumerate().map(unique_name).collect()
}

/// Returns the depths at which the paths of all the files have the same key.
fn shared_keys(files: &[&Located]) -> HashSet<usize> {
    let first = files.first().map(|file| file.path.as_slice()).unwrap_or_default();
    (0..first.len()).filter(|depth| files.iter().all(|file| file.path.get(*depth) == first.get(*depth))).collect()
}

#[cfg(test)]
mod tests {
    use limpet_protocol::{Content, Digest, Place, Reference, locate_references};
    use serde_json::{Value, json};

    use super::*;

    fn file(name: &str) -> Value {
        let content = Content { size: 0, digest: Digest([0; 32]), at: Place::default() };
        Reference::File { name: name.into(), content, executable: false }.to_value()
    }

    fn names(value: Value) -> Vec<String> {
        unique_names(&locate_references(&value, &[]))
    }

    #[test]
    fn files_with_one_name_are_told_apart_by_their_keys_and_indexes() {
        assert_eq!(names(json!({"out": [file("a.srt"), null, file("A.srt"), file("b")]})), ["0-a.srt", "2-A.srt", "b"]);
        assert_eq!(names(json!({"test": file("d.csv"), "train": file("d.csv")})), ["test-d.csv", "train-d.csv"]);
        assert_eq!(names(json!(vec![json!({"log": file("l")}); 11]))[..2], ["00-l", "01-l"]);
    }

    #[test]
    fn a_key_cannot_make_a_path_or_take_the_name_of_another_file() {
        assert_eq!(names(json!({"../up": file("a"), "b": file("a"), "c": file("b-a")})), ["0-a", "b-a", "2-b-a"]);
        assert!(names(json!([file(&"n".repeat(255)), file(&"n".repeat(255))])).iter().all(|name| is_file_name(name)));
    }
}
