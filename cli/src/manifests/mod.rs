//! Reads manifests, in any form that kubectl takes and some that it does not.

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
/// Reading takes several times a file's size in memory, and Kubernetes stores no object over 1.5 MiB.
const MAX_FILE_BYTES: u64 = 64 << 20;

/// One object, and where it was written.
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
    fn new(file: &Path, origin: Origin, object: Value) -> anyhow::Result<Self> {
        let wrong = |FieldError { path, problem }| anyhow!("{}: {path}: {problem}", place(file, &origin, &path));
        ensure!(
            object.is_object(),
            "{}: a manifest must be a mapping with apiVersion, kind and metadata",
            file.display()
        );
        let missing = |field: &str| {
            anyhow!("{}: {field} is missing{}", place(file, &origin, field), text::hint_at_invisible(&origin.text))
        };
        let text = |field: &str| object[field].as_str().map(String::from).ok_or_else(|| missing(field));
        let (kind, api_version) = (text("kind")?, text("apiVersion")?);
        let metadata: ObjectMeta =
            read("metadata", object.get("metadata").ok_or_else(|| missing("metadata"))?).map_err(wrong)?;
        if metadata.name.is_none() && metadata.generate_name.is_none() {
            return Err(missing("metadata.name"));
        }
        let manifest = Self { file: file.into(), api_version, kind, metadata, object, origin };
        if manifest.is_limpets() {
            manifest.check_envelope().map_err(|error| manifest.blame(error))?;
        }
        Ok(manifest)
    }

    /// A Workflow that only names a template.
    pub fn run_of(template: &str) -> anyhow::Result<Self> {
        crate::cluster::check_name(template)?;
        let stem = template[..template.len().min(57)].trim_end_matches(['.', '-']);
        let metadata = json!({"generateName": format!("{stem}-")});
        let object = json!({"apiVersion": Workflow::api_version(&()), "kind": "Workflow", "metadata": metadata, "spec": {"template": template}});
        Self::new(Path::new("--template"), Origin::default(), object)
    }

    /// Places the error on its line, and suggests the field that may have been meant.
    pub fn blame(&self, FieldError { path, mut problem }: FieldError) -> anyhow::Error {
        if problem.starts_with("unknown field") {
            let (parent, field) = path.rsplit_once('.').unwrap_or(("", &path));
            problem += &did_you_mean(field, limpet_crds::field_names(&self.kind, parent).iter().map(String::as_str));
        }
        // The field's line can hold one in a value that the message does not quote.
        if name_invisible(&format!("{path} {problem}")).is_none()
            && let Some(character) = self.origin.text_of(&path).and_then(name_invisible)
        {
            problem = format!("{problem}; the line holds {character}");
        }
        anyhow!(self.locate(&FieldError { path, problem }))
    }

    fn locate(&self, FieldError { path, problem }: &FieldError) -> String {
        format!("{}: {} {}: {path}: {problem}", place(&self.file, &self.origin, path), self.kind, self.name())
    }

    fn name(&self) -> &str {
        self.metadata.name.as_ref().or(self.metadata.generate_name.as_ref()).map_or("", String::as_str)
    }

    fn check_envelope(&self) -> Result<(), FieldError> {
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

    pub fn is_limpets(&self) -> bool {
        self.api_version.split('/').next() == Some(&Workflow::group(&()))
    }

    pub fn is<K: Resource<DynamicType = ()>>(&self) -> bool {
        self.is_limpets() && self.kind == K::kind(&())
    }

    pub fn spec<T: DeserializeOwned>(&self) -> anyhow::Result<T> {
        read("spec", &without_empty_fields(&self.object["spec"])).map_err(|error| self.blame(error))
    }
}

fn place(file: &Path, origin: &Origin, path: &str) -> String {
    format!("{}{}", file.display(), origin.line_of(path).map(|line| format!(":{line}")).unwrap_or_default())
}

/// The API server drops a field that was left empty, as in `dependsOn:`. Inside a user's data, null is a value.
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

/// Each source is a file, a folder of them, or `-` for standard input.
pub fn load(sources: &[PathBuf]) -> anyhow::Result<Vec<Manifest>> {
    let (manifests, problems) = load_all(sources);
    problems.into_iter().next().map_or(Ok(manifests), Err)
}

/// Goes on past a file that cannot be read.
pub fn load_all(sources: &[PathBuf]) -> (Vec<Manifest>, Vec<anyhow::Error>) {
    let (mut manifests, mut problems) = (Vec::new(), Vec::new());
    let unreadable = |path: &Path| format!("cannot read {}", path.display());
    for source in sources {
        let files = files_in(source).with_context(|| unreadable(source)).map_err(|problem| problems.push(problem));
        for file in files.unwrap_or_default() {
            match contents(&file).with_context(|| unreadable(&file)).and_then(|bytes| parse(&file, &bytes)) {
                Ok(found) => manifests.extend(found),
                Err(problem) => problems.push(problem),
            }
        }
    }
    if manifests.is_empty() && problems.is_empty() {
        problems.push(anyhow!("the files hold no manifest"));
    }
    (manifests, problems)
}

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

fn contents(file: &Path) -> anyhow::Result<Vec<u8>> {
    let too_large = || format!("it is larger than the limit of {} MiB for a file of manifests", MAX_FILE_BYTES >> 20);
    let source: Box<dyn Read> = if file == Path::new("-") {
        Box::new(io::stdin())
    } else {
        ensure!(fs::metadata(file)?.len() <= MAX_FILE_BYTES, too_large());
        Box::new(fs::File::open(file)?)
    };
    // A pipe has no size to ask for.
    let mut bytes = Vec::new();
    source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, too_large());
    Ok(bytes)
}

fn parse(file: &Path, bytes: &[u8]) -> anyhow::Result<Vec<Manifest>> {
    let mut manifests = Vec::new();
    let text: std::sync::Arc<str> = text::decode(bytes).with_context(|| file.display().to_string())?.into();
    for (number, mut document) in
        text::documents(&text).with_context(|| file.display().to_string())?.into_iter().enumerate()
    {
        let origin = |prefix| Origin { text: text.clone(), document: number, prefix };
        let is_list =
            document["kind"].as_str().is_some_and(|kind| kind.ends_with("List")) && document.get("items").is_some();
        match if is_list { document["items"].take() } else { document } {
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
        manifests.iter().for_each(|manifest| check::alone(manifest, &manifests).unwrap());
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
