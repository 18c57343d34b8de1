//! The Python helper, which the agent carries so that an image needs only its own code.

use std::{fs, io, path::Path};

macro_rules! files {
    ($($name:literal),* $(,)?) => {
        [$(($name, include_str!(concat!("../../python/limpet/", $name)))),*]
    };
}

const FILES: &[(&str, &str)] = &files![
    "__init__.py",
    "_artifacts.py",
    "_attempt.py",
    "_batch.py",
    "_batch_arguments.py",
    "_cache.py",
    "_cache_client.py",
    "_channel.py",
    "_checkpoints.py",
    "_children.py",
    "_context.py",
    "_convert.py",
    "_errors.py",
    "_interrupts.py",
    "_isolation.py",
    "_loop.py",
    "_memory.py",
    "_output.py",
    "_processes.py",
    "_registry.py",
    "_server.py",
    "_state.py",
    "_subtasks.py",
    "_task_call.py",
    "_values.py",
    "_waits.py",
];

/// Writes the package `limpet` into the folder. A file that is intact is left, so that its bytecode stays valid.
pub fn install(folder: &Path) -> io::Result<()> {
    let package = folder.join("limpet");
    fs::create_dir_all(&package)?;
    for (name, source) in FILES {
        let path = package.join(name);
        if fs::read(&path).ok().as_deref() != Some(source.as_bytes()) {
            fs::write(path, source)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_file_of_the_package_is_carried() {
        let entries = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/python/limpet")).unwrap();
        let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.retain(|name| name.ends_with(".py"));
        names.sort();
        assert_eq!(names, FILES.iter().map(|(name, _)| *name).collect::<Vec<_>>());
    }
}
