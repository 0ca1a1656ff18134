//! Runs the `console` blocks of a page of the manual, with one shell for each host.
//!
//! A line that starts with `HOST$ ` is a command. The lines below it must appear in the output of
//! some host, where `…` stands for any text.

use std::{
    collections::BTreeMap,
    env, fs,
    io::Write,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{ChildStdin, Command},
};

use super::process::{Process, wait_for};

/// These only look, so they are repeated until the mesh has caught up.
const REPEATED: [&str; 2] = ["amesh status", "grep "];
/// The manual copies files between hosts with `scp FILE HOST:PATH`.
const PRELUDE: &str = "exec 2>&1; scp() { cp \"$1\" \"../${2/://}\"; }\n";

struct Step {
    host: String,
    command: String,
    output: Vec<String>,
}

struct Shell {
    process: Process,
    stdin: ChildStdin,
    commands: usize,
}

/// Runs `page` with a folder in `dir` for each host. `launcher` gives the words before a host's `bash`.
pub fn run(page: &str, dir: &Path, launcher: impl Fn(&str) -> Vec<String>) -> usize {
    let (steps, mut shells) = (parse(page), BTreeMap::new());
    for Step { host, .. } in &steps {
        shells.entry(host).or_insert_with(|| Shell::start(dir.join(host), launcher(host)));
    }
    for Step { host, command, output } in &steps {
        let starts: Vec<_> = shells.values().map(|shell| shell.process.stdout().len()).collect();
        let is_repeated = REPEATED.iter().any(|start| command.starts_with(start));
        let mut has_run = false;
        wait_for(&format!("{output:?} after `{command}`"), || {
            if is_repeated || !std::mem::replace(&mut has_run, true) {
                let has_succeeded = shells.get_mut(host).unwrap().run(command, output);
                let should_fail = output.iter().any(|line| line.starts_with("error:"));
                assert!(is_repeated || has_succeeded != should_fail, "`{command}` on {host}");
            }
            let texts = shells
                .values()
                .zip(&starts)
                .map(|(it, &start)| it.process.stdout().split_off(start));
            let text = texts.collect::<String>();
            output.iter().all(|wanted| text.lines().any(|line| matches(wanted, line))).then_some(())
        });
    }
    steps.len()
}

fn parse(page: &str) -> Vec<Step> {
    let mut steps: Vec<Step> = Vec::new();
    for block in page.split("```console\n").skip(1) {
        let mut lines = block.split("```").next().unwrap().lines();
        while let Some(line) = lines.next() {
            match line.split_once("$ ").filter(|(host, _)| host.chars().all(char::is_alphanumeric))
            {
                Some((host, command)) => {
                    let mut command = command.to_owned();
                    if command.ends_with("<<'END'") {
                        command.extend(
                            lines.by_ref().take_while(|it| *it != "END").flat_map(|it| ["\n", it]),
                        );
                        command += "\nEND";
                    }
                    steps.push(Step { host: host.to_owned(), command, output: Vec::new() });
                }
                None => steps.last_mut().unwrap().output.push(line.to_owned()),
            }
        }
    }
    steps
}

/// Runs of spaces count as one, since the widths of a table's columns vary.
fn matches(wanted: &str, line: &str) -> bool {
    let [wanted, line] = [wanted, line].map(|it| Vec::from_iter(it.split_whitespace()).join(" "));
    let wanted = wanted.strip_suffix("] y").unwrap_or(&wanted);
    wanted.split('…').try_fold(&line[..], |rest, part| Some(rest.split_once(part)?.1)).is_some()
}

impl Shell {
    fn start(dir: PathBuf, mut words: Vec<String>) -> Self {
        fs::create_dir_all(&dir).unwrap();
        words.push("bash".to_owned());
        let binaries = Path::new(env!("CARGO_BIN_EXE_amesh")).parent().unwrap();
        let path = format!("{}:{}", binaries.display(), env::var("PATH").unwrap());
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).current_dir(dir).env("PATH", path).env_remove("RUST_LOG");
        let mut process = Process::spawn(command.env_remove("AMESH_NODE").process_group(0));
        let mut stdin = process.take_stdin();
        stdin.write_all(PRELUDE.as_bytes()).unwrap();
        Self { process, stdin, commands: 0 }
    }

    /// Returns whether it succeeded. A question in `output` is answered as it shows.
    fn run(&mut self, command: &str, output: &[String]) -> bool {
        self.commands += 1;
        let mark = format!("@{}=", self.commands);
        let answer = if output.iter().any(|line| line.ends_with("[y/N] y")) { "y" } else { "" };
        writeln!(self.stdin, "{{ {command}\n}} <<< '{answer}'; echo \"{mark}$?@\"").unwrap();
        wait_for(&format!("`{command}` to end"), || {
            let stdout = self.process.stdout();
            Some(stdout.split_once(&mark)?.1.split_once('@')?.0 == "0")
        })
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- a host's terminal ---\n{}", self.process.stdout());
        }
        // The whole group, which has what the shell runs in the background.
        let kill = format!("kill -KILL -- -{}", self.process.id());
        let _ = Command::new("bash").args(["-c", &kill]).status();
    }
}
