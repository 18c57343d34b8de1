//! Fetches what a task refers to, and rewrites the task with local paths and values in place of the references.
//!
//! Each attempt has a directory of its own for these files. A file keeps its name there, since programs go by a
//! name's extension: it is at `0/NAME`, or at `1/NAME` if another file has that name too.

use std::{
    collections::{BTreeMap, HashMap},
    fs,
    mem::take,
    path::{Path, PathBuf},
};

use limpet_artifacts::{Cache, Error, Loan, Result, Transfer, deliver, load_values, read_bytes};
use limpet_protocol::{
    Action, Checkpoint, MAX_CHECKPOINT_BYTES, PLACEHOLDER_ID_BYTES, PLACEHOLDER_PREFIX, Reference, Task, TaskFiles,
};
use serde_json::Value;
use tokio::task::JoinHandle;

use crate::{agent::Agent, workspaces::TemporaryDirectory};

/// The files that an attempt has been given. Dropping this deletes them.
#[derive(Default)]
pub struct Inputs {
    /// The JSON pointers to the paths in the task's input.
    pub pointers: Vec<String>,
    /// The reference that each path stands for.
    references: HashMap<String, Reference>,
    // The loans are declared first, so they end before their directory is deleted.
    loans: Vec<Loan>,
    directory: Option<TemporaryDirectory>,
}

impl Inputs {
    pub fn directory(&self) -> Option<&Path> {
        self.directory.as_ref().map(TemporaryDirectory::path)
    }

    /// Replaces each string that is the path of one of the files with the file's reference, since the path ends with
    /// the attempt. Returns whether there was any.
    pub fn restore_references(&self, value: &mut Value) -> bool {
        if self.references.is_empty() {
            return false;
        }
        let children: Vec<&mut Value> = match value {
            Value::String(path) => {
                let Some(reference) = self.references.get(path) else { return false };
                *value = reference.to_value();
                return true;
            }
            Value::Array(items) => items.iter_mut().collect(),
            Value::Object(fields) => fields.values_mut().collect(),
            _ => return false,
        };
        let mut has_any = false;
        for child in children {
            has_any |= self.restore_references(child);
        }
        has_any
    }

    /// Deletes the files in the background. The handle may be awaited or dropped.
    pub fn delete(self) -> Option<JoinHandle<()>> {
        drop(self.loans);
        self.directory.map(TemporaryDirectory::delete)
    }
}

/// Fetches a task's files, values and checkpoint, and rewrites the task to use them.
pub async fn fetch(agent: &Agent, task: &mut Task) -> Result<Inputs> {
    let is_needed =
        |files: &&TaskFiles| files.has_references || !files.in_text.is_empty() || files.checkpoint.is_some();
    let Some(TaskFiles { in_text, checkpoint, .. }) = task.files.as_deref().filter(is_needed).cloned() else {
        return Ok(Inputs::default());
    };
    let directory = agent.workspaces.temporary_directory();
    let mut input = take(&mut task.input);
    let fetched = agent.store.run(&task.token, move |transfer, cache| {
        let checkpoint = match checkpoint {
            Some(content) if content.size > MAX_CHECKPOINT_BYTES as u64 => Err(Error::Corrupt),
            other => other.map(|content| read_bytes(&transfer, &content).map(Checkpoint)).transpose(),
        };
        let checkpoint = checkpoint.map_err(|error| error.about("its checkpoint"))?;
        load_values(transfer, cache, &mut input)?;

        let mut layout = Layout::new(directory.path());
        let placeholders = layout.add_placeholders(&in_text);
        let mut pointers = Vec::new();
        localize(&mut input, &mut String::new(), &mut layout, &placeholders, &mut pointers);
        let references = layout.paths.iter().map(|(file, path)| (path.display().to_string(), file.clone())).collect();
        let loans = layout.deliver(transfer, cache)?;
        Ok((input, checkpoint, placeholders, Inputs { pointers, references, loans, directory: Some(directory) }))
    });
    let (input, checkpoint, placeholders, inputs) = fetched.await?;

    task.input = input;
    task.checkpoint = checkpoint.or(task.checkpoint.take());
    if let Action::Command(argv) = &mut task.action {
        argv.iter_mut().for_each(|argument| placeholders.replace_in(argument));
    }
    task.env.values_mut().for_each(|value| placeholders.replace_in(value));
    Ok(inputs)
}

/// Decides where each file goes.
struct Layout {
    top: PathBuf,
    paths: BTreeMap<Reference, PathBuf>,
    /// How many different files have each name. Names are in lowercase, as some file systems ignore case.
    counts: HashMap<String, usize>,
}

impl Layout {
    fn new(top: &Path) -> Self {
        Self { top: top.into(), paths: BTreeMap::new(), counts: HashMap::new() }
    }

    /// Returns the path for a file or a directory.
    fn add(&mut self, reference: Reference) -> Option<&Path> {
        let name = reference.name()?.to_owned();
        let path = self.paths.entry(reference).or_insert_with(|| {
            let count = self.counts.entry(name.to_lowercase()).or_default();
            let path = self.top.join(count.to_string()).join(name);
            *count += 1;
            path
        });
        Some(path)
    }

    fn add_placeholders(&mut self, in_text: &[Reference]) -> Placeholders {
        let mut directories = HashMap::new();
        for (position, reference) in in_text.iter().enumerate() {
            if let Some(directory) = self.add(reference.clone()).and_then(Path::parent) {
                directories.insert(reference.placeholder(position), directory.display().to_string());
            }
        }
        Placeholders(directories)
    }

    fn deliver(self, transfer: Transfer<'_>, cache: &Cache) -> Result<Vec<Loan>> {
        for number in 0..self.counts.into_values().max().unwrap_or(0) {
            let path = self.top.join(number.to_string());
            fs::create_dir_all(&path).map_err(Error::at(&path))?;
        }
        deliver(transfer, cache, &self.paths.into_iter().collect::<Vec<_>>())
    }
}

/// The directory that each placeholder in a task's text stands for.
struct Placeholders(HashMap<String, String>);

impl Placeholders {
    fn replace_in(&self, text: &mut String) {
        if self.0.is_empty() {
            return;
        }
        let mut replaced = String::new();
        let mut copied_to = 0;
        for (start, _) in text.match_indices(PLACEHOLDER_PREFIX) {
            let end = start + PLACEHOLDER_PREFIX.len() + PLACEHOLDER_ID_BYTES;
            if let Some(directory) = text.get(start..end).and_then(|placeholder| self.0.get(placeholder)) {
                replaced.extend([&text[copied_to..start], directory]);
                copied_to = end;
            }
        }
        *text = replaced + &text[copied_to..];
    }
}

/// Replaces the references and placeholders in the part of an input that is at `pointer`.
fn localize(
    value: &mut Value,
    pointer: &mut String,
    layout: &mut Layout,
    placeholders: &Placeholders,
    pointers: &mut Vec<String>,
) {
    if let Some(path) = Reference::parse(value).and_then(|reference| layout.add(reference)) {
        *value = path.display().to_string().into();
        pointers.push(pointer.clone());
        return;
    }
    let mut descend = |key: &str, child: &mut Value| {
        let length = pointer.len();
        pointer.extend(["/", &key.replace('~', "~0").replace('/', "~1")]);
        localize(child, pointer, layout, placeholders, pointers);
        pointer.truncate(length);
    };
    match value {
        Value::String(text) => placeholders.replace_in(text),
        Value::Object(fields) => fields.iter_mut().for_each(|(key, field)| descend(key, field)),
        Value::Array(items) => {
            // Large inputs are mostly lists of numbers, which need no pointer.
            for (index, item) in items.iter_mut().enumerate().filter(|(_, item)| !item.is_number()) {
                descend(&index.to_string(), item);
            }
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn file(name: &str, digest: &str) -> Value {
        let digest = format!("blake3:{}", digest.repeat(32));
        let at = format!("{}+0", "cd".repeat(16));
        json!({"$limpet.artifact": "file", "name": name, "size": 1, "digest": digest, "at": at})
    }

    #[test]
    fn each_file_keeps_its_name_and_gets_a_path_of_its_own() {
        let in_text = Reference::parse(&file("a.wav", "22")).unwrap();
        let unknown = in_text.placeholder(1);
        let mut input = json!({
            "a/b~": [7, file("a.wav", "11"), file("A.wav", "33"), file("a.wav", "11")],
            "text": format!("é --in={}/a.wav {unknown} limpetfile", in_text.placeholder(0)),
        });
        let mut layout = Layout::new(Path::new("/in"));
        let placeholders = layout.add_placeholders(&[in_text]);
        let mut pointers = Vec::new();
        localize(&mut input, &mut String::new(), &mut layout, &placeholders, &mut pointers);

        let text = format!("é --in=/in/0/a.wav {unknown} limpetfile");
        assert_eq!(input, json!({"a/b~": [7, "/in/1/a.wav", "/in/2/A.wav", "/in/1/a.wav"], "text": text}));
        assert_eq!(pointers, ["/a~1b~0/1", "/a~1b~0/2", "/a~1b~0/3"]);
    }
}
