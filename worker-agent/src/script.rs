//! Chooses the interpreter of a `script`.
//!
//! The agent reads the `#!` line itself, since the kernel needs a file that may be executed, and takes only one
//! argument there.

use std::{
    env,
    ffi::OsStr,
    path::{Path, PathBuf},
};

const SHELLS: [&str; 6] = ["sh", "ash", "bash", "dash", "ksh", "zsh"];

#[derive(Debug, PartialEq)]
pub struct Interpreter {
    /// The script's path follows these.
    pub words: Vec<String>,
    pub warning: Option<String>,
}

/// The script without what may stand before its `#!` by accident.
pub fn body(script: &str) -> &str {
    let trimmed = script.trim_start_matches(|character: char| character.is_whitespace() || character == '\u{feff}');
    if trimmed.starts_with("#!") { trimmed } else { script }
}

/// `search_path` is the step's `PATH`.
pub fn interpreter(script: &str, search_path: &OsStr) -> Interpreter {
    let line = body(script).strip_prefix("#!").and_then(|rest| rest.lines().next()).unwrap_or_default();
    let mut words: Vec<String> = line.split_whitespace().map(String::from).collect();
    skip_plain_env(&mut words);
    let Some(program) = words.first_mut() else { return Interpreter { words: vec!["sh".into()], warning: None } };
    let name = file_name(program).to_owned();
    if program.contains('/') && Path::new(program).exists() {
        return Interpreter { words, warning: None };
    }
    // Images disagree on whether a program is in /bin, /usr/bin or /usr/local/bin.
    if let Some(found) = find(&name, search_path) {
        *program = found.display().to_string();
    } else if SHELLS.contains(&name.as_str()) {
        let warning = format!("[limpet] warning: the image has no {program}, so the script runs in sh");
        let words = ["sh".into()].into_iter().chain(portable_flags(&words[1..])).collect();
        return Interpreter { words, warning: Some(warning) };
    }
    Interpreter { words, warning: None }
}

/// Drops `env` or `env -S` where it only looks a program up, so that a missing shell is seen.
fn skip_plain_env(words: &mut Vec<String>) {
    if words.first().is_none_or(|first| file_name(first) != "env") {
        return;
    }
    if words.get(1).is_some_and(|option| option == "-S") {
        words.remove(1);
    }
    if words.get(1).is_some_and(|next| !next.starts_with('-') && !next.contains('=')) {
        words.remove(0);
    }
}

fn file_name(program: &str) -> &str {
    program.rsplit('/').next().unwrap_or(program)
}

fn find(name: &str, search_path: &OsStr) -> Option<PathBuf> {
    env::split_paths(search_path).map(|folder| folder.join(name)).find(|path| path.is_file())
}

/// Of a shell's options, those that any `sh` has. Losing `-e` would hide a failure.
fn portable_flags(arguments: &[String]) -> Option<String> {
    let short_options = arguments.iter().filter(|word| word.starts_with('-') && !word.starts_with("--"));
    let letters: String = short_options.flat_map(|word| word.chars()).filter(|c| "aefuvx".contains(*c)).collect();
    (!letters.is_empty()).then(|| format!("-{letters}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_line_chooses_the_interpreter() {
        let folder = tempfile::tempdir().unwrap();
        let bash = folder.path().join("bash").display().to_string();
        std::fs::write(&bash, "").unwrap();
        for (script, words, is_warned) in [
            ("echo #!/bin/bash", vec!["sh"], false),
            ("#!/bin/sh -e\r\necho", vec!["/bin/sh", "-e"], false),
            ("\n#! /nowhere/bash -euo pipefail\n", vec![&bash, "-euo", "pipefail"], false),
            ("\u{feff}#!/usr/bin/env -S bash -x", vec![&bash, "-x"], false),
            ("#!/usr/bin/env zsh -euo pipefail", vec!["sh", "-eu"], true),
            ("#!/nowhere/ksh", vec!["sh"], true),
            ("#!/usr/bin/env ruby", vec!["ruby"], false),
        ] {
            let chosen = interpreter(script, folder.path().as_os_str());
            assert_eq!(chosen.words, words, "{script}");
            assert_eq!(chosen.warning.is_some(), is_warned, "{script}");
        }
    }
}
