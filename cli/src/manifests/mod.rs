//! Loads manifests from files. It accepts every form that kubectl accepts, and some that kubectl does not.

pub mod check;
mod lines;
mod text;
pub mod warnings;

use std::{
    fmt, fs,
    io::{self, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow, bail, ensure};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::Resource;
use limpet_crds::{FieldError, Workflow, did_you_mean, labels, name_invisible, read};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use self::lines::Origin;

const KINDS: [&str; 6] = ["Emission", "Trigger", "Worker", "WorkerPool", "Workflow", "WorkflowTemplate"];
/// The size limit of a file. Parsing takes several times the file's size in memory, and Kubernetes stores no object
/// over 1.5 MiB.
const MAX_FILE_BYTES: u64 = 64 << 20;

/// One Kubernetes object, with the file and position that it was read from.
#[derive(Clone, Debug)]
pub struct Manifest {
    pub file: PathBuf,
    pub api_version: String,
    pub kind: String,
    pub metadata: ObjectMeta,
    pub object: Value,
    origin: Origin,
}

impl fmt::Display for Manifest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {} {}", self.file.display(), self.kind, self.name())
    }
}

impl Manifest {
    /// Reads the object's type and metadata. For Limpet's own kinds, it also validates the top-level fields.
    fn new(file: &Path, origin: Origin, object: Value) -> anyhow::Result<Self> {
        let invalid =
            |FieldError { path, problem }| anyhow!("{}: {path}: {problem}", file_and_line(file, &origin, &path));
        ensure!(
            object.is_object(),
            "{}: a manifest must be a mapping with apiVersion, kind and metadata",
            file.display()
        );
        let missing = |field: &str| {
            anyhow!(
                "{}: {field} is missing{}",
                file_and_line(file, &origin, field),
                text::invisible_character_hint(&origin.text)
            )
        };
        let text = |field: &str| object[field].as_str().map(String::from).ok_or_else(|| missing(field));
        let kind = text("kind")?;
        let api_version = text("apiVersion")?;
        let metadata: ObjectMeta =
            read("metadata", object.get("metadata").ok_or_else(|| missing("metadata"))?).map_err(invalid)?;
        if metadata.name.is_none() && metadata.generate_name.is_none() {
            return Err(missing("metadata.name"));
        }
        let manifest = Self { file: file.into(), api_version, kind, metadata, object, origin };
        if manifest.is_limpet_kind() {
            manifest.check_top_level().map_err(|error| manifest.error_at(error))?;
        }
        Ok(manifest)
    }

    /// Builds the manifest of a Workflow that runs the template, for `--template`.
    pub fn for_template(template: &str) -> anyhow::Result<Self> {
        crate::cluster::check_name(template)?;
        let stem = template[..template.len().min(57)].trim_end_matches(['.', '-']);
        let metadata = json!({"generateName": format!("{stem}-")});
        let object = json!({
            "apiVersion": Workflow::api_version(&()),
            "kind": "Workflow",
            "metadata": metadata,
            "spec": {"template": template},
        });
        Self::new(Path::new("--template"), Origin::default(), object)
    }

    /// Converts a field error to a message with its file and line. For an unknown field, it suggests a similar one.
    pub fn error_at(&self, FieldError { path, mut problem }: FieldError) -> anyhow::Error {
        if problem.starts_with("unknown field") {
            let (parent, field) = path.rsplit_once('.').unwrap_or(("", &path));
            problem += &did_you_mean(field, limpet_crds::field_names(&self.kind, parent).iter().map(String::as_str));
        }
        // The field's line can have an invisible character in a value that the message does not quote.
        if name_invisible(&format!("{path} {problem}")).is_none()
            && let Some(character) = self.origin.text_of(&path).and_then(name_invisible)
        {
            problem = format!("{problem}; the line contains {character}");
        }
        anyhow!(self.locate(&FieldError { path, problem }))
    }

    /// Formats a field error with its file, line and object.
    fn locate(&self, FieldError { path, problem }: &FieldError) -> String {
        format!("{}: {} {}: {path}: {problem}", file_and_line(&self.file, &self.origin, path), self.kind, self.name())
    }

    fn name(&self) -> &str {
        self.metadata.name.as_ref().or(self.metadata.generate_name.as_ref()).map_or("", String::as_str)
    }

    /// Validates the names of the top-level fields, and the values of `apiVersion`, `kind` and `metadata.name`.
    fn check_top_level(&self) -> Result<(), FieldError> {
        let known = ["apiVersion", "kind", "metadata", "spec", "status"];
        let fields = self.object.as_object().into_iter().flat_map(|fields| fields.keys());
        let version = Workflow::api_version(&());
        let name = self.metadata.name.clone().or_else(|| Some(format!("{}x", self.metadata.generate_name.as_ref()?)));
        if let Some(unknown) = fields.into_iter().find(|field| !known.contains(&field.as_str())) {
            Err(FieldError::new(unknown, "unknown field"))
        } else if self.api_version != version {
            Err(FieldError::new("apiVersion", format!("must be {version}")))
        } else if !KINDS.contains(&self.kind.as_str()) {
            Err(FieldError::new(
                "kind",
                format!("{version} has no kind {}{}", self.kind, did_you_mean(&self.kind, KINDS)),
            ))
        } else if !name.is_some_and(|name| labels::is_object_name(&name)) {
            Err(FieldError::new("metadata.name", "use up to 253 lower-case letters, digits, '-' and '.'"))
        } else {
            Ok(())
        }
    }

    /// Returns whether the object belongs to Limpet's API group.
    pub fn is_limpet_kind(&self) -> bool {
        self.api_version.split('/').next() == Some(&Workflow::group(&()))
    }

    /// Returns whether the object is of the Limpet kind `K`.
    pub fn is<K: Resource<DynamicType = ()>>(&self) -> bool {
        self.is_limpet_kind() && self.kind == K::kind(&())
    }

    /// Deserializes the object's spec.
    pub fn spec<T: DeserializeOwned>(&self) -> anyhow::Result<T> {
        read("spec", &without_empty_fields(&self.object["spec"])).map_err(|error| self.error_at(error))
    }
}

/// Returns FILE:LINE for the field at `path`, or only FILE if the line is unknown.
fn file_and_line(file: &Path, origin: &Origin, path: &str) -> String {
    format!("{}{}", file.display(), origin.line_of(path).map(|line| format!(":{line}")).unwrap_or_default())
}

/// Removes null fields such as an empty `dependsOn:`, as the API server does. Inside a user's data, null is a value and
/// is kept.
fn without_empty_fields(value: &Value) -> Value {
    let is_data = |key: &str| matches!(key, "params" | "input" | "data" | "paramsSchema");
    match value {
        Value::Array(items) => items.iter().map(without_empty_fields).collect(),
        Value::Object(fields) => (fields.iter().filter(|(_, field)| !field.is_null()))
            .map(|(key, field)| (key.clone(), if is_data(key) { field.clone() } else { without_empty_fields(field) }))
            .collect(),
        other => other.clone(),
    }
}

/// Loads the manifests from `sources`, or returns the first error. Each source is a file, a directory of files, or `-`
/// for standard input.
pub fn load(sources: &[PathBuf]) -> anyhow::Result<Vec<Manifest>> {
    let (manifests, problems) = load_all(sources);
    match problems.into_iter().next() {
        Some(problem) => Err(problem),
        None => Ok(manifests),
    }
}

/// Like [`load`], but continues past a file that cannot be read, and returns all errors with the manifests.
pub fn load_all(sources: &[PathBuf]) -> (Vec<Manifest>, Vec<anyhow::Error>) {
    let mut manifests = Vec::new();
    let mut problems = Vec::new();
    let unreadable = |path: &Path| format!("cannot read {}", path.display());
    for source in sources {
        let files = match files_in(source).with_context(|| unreadable(source)) {
            Ok(files) => files,
            Err(problem) => {
                problems.push(problem);
                continue;
            }
        };
        for file in files {
            match read_file(&file).with_context(|| unreadable(&file)).and_then(|bytes| parse(&file, &bytes)) {
                Ok(found) => manifests.extend(found),
                Err(problem) => problems.push(problem),
            }
        }
    }
    if manifests.is_empty() && problems.is_empty() {
        problems.push(anyhow!("the files contain no manifests"));
    }
    (manifests, problems)
}

/// Returns the JSON and YAML files of a directory, sorted and without hidden files. Any other source is returned as it
/// is.
fn files_in(source: &Path) -> io::Result<Vec<PathBuf>> {
    if !source.is_dir() {
        return Ok(vec![source.into()]);
    }
    let mut files = fs::read_dir(source)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    files.retain(|file| {
        let is_hidden = file.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        let extension = file.extension().unwrap_or_default();
        !is_hidden
            && file.is_file()
            && ["json", "yaml", "yml"].iter().any(|known| extension.eq_ignore_ascii_case(known))
    });
    files.sort();
    Ok(files)
}

/// Reads a file, or standard input for `-`, and enforces the size limit.
fn read_file(file: &Path) -> anyhow::Result<Vec<u8>> {
    let too_large = || format!("the file is larger than the limit of {} MiB for manifests", MAX_FILE_BYTES >> 20);
    let source: Box<dyn Read> = if file == Path::new("-") {
        Box::new(io::stdin())
    } else {
        ensure!(fs::metadata(file)?.len() <= MAX_FILE_BYTES, too_large());
        Box::new(fs::File::open(file)?)
    };
    // A pipe has no size, so the limit is also enforced while reading.
    let mut bytes = Vec::new();
    source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, too_large());
    Ok(bytes)
}

/// Parses the manifests in a file. A List or an array gives one manifest for each item.
fn parse(file: &Path, bytes: &[u8]) -> anyhow::Result<Vec<Manifest>> {
    let mut manifests = Vec::new();
    let text: std::sync::Arc<str> = text::decode(bytes).with_context(|| file.display().to_string())?.into();
    let documents = text::documents(&text).with_context(|| file.display().to_string())?;
    for (number, mut document) in documents.into_iter().enumerate() {
        let origin = |prefix| Origin { text: text.clone(), document: number, prefix };
        let is_list =
            document["kind"].as_str().is_some_and(|kind| kind.ends_with("List")) && document.get("items").is_some();
        let content = if is_list { document["items"].take() } else { document };
        match content {
            Value::Null => {}
            Value::Array(items) => {
                for (index, object) in items.into_iter().enumerate() {
                    let prefix = format!("{}[{index}]", if is_list { ".items" } else { "" });
                    manifests.push(Manifest::new(file, origin(prefix), object)?);
                }
            }
            _ if is_list => bail!("{}: a List's items must be a list", file.display()),
            object => manifests.push(Manifest::new(file, origin(String::new()), object)?),
        }
    }
    Ok(manifests)
}

#[cfg(test)]
mod tests {
    use limpet_crds::WorkflowSpec;

    use super::*;

    const CLEAN: &str = "apiVersion: limpet.dev/v1alpha1\nkind: Workflow\nmetadata: {name: a}\nspec:\n  params: {city: Zürich}\n  steps:\n    - name: s\n      script: |\n        one\n        two\n";

    fn objects(bytes: &[u8]) -> Vec<Value> {
        parse(Path::new("f"), bytes).unwrap().into_iter().map(|manifest| manifest.object).collect()
    }

    #[test]
    fn a_manifest_reads_the_same_however_it_was_saved() {
        let clean = objects(CLEAN.as_bytes());
        assert_eq!(clean[0]["spec"]["steps"][0]["script"], "one\ntwo\n");
        let marked = format!("\u{feff}{CLEAN}");
        for saved in [
            marked.clone().into_bytes(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            CLEAN.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            CLEAN.replace('\n', "\r\n").into_bytes(),
            format!("---\n# nothing\n---\n{CLEAN}...\n---\n").into_bytes(),
            format!("---\n\u{feff}{CLEAN}").into_bytes(),
            CLEAN.replace("{name: a}", "{<<: &base {name: a}}").into_bytes(),
            format!("{:#}", clean[0]).replace("  ", "\t").into_bytes(),
            json!({"apiVersion": "v1", "kind": "List", "items": clean}).to_string().into_bytes(),
        ] {
            assert_eq!(objects(&saved), clean, "{}", String::from_utf8_lossy(&saved));
        }
    }

    #[test]
    fn the_manifests_of_format_1_are_still_valid() {
        let manifests =
            parse(Path::new("f"), include_bytes!("../../../tests/fixtures/format-1/manifests.yaml")).unwrap();
        for manifest in &manifests {
            check::validate(manifest, &manifests).unwrap();
        }
        assert!(KINDS.iter().all(|kind| manifests.iter().any(|manifest| manifest.kind == *kind)));
    }

    #[test]
    fn a_mistake_is_named() {
        for (saved, expected) in [
            (CLEAN.chars().map(|c| c as u8).collect(), "line 5 is not UTF-8"),
            (
                CLEAN.replace("spec:", "sepc:").into_bytes(),
                "f:4: Workflow a: sepc: unknown field; did you mean \"spec\"?",
            ),
            (CLEAN.replace("v1alpha1", "v1").into_bytes(), "apiVersion: must be limpet.dev/v1alpha1"),
            (CLEAN.replace("Workflow", "Workflows").into_bytes(), "has no kind Workflows"),
            (CLEAN.replace("name: a", "name: My_Run").into_bytes(), "metadata.name: use up to 253"),
            (format!("{CLEAN}kind: Workflow\n").into_bytes(), "duplicate"),
        ] {
            let problem = format!("{:#}", parse(Path::new("f"), &saved).unwrap_err());
            assert!(problem.contains(expected), "{problem}");
        }
    }

    #[test]
    fn an_empty_field_is_left_out_but_a_null_in_data_stays() {
        let text = CLEAN.replace("{city: Zürich}", "{city: null}\n  affinity:") + "      dependsOn:\n";
        let spec: WorkflowSpec = parse(Path::new("f"), text.as_bytes()).unwrap()[0].spec().unwrap();
        assert_eq!(spec.params["city"], Value::Null);
    }
}
