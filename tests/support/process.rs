//! The real `amesh` binary, run on free loopback ports.

use std::{
    env,
    ffi::OsStr,
    fs::{self, File},
    io::{self, BufRead, BufReader, Read, Write},
    net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream},
    os::{fd::OwnedFd, unix::net::UnixStream},
    path::{Path, PathBuf},
    process::{Child, ChildStdin, Command, ExitStatus, Output, Stdio},
    sync::{Arc, Mutex},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use serde_json::Value;
use tempfile::TempDir;

/// How long any condition is waited for. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls `condition` until it gives a value.
#[track_caller]
pub fn wait_for<T>(what: &str, condition: impl FnMut() -> Option<T>) -> T {
    poll(condition).unwrap_or_else(|| panic!("gave up waiting for {what}"))
}

fn poll<T>(mut condition: impl FnMut() -> Option<T>) -> Option<T> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match condition() {
            None if Instant::now() < deadline => thread::sleep(Duration::from_millis(20)),
            outcome => return outcome,
        }
    }
}

/// The binary under test with `args`, shielded from the caller's environment.
pub fn amesh<S: AsRef<OsStr>>(args: impl IntoIterator<Item = S>) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_amesh"));
    command.args(args).env_remove("RUST_LOG").env_remove("NOTIFY_SOCKET");
    command
}

/// Runs `command` to its end, which must be a success, and returns its stdout.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = Process::spawn(command).finish();
    assert!(status.success(), "{command:?}: {status}\n{}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

/// Runs `command` to its end, which must be the exit code `code`, and returns its stderr.
#[track_caller]
pub fn fail(command: &mut Command, code: i32) -> String {
    let Output { status, stderr, .. } = Process::spawn(command).finish();
    let stderr = String::from_utf8(stderr).unwrap();
    assert_eq!(status.code(), Some(code), "{command:?}\n{stderr}");
    stderr
}

/// Sends a signal to the process `id`, which the test has started.
pub fn signal(id: u32, name: &str) {
    let kill = Command::new("sh").arg("-c").arg(format!("kill -{name} {id}")).status();
    assert!(kill.unwrap().success(), "cannot send SIG{name}");
}

/// An output on which any write blocks, and its other end, where it starts with empty lines.
pub fn full_output() -> (Stdio, UnixStream) {
    let (mut writer, reader) = UnixStream::pair().unwrap();
    writer.set_nonblocking(true).unwrap();
    while writer.write(b"\n").is_ok() {}
    writer.set_nonblocking(false).unwrap();
    reader.set_read_timeout(Some(PATIENCE)).unwrap();
    (OwnedFd::from(writer).into(), reader)
}

/// Starts `command` as a container's first process. Returns `unshare`, which ends as it does, and
/// its ID outside. `None` if this machine allows no namespaces.
pub fn spawn_as_pid_1(command: &Command, stdout: Stdio) -> Option<(Process, u32)> {
    let is_root = Command::new("id").arg("-u").output().unwrap().stdout == b"0\n";
    let unshare = || {
        let mut unshare = Command::new("unshare");
        if !is_root {
            unshare.arg("--map-root-user");
        }
        unshare.args(["--pid", "--fork", "--kill-child"]);
        unshare
    };
    if !unshare().arg("true").output().is_ok_and(|output| output.status.success()) {
        super::skip("PID namespaces (`unshare --pid`)");
        return None;
    }
    let mut unshare = unshare();
    unshare.arg(command.get_program()).args(command.get_args());
    for (name, value) in command.get_envs() {
        match value {
            Some(value) => unshare.env(name, value),
            None => unshare.env_remove(name),
        };
    }
    let process = Process::spawn_with(&mut unshare, stdout, Stdio::piped());
    let children = format!("/proc/{0}/task/{0}/children", process.id());
    let id = wait_for("the fork", || fs::read_to_string(&children).ok()?.trim().parse().ok());
    Some((process, id))
}

/// A child process whose output is collected. It is killed when dropped.
pub struct Process {
    child: Child,
    stdout: Collector,
    stderr: Collector,
}

impl Process {
    /// Starts `command` with all three streams piped.
    pub fn spawn(command: &mut Command) -> Self {
        Self::spawn_with(command, Stdio::piped(), Stdio::piped())
    }

    /// Starts `command` with these outputs. Only a piped one is collected.
    pub fn spawn_with(command: &mut Command, stdout: Stdio, stderr: Stdio) -> Self {
        command.stdin(Stdio::piped()).stdout(stdout).stderr(stderr);
        let mut child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let stdout = Collector::start(child.stdout.take());
        let stderr = Collector::start(child.stderr.take());
        Self { child, stdout, stderr }
    }

    /// Its process ID.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Its stdin. Dropping the result closes it.
    pub fn take_stdin(&mut self) -> ChildStdin {
        self.child.stdin.take().expect("stdin was taken before")
    }

    /// Its stdout so far.
    pub fn stdout(&self) -> String {
        self.stdout.text()
    }

    /// Its stderr so far.
    pub fn log(&self) -> String {
        self.stderr.text()
    }

    /// Waits until its stdout contains `text`.
    #[track_caller]
    pub fn wait_for_stdout(&self, text: &str) {
        wait_for(&format!("{text:?} on stdout"), || self.stdout().contains(text).then_some(()));
    }

    /// Waits until its stderr contains `text`, and returns the first such line.
    #[track_caller]
    pub fn wait_for_log(&self, text: &str) -> String {
        self.wait_for_nth_log(text, 0)
    }

    /// Waits for line number `n`, from 0, of those on its stderr that contain `text`.
    #[track_caller]
    pub fn wait_for_nth_log(&self, text: &str, n: usize) -> String {
        let line = poll(|| {
            let ended = self.stderr.has_ended();
            let line = self.log().lines().filter(|line| line.contains(text)).nth(n).map(Into::into);
            (ended || line.is_some()).then_some(line)
        });
        line.flatten().unwrap_or_else(|| panic!("{text:?} was not logged"))
    }

    /// Sends it a signal, named as for `kill`: `HUP`, `TERM`, `INT`, `STOP` and so on.
    pub fn signal(&self, name: &str) {
        signal(self.id(), name);
    }

    /// Whether it has yet to exit.
    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Waits for its exit, and for the last of its output.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        let status = wait_for("the process to exit", || self.child.try_wait().unwrap());
        let ended = || self.stdout.has_ended() && self.stderr.has_ended();
        wait_for("the end of its output", || ended().then_some(()));
        status
    }

    /// Closes its stdin and waits for its exit.
    #[track_caller]
    pub fn finish(mut self) -> Output {
        drop(self.child.stdin.take());
        Output { status: self.wait(), stdout: self.stdout.bytes(), stderr: self.stderr.bytes() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("--- stderr of process {} ---\n{}", self.id(), self.log());
        }
    }
}

struct Collector {
    bytes: Arc<Mutex<Vec<u8>>>,
    reader: JoinHandle<()>,
}

impl Collector {
    fn start(pipe: Option<impl Read + Send + 'static>) -> Self {
        let bytes = Arc::new(Mutex::new(Vec::new()));
        let sink = Arc::clone(&bytes);
        let reader = thread::spawn(move || {
            let Some(mut pipe) = pipe else { return };
            let mut chunk = [0; 16 * 1024];
            while let Ok(length @ 1..) = pipe.read(&mut chunk) {
                sink.lock().unwrap().extend_from_slice(&chunk[..length]);
            }
        });
        Self { bytes, reader }
    }

    fn has_ended(&self) -> bool {
        self.reader.is_finished()
    }

    fn bytes(&self) -> Vec<u8> {
        self.bytes.lock().unwrap().clone()
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes()).into_owned()
    }
}

/// A run of free ports below the ephemeral range, kept from other tests until dropped.
pub struct Ports {
    /// The first of them.
    pub base: u16,
    _claim: File,
}

impl Ports {
    /// How many ports a run has: enough for ten nodes.
    pub const COUNT: u16 = 100;

    /// Claims a run. A file lock keeps it, so the claim holds across test processes.
    pub fn claim() -> Self {
        let claim = |base: u16| {
            let lock = env::temp_dir().join(format!("amesh-test-ports-{base}.lock"));
            let file = File::create(lock).ok().filter(|file| file.try_lock().is_ok())?;
            let is_free = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
            (base..base + Self::COUNT).all(is_free).then_some(Self { base, _claim: file })
        };
        (11_000..20_000).step_by(Self::COUNT.into()).find_map(claim).expect("no free ports")
    }
}

/// A folder written by `amesh init`, on free ports.
pub struct Network {
    temp: TempDir,
    ports: Ports,
}

impl Network {
    /// Runs `amesh init` for `nodes` nodes.
    pub fn init(nodes: usize) -> Self {
        Self::init_with(nodes, &[])
    }

    /// Runs `amesh init` with further `options`.
    pub fn init_with(nodes: usize, options: &[&str]) -> Self {
        let network = Self { temp: TempDir::new().unwrap(), ports: Ports::claim() };
        let (nodes, base) = (nodes.to_string(), network.ports.base.to_string());
        let mut init = amesh(["init", "--nodes", &nodes, "--base-port", &base]);
        if !options.contains(&"--sdk-key-type") {
            // RSA keys, the default, would take most of a test's time to make.
            init.args(["--sdk-key-type", "p256"]);
        }
        succeed(init.arg(network.dir()).args(options));
        network
    }

    /// The folder that holds the CAs and the nodes' folders.
    pub fn dir(&self) -> PathBuf {
        self.temp.path().join("mesh")
    }

    /// A place for the test's own files.
    pub fn scratch(&self) -> &Path {
        self.temp.path()
    }

    /// The folder of node `node`, from 0.
    pub fn node_dir(&self, node: u16) -> PathBuf {
        self.dir().join(format!("node{node}"))
    }

    /// Its config file.
    pub fn config(&self, node: u16) -> PathBuf {
        self.node_dir(node).join("config.toml")
    }

    /// Changes its config file.
    pub fn edit_config(&self, node: u16, edit: impl FnOnce(&mut toml::Table)) {
        let mut table = fs::read_to_string(self.config(node)).unwrap().parse().unwrap();
        edit(&mut table);
        fs::write(self.config(node), table.to_string()).unwrap();
    }

    /// Sets `key` of `[section]` in its config file.
    pub fn set(&self, node: u16, section: &str, key: &str, value: impl Into<toml::Value>) {
        self.edit_config(node, |config| {
            let section = config.entry(section).or_insert_with(|| toml::Table::new().into());
            section.as_table_mut().unwrap().insert(key.into(), value.into());
        });
    }

    /// Makes it store the topics that start with `orders.`.
    pub fn make_durable(&self, node: u16) {
        self.set(node, "topics", "durable", vec!["orders."]);
    }

    /// Publishes each line of `input` on it, and waits for the end of `amesh pub`.
    pub fn publish_lines(&self, node: u16, args: &[&str], input: &str) -> Output {
        let mut publisher = Process::spawn(self.client(node, &["pub"]).args(args));
        // One that has failed reads no more.
        let _ = publisher.take_stdin().write_all(input.as_bytes());
        publisher.finish()
    }

    /// Its port for other nodes.
    pub fn p2p(&self, node: u16) -> SocketAddr {
        self.port(node, 0)
    }

    /// Its port for SDKs.
    pub fn sdk(&self, node: u16) -> SocketAddr {
        self.port(node, 1)
    }

    /// Its admin port.
    pub fn admin(&self, node: u16) -> SocketAddr {
        self.port(node, 2)
    }

    /// One of its ten ports. `init` leaves those from 3 up unused.
    pub fn port(&self, node: u16, offset: u16) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.ports.base + 10 * node + offset).into()
    }

    /// The command that runs it.
    pub fn run_command(&self, node: u16) -> Command {
        let mut command = amesh(["run", "-c"]);
        command.arg(self.config(node));
        command
    }

    /// Runs it, and waits until it is ready.
    pub fn run(&self, node: u16) -> Process {
        let process = Process::spawn(&mut self.run_command(node));
        process.wait_for_log("Ready");
        process
    }

    /// A client command, such as `["pub", "news", "hello"]`, that connects to it.
    pub fn client(&self, node: u16, args: &[&str]) -> Command {
        let mut command = amesh(args);
        command.arg("--node").arg(self.node_dir(node));
        command
    }

    /// Runs `amesh reply` on it, which prints each message and echoes each request.
    pub fn subscribe(&self, node: u16, topic: &str) -> Process {
        let subscriber = Process::spawn(&mut self.client(node, &["reply", topic]));
        subscriber.wait_for_log("subscribed");
        subscriber
    }

    /// Has a request from a client of `from` answered by a client of `to`.
    #[track_caller]
    pub fn assert_request_crosses(&self, from: u16, to: u16) {
        let topic = format!("probe-{}", fastrand::u64(..));
        let _replier = self.subscribe(to, &topic);
        let mut request = self.client(from, &["request", "--wait", "-t", "50s", &topic, "ping"]);
        assert_eq!(succeed(&mut request), "ping\n");
    }

    /// What its admin port says at `/status`.
    pub fn status(&self, node: u16) -> Value {
        let response = get(self.admin(node), "/status").unwrap();
        assert_eq!(response.code, 200, "{}", response.body);
        serde_json::from_str(&response.body).unwrap()
    }

    /// Waits until its status satisfies `condition`, and returns that status.
    #[track_caller]
    pub fn wait_for_status(&self, node: u16, condition: impl Fn(&Value) -> bool) -> Value {
        poll(|| Some(self.status(node)).filter(&condition))
            .unwrap_or_else(|| panic!("gave up on node {node}: {:#}", self.status(node)))
    }

    /// Waits until exactly `count` of its links are up.
    #[track_caller]
    pub fn wait_for_links(&self, node: u16, count: usize) -> Value {
        self.wait_for_status(node, |status| {
            let peers = status["peers"].as_array().unwrap();
            peers.iter().filter(|peer| peer["state"] == "up").count() == count
        })
    }

    /// Waits until it knows of a subscriber to `topic`.
    #[track_caller]
    pub fn wait_for_topic(&self, node: u16, topic: &str) -> Value {
        self.wait_for_status(node, |status| {
            status["topics"].as_array().unwrap().iter().any(|row| row["name"] == topic)
        })
    }
}

/// An answer of the admin port.
#[derive(Debug)]
pub struct Response {
    /// The status code.
    pub code: u16,
    /// The header lines, in lower case.
    pub headers: Vec<String>,
    /// The body.
    pub body: String,
}

/// An HTTP GET.
pub fn get(address: SocketAddr, path: &str) -> io::Result<Response> {
    http(address, &format!("GET {path} HTTP/1.1\r\nHost: {address}"))
}

/// Sends `head`, a request line and headers without the last line end.
pub fn http(address: SocketAddr, head: &str) -> io::Result<Response> {
    let mut stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(format!("{head}\r\nConnection: close\r\n\r\n").as_bytes())?;
    let mut reader = BufReader::new(stream);
    let mut lines = reader.by_ref().lines().map_while(Result::ok);
    let code = lines.next().and_then(|line| line.split(' ').nth(1)?.parse().ok());
    let code = code.ok_or_else(|| io::Error::other("no status line"))?;
    let headers = lines.take_while(|line| !line.is_empty()).map(|line| line.to_lowercase());
    let headers = headers.collect();
    Ok(Response { code, headers, body: io::read_to_string(reader)? })
}
