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

/// The program that runs a script.
#[derive(Debug, PartialEq)]
pub struct Interpreter {
    /// The program and its arguments. The caller appends the script's path.
    pub argv: Vec<String>,
    /// A line for the step's log, if `sh` is used in place of a shell that the image lacks.
    pub warning: Option<String>,
}

/// Returns the script without any whitespace or byte order mark that precedes its `#!` by accident.
pub fn body(script: &str) -> &str {
    let trimmed = script.trim_start_matches(|character: char| character.is_whitespace() || character == '\u{feff}');
    if trimmed.starts_with("#!") { trimmed } else { script }
}

/// Returns the interpreter that the script's `#!` line names, or `sh` by default. `search_path` is the step's `PATH`.
pub fn interpreter(script: &str, search_path: &OsStr) -> Interpreter {
    let line = body(script).strip_prefix("#!").and_then(|rest| rest.lines().next()).unwrap_or_default();
    let mut argv: Vec<String> = line.split_whitespace().map(String::from).collect();
    skip_plain_env(&mut argv);
    let Some(program) = argv.first_mut() else { return Interpreter { argv: vec!["sh".into()], warning: None } };
    let name = file_name(program).to_owned();
    if program.contains('/') && Path::new(program).exists() {
        return Interpreter { argv, warning: None };
    }
    // Images disagree on whether a program is in /bin, /usr/bin or /usr/local/bin.
    if let Some(found) = find_in_path(&name, search_path) {
        *program = found.display().to_string();
    } else if SHELLS.contains(&name.as_str()) {
        let warning = format!("[limpet] warning: the image has no {program}, so the script runs in sh");
        let argv = ["sh".into()].into_iter().chain(portable_flags(&argv[1..])).collect();
        return Interpreter { argv, warning: Some(warning) };
    }
    Interpreter { argv, warning: None }
}

/// Removes a leading `env` or `env -S` that only looks a program up, so that a missing shell is detected.
fn skip_plain_env(argv: &mut Vec<String>) {
    if argv.first().is_none_or(|first| file_name(first) != "env") {
        return;
    }
    if argv.get(1).is_some_and(|option| option == "-S") {
        argv.remove(1);
    }
    if argv.get(1).is_some_and(|next| !next.starts_with('-') && !next.contains('=')) {
        argv.remove(0);
    }
}

fn file_name(program: &str) -> &str {
    program.rsplit('/').next().unwrap_or(program)
}

fn find_in_path(name: &str, search_path: &OsStr) -> Option<PathBuf> {
    env::split_paths(search_path).map(|directory| directory.join(name)).find(|path| path.is_file())
}

/// Returns those of a shell's options that every `sh` supports. They are kept because losing `-e` would hide a failure.
fn portable_flags(arguments: &[String]) -> Option<String> {
    let short_options = arguments.iter().filter(|word| word.starts_with('-') && !word.starts_with("--"));
    let letters: String = short_options.flat_map(|word| word.chars()).filter(|c| "aefuvx".contains(*c)).collect();
    if letters.is_empty() { None } else { Some(format!("-{letters}")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_line_chooses_the_interpreter() {
        let directory = tempfile::tempdir().unwrap();
        let bash = directory.path().join("bash").display().to_string();
        std::fs::write(&bash, "").unwrap();
        for (script, argv, is_warned) in [
            ("echo #!/bin/bash", vec!["sh"], false),
            ("#!/bin/sh -e\r\necho", vec!["/bin/sh", "-e"], false),
            ("\n#! /nowhere/bash -euo pipefail\n", vec![&bash, "-euo", "pipefail"], false),
            ("\u{feff}#!/usr/bin/env -S bash -x", vec![&bash, "-x"], false),
            ("#!/usr/bin/env zsh -euo pipefail", vec!["sh", "-eu"], true),
            ("#!/nowhere/ksh", vec!["sh"], true),
            ("#!/usr/bin/env ruby", vec!["ruby"], false),
        ] {
            let chosen = interpreter(script, directory.path().as_os_str());
            assert_eq!(chosen.argv, argv, "{script}");
            assert_eq!(chosen.warning.is_some(), is_warned, "{script}");
        }
    }
}
